"""A Hub cache in which `llada8b` and `dream7b` resolve at their pinned revisions.

The configs, special tokens, chat templates and vocabulary sizes are the real ones, and the vocabulary is Qwen's. The
networks are one narrow layer of random weights, with a head that is sure of its answer, so that decodes are short.
"""

import json
import shutil
from pathlib import Path

import torch
from safetensors.torch import save_file

from harness._models.architecture import read_architecture
from harness._models.catalog import register_models
from harness._models.families import FAMILIES

WIDTH = 8
SHARDS = 2
_SEVEN = 22  # The id of "7".
_DREAM_TEMPLATE = (
    "{% if messages[0]['role'] != 'system' %}<|im_start|>system\nYou are a helpful assistant.<|im_end|>\n{% endif %}"
    "{% for message in messages %}<|im_start|>{{ message['role'] }}\n{{ message['content'] }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def build_hub(reference: Path, home: Path) -> dict[str, Path]:
    """Fill `home`, which is to be HF_HOME. Returns each model's snapshot folder."""
    hub, specs = reference / "hub", {spec.name: spec for spec in register_models()}
    folders = {}
    for name, write in (("llada8b", _llada), ("dream7b", _dream)):
        spec = specs[name]
        folder = folders[name] = (
            home / "hub" / f"models--{spec.source.replace('/', '--')}" / "snapshots" / spec.revision
        )
        folder.mkdir(parents=True)
        _write_weights(folder, write(hub, folder))
    return folders


def _read(path: Path) -> dict:
    return json.loads(path.read_bytes())


def _llada(hub: Path, folder: Path) -> dict:
    from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, pre_tokenizers

    real = hub / "LLaDA-8B-Instruct"
    for name in ("generation_config.json", "special_tokens_map.json", "tokenizer_config.json"):
        shutil.copyfile(real / name, folder / name)
    # LLaDA's special tokens begin where Qwen's vocabulary is cut off. Merges come in the order of their ids.
    added = {int(at): token for at, token in _read(real / "tokenizer_config.json")["added_tokens_decoder"].items()}
    vocabulary = {token: at for token, at in _read(hub / "SDAR-4B-Chat/vocab.json").items() if at < min(added)}
    lines = (hub / "SDAR-4B-Chat/merges.txt").read_text("utf-8").splitlines()
    pairs = (tuple(line.split(" ")) for line in lines if not line.startswith("#version"))
    merges = [pair for pair in pairs if all(piece in vocabulary for piece in (*pair, "".join(pair)))]
    tokenizer = Tokenizer(models.BPE(vocabulary, merges))
    digits = pre_tokenizers.Split(Regex(r"\p{N}"), "isolated")
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence([digits, pre_tokenizers.ByteLevel(add_prefix_space=False)])
    tokenizer.decoder = decoders.ByteLevel()
    tokenizer.add_special_tokens([AddedToken(added[at]["content"], normalized=False) for at in sorted(added)])
    tokenizer.save(str(folder / "tokenizer.json"), pretty=False)
    sizes = {"d_model": WIDTH, "n_layers": 1, "n_heads": 1, "n_kv_heads": 1, "mlp_hidden_size": WIDTH}
    return _read(real / "config.json") | sizes


def _dream(hub: Path, folder: Path) -> dict:
    qwen = hub / "SDAR-4B-Chat"
    for name in ("vocab.json", "merges.txt"):
        shutil.copyfile(qwen / name, folder / name)
    settings = _read(qwen / "tokenizer_config.json")
    added = {at: token for at, token in settings["added_tokens_decoder"].items() if int(at) < 151665}
    for at, content in (("151665", "<|beginoftext|>"), ("151666", "<|mask|>")):
        added[at] = added["151643"] | {"content": content}
    settings |= {"added_tokens_decoder": added, "additional_special_tokens": ["<|beginoftext|>", "<|mask|>"]}
    settings |= {"tokenizer_class": "DreamTokenizer", "mask_token": "<|mask|>", "chat_template": _DREAM_TEMPLATE}
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    (folder / "added_tokens.json").write_text(json.dumps({token["content"]: int(at) for at, token in added.items()}))
    sizes = {"hidden_size": WIDTH, "num_hidden_layers": 1, "num_attention_heads": 2, "num_key_value_heads": 1}
    return _read(hub / "Dream-v0-Base-7B/config.json") | sizes | {"intermediate_size": WIDTH}


def _write_weights(folder: Path, config: dict) -> None:
    family = FAMILIES[config["architectures"][0]]
    shapes = read_architecture(family, config, "").shapes()
    generator = torch.Generator().manual_seed(0)
    tensors = {name: 0.02 * torch.randn(shape, generator=generator) for name, shape in shapes.items()}
    for name, tensor in tensors.items():
        if tensor.ndim == 1 and name.endswith(".weight"):
            tensor.fill_(1)
    # Every embedding points along the first axis, and so does the head's row for "7". Its logit is then about 20:
    # sure enough for any threshold, and low enough to keep the other probabilities clear of slow subnormal numbers.
    tensors[f"{family.tensors['embedding']}.weight"][:, 0] = 1
    tensors[f"{family.tensors['head']}.weight"][_SEVEN, 0] = 20 / WIDTH**0.5
    files = {name: f"model-{at % SHARDS + 1:05}-of-{SHARDS:05}.safetensors" for at, name in enumerate(tensors)}
    for file in set(files.values()):
        save_file({name: tensors[name].bfloat16() for name in tensors if files[name] == file}, folder / file)
    index = {"metadata": {"total_size": 2 * sum(map(torch.numel, tensors.values()))}, "weight_map": files}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index))
    (folder / "config.json").write_text(json.dumps(config))

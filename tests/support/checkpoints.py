"""Small checkpoints of random weights, made with transformers' own classes and `tiny`'s tokenizer."""

import json
import shutil
from pathlib import Path

import torch
from safetensors.torch import save_file

import harness
from harness._models.architecture import read_architecture
from harness._models.families import FAMILIES

TINY = Path(harness.__file__).parent / "_tiny"
CONFORMANCE = Path(__file__).parents[1] / "conformance"
CHECKPOINTS = CONFORMANCE / "checkpoints"
_IDS = json.loads((TINY / "config.json").read_text())
SIZES = {
    "hidden_size": 32,
    "intermediate_size": 48,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 4096,
    "vocab_size": _IDS["vocab_size"],
    "eos_token_id": _IDS["eos_token_id"],
    "initializer_range": 0.3,
}


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def copy_tiny(folder):
    return Path(shutil.copytree(TINY, folder, ignore=shutil.ignore_patterns("routers", "*.jsonl")))


def _add_tokenizer(folder):
    for name in ("tokenizer.json", "tokenizer_config.json"):
        shutil.copy(TINY / name, folder)


def qwen(folder, version, architecture=None, **config):
    """A Qwen2 or Qwen3 network, saved as itself or under the name of a diffusion family that shares its maths."""
    import transformers

    torch.manual_seed(0)
    config = getattr(transformers, f"Qwen{version}Config")(**SIZES | config)
    network = getattr(transformers, f"Qwen{version}ForCausalLM")(config).eval()
    for name, parameter in network.named_parameters():
        if "norm" in name or "bias" in name:
            parameter.data.uniform_(0.5, 1.5)
    network.save_pretrained(folder)
    _add_tokenizer(folder)
    if architecture:
        edit_json(folder / "config.json", architectures=[architecture])
    return network


def llada2(folder):
    config = SIZES | {"architectures": ["LLaDA2MoeModelLM"], "rope_theta": 1e4, "rms_norm_eps": 1e-6}
    config |= {"num_experts": 8, "num_experts_per_tok": 2, "moe_intermediate_size": 8, "num_shared_experts": 1}
    config |= {"first_k_dense_replace": 1, "n_group": 2, "topk_group": 1, "routed_scaling_factor": 2.5}
    config |= {"partial_rotary_factor": 0.5, "block_size": 8}
    shapes = read_architecture(FAMILIES["LLaDA2MoeModelLM"], config, "").shapes()
    torch.manual_seed(0)
    folder.mkdir(parents=True, exist_ok=True)
    save_file({name: torch.randn(shape) for name, shape in shapes.items()}, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(config))
    _add_tokenizer(folder)
    return folder


def bert(folder, kind="Bert", **config):
    """A masked LM of transformers, such as "Bert" or "ModernBert"."""
    import transformers

    torch.manual_seed(0)
    tokens = dict.fromkeys(("pad_token_id", "bos_token_id", "cls_token_id", "sep_token_id"), 1)
    sizes = {key: value for key, value in SIZES.items() if key != "num_key_value_heads"}
    config = getattr(transformers, f"{kind}Config")(**sizes | tokens | {"max_position_embeddings": 256} | config)
    network = getattr(transformers, f"{kind}ForMaskedLM")(config).eval()
    network.save_pretrained(folder)
    _add_tokenizer(folder)
    return network


def diffusion_gemma(folder):
    import transformers

    torch.manual_seed(0)
    text = SIZES | {"head_dim": 8, "global_head_dim": 8, "num_global_key_value_heads": 2, "sliding_window": 16}
    text |= {"num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 8}
    text |= {"layer_types": ["sliding_attention", "full_attention"]}
    vision = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "head_dim": 4}
    vision |= {"num_attention_heads": 2, "num_key_value_heads": 2, "position_embedding_size": 8}
    config = transformers.DiffusionGemmaConfig(text_config=text, vision_config=vision, canvas_length=8)
    network = transformers.DiffusionGemmaForBlockDiffusion(config).eval()
    network.generation_config = network.generation_config_class(
        max_denoising_steps=5, eos_token_id=_IDS["eos_token_id"]
    )
    network.save_pretrained(folder)
    _add_tokenizer(folder)
    return network

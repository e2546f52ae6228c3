"""Architectures that we lack, run through transformers or through a checkpoint's own code."""

import json
import shutil
import sys

import pytest
import torch
from checkpoints import CHECKPOINTS, TINY, bert, edit_json, qwen
from decoding import QUESTION, REGISTRY, decode, job
from huggingface_hub import constants
from safetensors.torch import load_file, save_file

import harness
from harness._engine.engine import Engine
from harness._models.description import ModelDescription
from harness._plugins.models import resolve_model

OWN_CODE = """
import pathlib, torch, transformers
from .parts import Settings
pathlib.Path({marker!r}).touch()

class Own(transformers.PreTrainedModel):
    config_class = Settings

    def __init__(self, config):
        super().__init__(config)
        self.table = torch.nn.Embedding(config.vocab_size, 8)
        self.head = torch.nn.Linear(8, config.vocab_size, bias=False)
        self.register_buffer("scale", torch.arange(8.0), persistent=False)
        self.post_init()

    def forward(self, input_ids):
        x = self.table(input_ids) * self.scale
        return transformers.modeling_outputs.MaskedLMOutput(logits=self.head(x + x.mean(1, keepdim=True)))
"""
PARTS = "import transformers\nclass Settings(transformers.PretrainedConfig):\n    model_type = 'own'\n"


def describe(spec, trusted=False):
    return ModelDescription(resolve_model(REGISTRY.models, str(spec), trusted))


def load(spec, trusted=False):
    return Engine(describe(spec, trusted), "cpu", "float32")


@pytest.fixture(scope="module")
def masked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models") / "masked"
    return folder, bert(folder)


@pytest.fixture
def own(tmp_path, monkeypatch):
    """A folder with its own model file, which leaves the file `ran` beside the folder when it is imported."""
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in [name for name in sys.modules if name.startswith("transformers_modules")]:
        del sys.modules[name]
    folder = tmp_path / "own"
    folder.mkdir()
    (folder / "modeling_own.py").write_text(OWN_CODE.format(marker=str(tmp_path / "ran")))
    (folder / "parts.py").write_text(PARTS)
    classes = {"AutoConfig": "parts.Settings", "AutoModel": "modeling_own.Own"}
    config = {"architectures": ["Own"], "model_type": "own", "vocab_size": 672, "auto_map": classes}
    (folder / "config.json").write_text(json.dumps(config))
    torch.manual_seed(0)
    save_file({"table.weight": torch.randn(672, 8), "head.weight": torch.randn(672, 8)}, folder / "model.safetensors")
    for name in ("tokenizer.json", "tokenizer_config.json"):
        shutil.copy(TINY / name, folder)
    return folder


def own_logits(folder, ids):
    tensors = load_file(folder / "model.safetensors")
    x = tensors["table.weight"][ids] * torch.arange(8.0)
    return (x + x.mean(0)) @ tensors["head.weight"].T


def test_a_masked_lm_gives_the_tokens_of_a_plain_loop(masked):
    folder, network = masked
    model = harness.load_model(folder, device="cpu", dtype="float32")
    mask, prompt = model.info.mask_id, model.info.encode(QUESTION)
    ids = torch.tensor([*prompt, *[mask] * 16])
    for _ in range(16):
        probs = network(ids[None]).logits[0].softmax(-1)
        confidence, tokens = probs.index_fill(1, torch.tensor(mask), 0).max(-1)
        best = confidence.masked_fill(ids != mask, -1).argmax()
        ids[best] = tokens[best]
    result = harness.generate(model, QUESTION, "vanilla:block_length=16", gen_length=16)
    assert (result.tokens, result.forwards) == (ids[len(prompt) :].tolist(), 16)
    assert torch.equal(model.info.embedding(), network.get_input_embeddings().weight) and model.info.width == 32
    assert model.info.spec.gen_length == 128

    jobs = [job(model, "fast-dllm", question, 8) for question in ("Tom has 3.", QUESTION, "Tom has 4.")]
    assert [out.tokens for out in decode(model, jobs, 3)] == [out.tokens for out in decode(model, jobs)]


@pytest.mark.slow
def test_a_masked_lm_runs_the_papers_decoders_to_a_table(masked, cli, tmp_path):
    flags = ["--tasks", "tiny-math", "--limit", 2, "--gen-length", 32, "--device", "cpu", "--dtype", "float32"]
    spec = f"tiny:source={masked[0]}"  # The name brings training prompts that need no Hub.
    code, out, err = cli(
        "run", "--models", spec, "--decoders", "paper", "--train-scale", 0.02, "--out", tmp_path, *flags
    )
    assert code == 0 and "transformers" in out, err
    rows = json.loads(cli("report", tmp_path, "--format", "json")[1])
    assert len(rows) == 6 and all(row["speedup"] > 0 for row in rows)


@pytest.mark.parametrize(("kind", "context", "extrapolates"), [("Roberta", 254, False), ("ModernBert", 256, True)])
def test_other_masked_lms_and_the_end_of_their_positions(tmp_path, kind, context, extrapolates):
    network = bert(tmp_path, kind)
    assert (describe(tmp_path).context, describe(tmp_path).extrapolates) == (context, extrapolates)
    model, ids = load(f"{tmp_path}:context=300"), list(range(2, 302 if extrapolates else 2 + context))
    assert torch.allclose(model.logits(ids), network(torch.tensor([ids])).logits[0], atol=1e-4)
    if not extrapolates:
        with pytest.raises(harness.UsageError, match="exceeds the context"):
            model.logits([*ids, 5])


def test_berts_own_tokenizer_gives_the_mask_and_the_stop(masked, tmp_path):
    folder = shutil.copytree(masked[0], tmp_path / "bert", ignore=shutil.ignore_patterns("tokenizer*"))
    edit_json(folder / "config.json", eos_token_id=None)
    (folder / "vocab.txt").write_text("[PAD]\n[UNK]\n[CLS]\n[SEP]\n[MASK]\nhi\n")
    info = describe(folder)
    assert (info.mask_id, info.stop_ids, info.encode("hi")) == (4, {3}, [2, 5, 3])
    before = info.fingerprint
    (folder / "vocab.txt").write_text("[PAD]\n[UNK]\n[CLS]\n[SEP]\n[MASK]\nho\n")
    assert describe(folder).fingerprint != before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"is_decoder": True}, "is not bidirectional"),
        ({"num_hidden_layers": 3}, r"layer\.2.* is missing"),
        ({"intermediate_size": 8}, "has shape"),
        ({"architectures": ["MyBert"]}, "MyBert.* is not supported"),
        ({"attn_implementation": "someone/kernel"}, "--trust-remote-code"),
    ],
)
def test_a_masked_lm_that_we_would_get_wrong_is_refused(masked, tmp_path, changes, message):
    folder = shutil.copytree(masked[0], tmp_path / "bert")
    edit_json(folder / "config.json", **changes)
    with pytest.raises(harness.UsageError, match=message):
        load(folder)


def test_a_checkpoints_code_runs_only_under_the_flag(own, cli, tmp_path):
    command = ["run", "--models", own, "--tasks", "tiny-math", "--decoders", "vanilla", "--limit", 1, "--gen-length", 8]
    code, _, err = cli(*command, "--out", tmp_path / "run")
    assert code == 2 and "--trust-remote-code" in err and not (tmp_path / "ran").exists()
    code, out, err = cli(*command, "--out", tmp_path / "run", "--trust-remote-code")
    assert code == 0 and "state :shift=" in out and (tmp_path / "ran").exists(), err


def test_own_code_keeps_its_unsaved_buffers_and_keys_the_records(own):
    model = load(own, True)
    assert torch.allclose(model.logits([1, 2, 3]), own_logits(own, [1, 2, 3]), atol=1e-4)
    before = model.description.fingerprint
    (own / "parts.py").write_text(PARTS + "EDITED = True\n")
    assert describe(own, True).fingerprint != before


def test_own_code_comes_from_the_hubs_cache_too(own, tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    repository = tmp_path / "models--lab--own"
    snapshot = repository / "snapshots" / ("a" * 40)
    snapshot.mkdir(parents=True)
    (repository / "blobs").mkdir()
    for index, path in enumerate(own.iterdir()):
        (snapshot / path.name).symlink_to(shutil.copy(path, repository / "blobs" / f"blob{index}"))
    spec = f"lab/own:revision={snapshot.name}"
    with pytest.raises(harness.UsageError, match="--trust-remote-code"):
        describe(spec)
    assert not (tmp_path / "ran").exists()
    assert torch.allclose(load(spec, True).logits([1, 2]), own_logits(own, [1, 2]), atol=1e-4)


def test_a_tokenizers_code_needs_the_flag_too(masked, own, tmp_path):
    folder = shutil.copytree(masked[0], tmp_path / "bert")
    code = f"import transformers\nopen({str(tmp_path / 'ran')!r}, 'w').close()\n"
    (folder / "words.py").write_text(code + "class Words(transformers.PreTrainedTokenizerFast): pass\n")
    edit_json(
        folder / "tokenizer_config.json", tokenizer_class="Words", auto_map={"AutoTokenizer": [None, "words.Words"]}
    )
    with pytest.raises(harness.UsageError, match=r"its tokenizer.*--trust-remote-code"):
        describe(folder)
    assert not (tmp_path / "ran").exists()
    assert type(describe(folder, True).tokenizer).__name__ == "Words"


def test_code_that_does_not_import_is_explained_at_plan_time(own):
    (own / "modeling_own.py").write_text("from transformers.utils import LossKwargs\n")
    with pytest.raises(harness.UsageError, match=r"does not load in transformers .*LossKwargs"):
        describe(own, True)


def test_a_causal_class_is_a_diffusion_model_only_with_a_stated_mask(tmp_path):
    qwen(tmp_path / "causal", 2)
    qwen(tmp_path / "dream", 2, "DreamModel")
    with pytest.raises(harness.UsageError, match="add :backend=transformers"):
        describe(f"{tmp_path}/causal:shift=true")
    spec = f"{tmp_path}/causal:backend=transformers:shift=true"
    with pytest.raises(harness.UsageError, match=r"not bidirectional.*full_attention=true"):
        load(spec)
    ids = list(range(20, 30))
    assert torch.allclose(
        load(f"{spec}:full_attention=true").logits(ids), load(tmp_path / "dream").logits(ids), atol=1e-3
    )


def test_a_model_that_ignores_the_block_causal_mask_is_refused(own):
    path = own / "modeling_own.py"
    path.write_text(path.read_text().replace("self, input_ids", "self, input_ids, attention_mask=None"))
    with pytest.raises(harness.UsageError, match="ignores the block-causal mask"):
        load(f"{own}:block_size=4", True)


@pytest.mark.parametrize("name", ["dream", "sdar"])
def test_our_families_can_be_asked_for_on_transformers(checkpoint, name):
    ours = checkpoint(name)
    theirs = harness.load_model(f"{CHECKPOINTS / name}:backend=transformers", device="cpu", dtype="float32")
    ids = [*ours.info.encode(QUESTION), *[ours.info.mask_id] * 9]
    assert torch.allclose(theirs.logits(ids), ours.logits(ids), atol=1e-3)
    assert theirs.info.fingerprint != ours.info.fingerprint
    first, second = (harness.generate(model, QUESTION, "fast-dllm", gen_length=16) for model in (ours, theirs))
    assert (first.tokens, first.forwards) == (second.tokens, second.forwards)


def test_a_family_without_code_or_a_twin_says_so():
    with pytest.raises(harness.UsageError, match="transformers lacks LLaDAModelLM"):
        describe("tiny:backend=transformers")

"""The options of a model's SPEC, the notes on what is assumed, LLaDA-MoE, and the size of a download."""

import contextlib
import shutil
from types import SimpleNamespace

import pytest
from checkpoints import CHECKPOINTS, CONFORMANCE, TINY, copy_tiny, edit_json
from decoding import QUESTION, REGISTRY
from huggingface_hub import constants
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file

import harness
from harness._models.architecture import read_architecture
from harness._models.checkpoint import Checkpoint, require_disk_space
from harness._models.description import ModelDescription
from harness._models.families import FAMILIES


def describe(spec):
    return ModelDescription(REGISTRY.model(str(spec)))


def test_a_stated_option_is_applied_named_and_keyed(tiny):
    options = ["mask_id=5", "stop_ids=7+3", "shift=true", "block_size=4"]
    mask, stops, shift, block = models = [describe(f"tiny:{option}") for option in options]
    assert (mask.mask_id, stops.eos_id, stops.stop_ids, shift.shifted) == (5, 7, {3, 7}, True)
    assert block.block_causal and block.decoder_defaults["block_length"] == 4 and not block.notes
    assert [model.name for model in models] == [f"tiny:{option}" for option in options]
    assert len({tiny.info.fingerprint, *(model.fingerprint for model in models)}) == 5


@pytest.mark.parametrize("context", [8, 9000])
def test_the_context_can_be_raised_or_lowered_and_keys_nothing(tiny, context):
    model = harness.load_model(f"tiny:context={context}", device="cpu")
    assert (model.info.context, model.info.name, model.info.fingerprint) == (context, "tiny", tiny.info.fingerprint)
    assert (
        harness.generate(model, QUESTION, gen_length=8).tokens == harness.generate(tiny, QUESTION, gen_length=8).tokens
    )


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("mask_id=672", "not in the vocabulary"),
        ("mask_id=669", "also a stop token"),
        ("stop_ids=1;2", r"joined by \+"),
        ("backend=vllm", "unknown backend"),
        ("full_attention=true", "an option of backend=transformers"),
        ("adapter=", "needs a folder"),
        ("mask=3", "Did you mean 'mask_id'"),
    ],
)
def test_a_bad_option_is_named(option, message):
    with pytest.raises(harness.UsageError, match=message):
        describe(f"tiny:{option}")


@given(st.sampled_from(["mask_id", "stop_ids", "shift", "block_size", "backend"]), st.text("0123+- tr²ue", max_size=5))
def test_any_value_is_refused_or_gives_a_name_that_means_the_same(option, value):
    with contextlib.suppress(harness.UsageError):
        spec = REGISTRY.model(f"tiny:{option}={value}")
        assert REGISTRY.model(spec.name) == spec


@pytest.mark.parametrize(
    ("name", "spec", "stated", "block", "assumed"),
    [
        ("sdar", "{}", 8, 8, False),
        ("sdar", "{}", None, 32, True),
        ("sdar", "{}:block_size=16", None, 16, False),
        ("sdar", "trado-4b:source={}", None, 4, False),
        ("TraDo-8B-Instruct", "{}", None, 4, True),
        ("TraDo-8B-Instruct", "{}", 8, 8, False),
    ],
)
def test_an_assumed_block_size_gets_a_note(tmp_path, name, spec, stated, block, assumed):
    folder = shutil.copytree(CHECKPOINTS / "sdar", tmp_path / name)
    edit_json(folder / "config.json", block_size=stated)
    model = describe(spec.format(folder))
    assert model.decoder_defaults["block_length"] == block
    assert [f"block size of {block} is assumed" in note for note in model.notes] == [True] * assumed


def test_llada21_without_editing_gets_a_note_under_the_table(cli, tmp_path):
    folder = shutil.copytree(CHECKPOINTS / "llada2", tmp_path / "my-LLaDA2.1-mini")
    for model in (describe(folder), describe(f"llada2.1-mini:source={CHECKPOINTS / 'llada2'}")):
        assert (model.decoder_defaults["edit.threshold"], model.decoder_defaults["edit.edit_threshold"]) == (0.7, 0.5)
        assert model.notes_for("edit:threshold=0.5") == model.notes == model.notes_for("fast-dllm")[:-1]
    assert not any("editing" in note for note in describe(CHECKPOINTS / "llada2").notes_for("fast-dllm"))
    flags = ["--tasks", "tiny-math", "--limit", 1, "--gen-length", 8, "--out", tmp_path / "run"]
    code, out, _ = cli("run", "--models", folder, "--decoders", "fast-dllm", *flags)
    assert code == 0 and "editing" in out


def test_llada_moe_gives_its_authors_logits_and_takes_caches(checkpoint):
    model, case = checkpoint("llada-moe"), load_file(CONFORMANCE / "logits/llada-moe.safetensors")
    assert (model.logits(case["input_ids"].flatten().tolist()) - case["logits"]).abs().max() < 1e-3
    plain = harness.generate(model, QUESTION, "vanilla:block_length=1", gen_length=4)
    for cache in ("prefix", "dual"):
        # With blocks of one, every forward refills the cache, so it must change nothing.
        assert (
            harness.generate(model, QUESTION, f"vanilla:block_length=1:cache={cache}", gen_length=4).tokens
            == plain.tokens
        )
        cached = harness.generate(model, QUESTION, f"vanilla:cache={cache}", gen_length=4)
        assert cached.forwards == 4 and cached.positions < plain.positions


def test_llada_moes_published_sizes_give_its_published_parameters():
    config = describe(CHECKPOINTS / "llada-moe").checkpoint.json("config.json")
    config |= {"hidden_size": 2048, "num_hidden_layers": 16, "num_attention_heads": 16, "num_key_value_heads": 16}
    config |= {"num_experts": 64, "expert_intermediate_size": 1024, "vocab_size": 157184, "moe_layer_freq": [1] * 16}
    family = FAMILIES["LLaDAMoEModel"]
    assert read_architecture(family, config, "").parameters() == 7_356_880_896
    for key, value in {
        "moe_layer_freq": [0] + [1] * 15,
        "shared_expert_intermediate_size": 8,
        "moe_router_enable_expert_bias": True,
        "clip_qkv": 8.0,
        "attention_bias": True,
        "rope_scaling": {"factor": 2},
    }.items():
        with pytest.raises(harness.UsageError, match=key):
            read_architecture(family, config | {key: value}, "")


def test_downloads_are_sized_and_must_fit_on_the_disk_together(tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    checkpoints = []
    for name in "ab":
        snapshot = copy_tiny(tmp_path / f"models--lab--{name}/snapshots" / ("a" * 40))
        (snapshot / "model.safetensors").unlink()
        checkpoints.append(Checkpoint(harness.ModelSpec(name, f"lab/{name}", snapshot.name)))
    assert Checkpoint(harness.ModelSpec("b", "lab/b", snapshot.name)).bytes_to_download() is None
    assert Checkpoint(harness.ModelSpec("tiny", str(TINY))).bytes_to_download() == 0
    files = [SimpleNamespace(path=name, size=2 * 10**9) for name in ("model.safetensors", "unused.bin")]
    monkeypatch.setattr("huggingface_hub.HfApi.list_repo_tree", lambda *args, **kwargs: files)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=3 * 10**9))
    require_disk_space(checkpoints[:1] * 2)
    with pytest.raises(harness.HarnessError, match=r"take 4.0 GB, and .* has 3.0 GB free"):
        require_disk_space(checkpoints)

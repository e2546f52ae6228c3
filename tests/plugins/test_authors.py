"""What the author of a plugin meets: errors with a place, hints, and decoders made in the running program."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from decoding import QUESTION

import harness
from harness._plugins.registry import Registry
from harness._plugins.specs import resolve_decoder
from harness_decoders.klass import Stable

BROKEN = """import harness

class Broken(harness.CommitPolicy):
    def commit(self, canvas, prediction):
        return {body}

@harness.hookimpl
def register_decoders():
    return [harness.Decoder("broken", block=harness.FixedBlocks, commit=Broken)]
"""


@pytest.mark.parametrize("body", ["1 / 0", "canvas.commit([-1], [1])", "prediction.confidence.reshape(7, 7)"])
def test_an_error_names_its_line_and_debug_adds_the_traceback(cli, tmp_path, body):
    (plugin := tmp_path / "broken.py").write_text(BROKEN.format(body=body))
    command = (
        "run",
        "--plugin",
        plugin,
        "--decoders",
        "broken",
        "--tasks",
        "tiny-math",
        "--limit",
        1,
        "--out",
        tmp_path / "r",
    )
    code, _, err = cli(*command)
    assert code == 1 and f"{plugin}, line 5" in err and "Traceback" not in err
    code, _, err = cli(*command, "--debug")
    assert code == 1 and f'File "{plugin}", line 5, in commit' in err


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("run --block-length 16", "--decoders vanilla:block_length=16"),
        ("run --decoders adablock --threshold=0.8", "--decoders adablock:threshold=0.8"),
        ("run --num_fewshot 5", "--tasks gsm8k:shots=5"),
        ("run --refresh 4", "--decoders vanilla:cache=dkv:refresh=4"),
        ("run --decoders vanilla:refresh=4", "vanilla:cache=dkv:refresh="),
        ("run --decoders fast-dllm:threshold=0.8,cache=dual", "fast-dllm:threshold=0.8:cache=dual"),
        ("generate hello --cfg_scale 1", "--decoder vanilla:guidance=1"),
        ("run --gen_length 8", "Did you mean '--gen-length'"),
    ],
)
def test_another_tools_form_gets_ours(cli, words, hint):
    code, _, err = cli(*words.split())
    assert code == 2 and hint in err


CELL = """
import harness, numpy as np
BAR = {bar}
TABLE = np.array([{table}])
def helper(confidence):
    return confidence >= BAR * TABLE[0] {tail}
class Mine(harness.CommitPolicy):
    def commit(self, canvas, prediction):
        return helper(prediction.confidence)
mine = harness.Decoder("mine", block=harness.FixedBlocks, commit=Mine)
"""


def cell(**changes):
    names = {"__name__": "__main__"}
    exec(CELL.format(**{"bar": 0.9, "table": 1.0, "tail": ""} | changes), names)
    return names["mine"]


def identity(decoder):
    registry = Registry()
    return resolve_decoder(registry, registry.adopt(decoder)).identity()


def test_a_decoder_of_the_program_generates_and_verifies(tiny):
    assert harness.generate(tiny, QUESTION, cell()).tokens == harness.generate(tiny, QUESTION, "fast-dllm").tokens
    harness.verify(cell())


@pytest.mark.parametrize("edit", [{"bar": 0.8}, {"table": 0.5}, {"tail": "- 0.1"}])
def test_its_identity_follows_its_code_and_what_that_refers_to(edit):
    assert identity(cell()) == identity(cell()) != identity(cell(**edit))


def test_a_subclass_of_a_corrected_built_in_gets_its_version():
    assert identity(harness.Decoder("mine", block=harness.FixedBlocks, commit=Stable))["version"] == [1, 1, 2]
    assert identity(harness.Decoder("mine", block=harness.FixedBlocks, commit=harness.Threshold))["version"] == [1, 1]


def test_an_added_option_counts_only_away_from_its_default():
    assert set(identity("fast-dllm")["options"]) == {"block_length", "threshold", "factor", "cache", "temperature"}
    assert identity("fast-dllm:guidance=1")["options"]["guidance"] == 1


def test_a_plugins_own_guidance_is_not_applied_a_second_time(tiny):
    @dataclass
    class Own(harness.Threshold):
        guidance: float = 1.5

    own = harness.generate(tiny, QUESTION, harness.Decoder("own", block=harness.FixedBlocks, commit=Own), gen_length=16)
    assert own.flops == harness.generate(tiny, QUESTION, "fast-dllm", gen_length=16).flops


@pytest.mark.parametrize("way", ["logits", "generate", "module"])
def test_model_calls_around_the_engine_are_caught(tiny, way):
    head = torch.nn.Linear(1, tiny.info.vocab_size)
    calls = {
        "logits": lambda canvas: tiny.logits(canvas.sequence.tolist()),
        "generate": lambda canvas: harness.generate(tiny, [1], "vanilla", gen_length=1),
        "module": lambda canvas: head(torch.ones(3, 1)),
    }

    class Around(harness.CommitPolicy):
        def commit(self, canvas, prediction):
            calls[way](canvas)
            return np.ones(len(prediction.positions), bool)

    decoder = harness.Decoder("around", block=harness.FixedBlocks, commit=Around)
    with pytest.raises(harness.HarnessError, match="only through the engine: it runs a model by itself"):
        harness.verify(decoder)
    if way != "module":
        out = harness.generate(tiny, QUESTION, decoder)
        assert (out.forwards, out.outside) == (8, 4)


def test_a_loop_that_ignores_its_cache_is_caught():
    class Deaf(harness.Loop):
        def run(self, canvas):
            while len(masks := canvas.masks()[:16]):
                canvas.commit(masks, (yield harness.Forward(masks)).tokens)

    with pytest.raises(harness.HarnessError, match="with cache=prefix, no forward reads the cache"):
        harness.verify(harness.Decoder("deaf", loop=Deaf))


def test_loose_arguments_work(tiny, tmp_path):
    (plugin := tmp_path / "one.py").write_text(BROKEN.format(body="prediction.confidence >= 0.9"))
    ids = torch.tensor(tiny.info.encode(QUESTION))
    out = harness.generate("tiny", ids, "broken", gen_length=np.int64(16), plugins=str(plugin))
    assert out.tokens == harness.generate(tiny, QUESTION, "fast-dllm", gen_length=16).tokens


@pytest.mark.parametrize(
    "wrong",
    [
        *({"prompt": ["one", "two"]}, {"prompt": None}, {"prompt": [[1], [2]]}, {"prompt": []}, {"model": None}),
        *({"decoder": harness.Threshold}, {"decoder": ["vanilla"]}, {"gen_length": "8"}, {"plugins": [3]}),
        {"decoder": harness.Decoder("vanilla", block=harness.FixedBlocks, commit=harness.Threshold)},
    ],
)
def test_wrong_arguments_are_usage_errors(tiny, wrong):
    with pytest.raises(harness.UsageError):
        harness.generate(**{"model": tiny, "prompt": QUESTION} | wrong)

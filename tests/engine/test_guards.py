"""The engine stops a faulty plugin with the reason, and the rest of its batch goes on."""

import sys

import numpy as np
import pytest
import torch
from checkpoints import copy_tiny
from decoding import QUESTION, decode, job, loop_job
from safetensors.torch import load_file, save_file

import harness
from harness import BlockLoop, FixedBlocks, Forward, Threshold


def loop(body):
    class Faulty(harness.Loop):
        def run(self, canvas):
            prediction = yield Forward(canvas.masks())
            request = body(canvas, prediction)
            while request is not None:
                yield request

    return Faulty()


def blocks(select):
    return BlockLoop(type("Blocks", (FixedBlocks,), {"select": lambda self, canvas, p: select(p)})(4), Threshold())


def commits(commit):
    return BlockLoop(FixedBlocks(4), type("Commits", (Threshold,), {"commit": lambda self, canvas, p: commit(p)})())


def tamper(canvas, prediction):
    canvas.commit(prediction.positions, prediction.tokens)
    canvas._ids[0] += 1


FAULTS = {
    "masks left": loop(lambda canvas, p: canvas.commit([0], [1])),
    "budget of 256 forwards": loop(lambda canvas, p: Forward(p.positions[:1])),
    "lies in the prompt": loop(lambda canvas, p: canvas.commit([-1], [1])),
    "overwrote the prompt": loop(tamper),
    "past the canvas": loop(lambda canvas, p: Forward(np.array([16]))),
    "already committed": loop(lambda canvas, p: canvas.commit([0], [1]) or canvas.commit([0], [2])),
    "mask token cannot": loop(lambda canvas, p: canvas.commit([0], [canvas.model.mask_id])),
    "not an id": loop(lambda canvas, p: canvas.commit([0], [10**6])),
    "read-only": loop(lambda canvas, p: canvas.tokens.fill(1)),
    "sorted, distinct": loop(lambda canvas, p: Forward(np.array([2, 1]))),
    "needs must be": loop(lambda canvas, p: Forward(p.positions, "entropy")),
    "must yield harness.Forward": loop(lambda canvas, p: p.positions),
    "called exit": loop(lambda canvas, p: sys.exit(0)),
    "must be a generator": type("Plain", (harness.Loop,), {"run": lambda self, canvas: None})(),
    "at least one": blocks(lambda p: []),
    "not among those": blocks(lambda p: np.array([9])),
    "must be integers": blocks(lambda p: p.confidence > 0),
    "one bool for each": commits(lambda p: p.positions),
    'add "entropy"': commits(lambda p: p.entropy < 1),
    "division by zero": commits(lambda p: 1 / 0),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_spares_the_batch(tiny, fault):
    sound = job(tiny, "fast-dllm", length=16)
    error, out = decode(tiny, [loop_job(tiny, FAULTS[fault]), sound], batch_size=2)
    assert isinstance(error, Exception) and fault in str(error)
    assert out.tokens == decode(tiny, [sound])[0].tokens


def test_a_policy_that_accepts_nothing_still_gets_the_most_confident_token(tiny):
    never = loop_job(tiny, commits(lambda p: p.confidence > 2))
    out, vanilla = decode(tiny, [never, job(tiny, "vanilla:block_length=4", length=16)])
    assert (out.tokens, out.forwards) == (vanilla.tokens, 16)


def test_nan_logits_stop_the_sample(tmp_path):
    weights = copy_tiny(tmp_path / "broken") / "model.safetensors"
    tensors = {name: tensor.clone() for name, tensor in load_file(weights).items()}
    tensors["model.transformer.ln_f.weight"][0] = torch.nan
    save_file(tensors, weights)
    with pytest.raises(harness.HarnessError, match="NaN logits"):
        harness.generate(harness.load_model(weights.parent), QUESTION, gen_length=8)


def test_a_mask_token_in_the_prompt_is_left_alone(tiny):
    assert harness.generate(tiny, "a <|mdm_mask|> b", gen_length=4).forwards == 4

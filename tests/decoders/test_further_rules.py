"""The rules that no reference output pins down."""

import math

import numpy as np
import pytest
import torch
from decoding import QUESTION, decode, job

import harness
from harness import Canvas, Prediction
from harness_decoders.dawn import Dependencies
from harness_decoders.dpad import DroppedSuffix
from harness_decoders.swordsman import EntropyBlocks, FallingThreshold


def blank(tiny, length, seed=0):
    return Canvas(tiny.info, [1], length, cache="none", seed=seed)


def predicted(entropy, confidence=None, first=0):
    positions = first + np.arange(len(entropy))
    return Prediction(positions, positions, np.array(confidence or entropy), entropy=np.array(entropy))


@pytest.mark.parametrize(("entropy", "size"), [([0.1, 0.3, 1.0, 1.2], 2), ([0.5, 0.55, 0.2, 0.29], 4), ([2.0], 1)])
def test_swordsmans_block_ends_before_the_largest_rise(tiny, entropy, size):
    assert EntropyBlocks().select(blank(tiny, 4), predicted(entropy)).tolist() == list(range(size))


def test_swordsmans_threshold_falls_only_in_a_block_that_is_easier_than_the_hardest(tiny):
    canvas, policy = blank(tiny, 4), FallingThreshold()
    policy.start(canvas)
    for first, opening, bar in ((0, 2.0, 0.9), (2, 0.5, 0.9 * (0.25 + 0.75 * math.sqrt(0.125 / 0.5)))):
        canvas.block = first + np.arange(2)
        policy.on_block(canvas, predicted([opening] * 2, first=first))
        assert policy.commit(canvas, predicted([0.125] * 2, [bar - 1e-6, bar + 1e-6], first)).tolist() == [False, True]


def test_dpad_keeps_a_mask_with_the_bell_curves_probability(tiny):
    kept = np.zeros(48)
    for seed in range(2000):
        canvas = blank(tiny, 48, seed)
        assert DroppedSuffix(8, window=33).candidates(canvas).tolist() == list(range(8))
        kept += ~np.isin(np.arange(48), canvas.left_out)
    assert (kept[:8] == 2000).all() and not kept[41:].any()
    assert kept[[8, 16, 24]] / 2000 == pytest.approx([0.7979, 0.4839, 0.1080], abs=0.03)


@pytest.mark.parametrize(("own", "accepted"), [(0.0, [False, True, False]), (0.9, [False, False, False])])
def test_dawns_sinks_count_a_positions_attention_to_itself(tiny, own, accepted):
    canvas = blank(tiny, 2)
    canvas.block = np.arange(2)
    attention = torch.tensor([[own, 0, 0], [0.3, 0, 0], [0.0, 0, 0]])
    prediction = Prediction(np.arange(-1, 2), np.ones(3, int), np.array([1, 0.72, 0.1]), attention=attention)
    assert Dependencies(sink_threshold=0.2).commit(canvas, prediction).tolist() == accepted


@pytest.mark.parametrize(("name", "cache"), [("llada", "none"), ("dream", "dual"), ("sdar", "none")])
def test_freedave_is_lossless_with_fewer_forwards_and_more_arithmetic(checkpoint, name, cache):
    model = checkpoint(name)
    ours, theirs = decode(model, [job(model, f"{spec}:cache={cache}", length=24) for spec in ("freedave", "vanilla")])
    assert ours.tokens == theirs.tokens and ours.flops > theirs.flops
    assert ours.forwards < theirs.forwards or name == "sdar"  # On random weights few drafts hold.


@pytest.mark.parametrize("commit", ["wino", "dawn", "credit", "klass", "localleap", "hierarchical", "swordsman"])
def test_a_commit_policy_combines_with_learned_blocks(tiny, commit):
    out = harness.generate(tiny, QUESTION, f"eb-lbs:commit={commit}")
    assert out.finished and out.forwards < 64 and out.text.startswith("Tom starts with 10 shells.")


@pytest.mark.parametrize(
    ("name", "spec", "reason"),
    [
        ("dream", "wino", "predicts the next one"),
        ("dream", "dawn", "predicts the next one"),
        ("llada", "dawn:cache=dual", "attention weights, which cache=dual cannot give"),
        ("llada", "dpad:cache=dllm", "leaving positions out"),
        ("llada", "freedave:cache=dkv", "drafts would not give its tokens"),
        ("llada", "prophet", "needs the phrase"),
        ("llada", "edit", "trained to edit"),
        ("sdar", "vanilla:cache=dkv", "exact cache"),
        ("sdar", "wino", "block-causal"),
    ],
)
def test_a_misfit_says_why(checkpoint, name, spec, reason):
    with pytest.raises(harness.Unsuitable, match=reason):
        harness.generate(checkpoint(name), QUESTION, spec, gen_length=8)


def test_edits_leave_no_stale_keys(checkpoint):
    model, gaps = checkpoint("llada2"), []
    each = job(model, "edit:threshold=0.1:edit_threshold=0", length=12)  # Every block edits to its last step.

    class Compared(type(each.loop.commit)):
        needs = ("logits",)

        def on_block(self, canvas, prediction):
            exact = model.logits(canvas.sequence.tolist(), prediction.positions + canvas.prompt_length, block_length=8)
            gaps.append(float((prediction.logits - exact).abs().max()))
            super().on_block(canvas, prediction)

    loop = harness.BlockLoop(each.loop.block, Compared(0.1, 0))
    decode(model, [type(each)(each.prompt, loop, 12, attention_block=8)])
    assert len(gaps) > 1 and max(gaps) < 1e-3

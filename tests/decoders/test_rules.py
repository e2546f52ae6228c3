"""The training-free decoders' rules, on scripted predictions."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from harness import Canvas, Context, Prediction
from harness_decoders.adablock import DelimitedBlocks, delimiters
from harness_decoders.dsb import SlidingWindow
from harness_decoders.entropy_bound import EntropyBound
from harness_decoders.fast_dllm import ThresholdOrFactor
from harness_decoders.klass import Stable
from harness_decoders.vanilla import Schedule


@pytest.fixture
def canvas(tiny):
    return Canvas(tiny.info, [1], 16, cache="none", seed=0)


def predicted(confidence, positions=None, tokens=None, **extras):
    positions = np.arange(len(confidence)) if positions is None else np.array(positions)
    tokens = np.full(len(positions), 7) if tokens is None else np.array(tokens)
    extras = {name: value if name == "probs" else np.array(value) for name, value in extras.items()}
    return Prediction(positions, tokens, np.array(confidence), **extras)


def chosen(policy, canvas, prediction):
    return prediction.positions[policy.commit(canvas, prediction)].tolist()


def test_the_threshold_is_inclusive(canvas):
    assert chosen(ThresholdOrFactor(0.5), canvas, predicted([0.5, 0.49, 0.9])) == [0, 2]


@pytest.mark.parametrize(("factor", "expected"), [(1, [0, 2, 3]), (0.5, [2]), (0.1, []), (3, [0, 1, 2, 3])])
def test_the_factor_takes_the_longest_prefix(canvas, factor, expected):
    assert chosen(ThresholdOrFactor(factor=factor), canvas, predicted([0.8, 0.6, 0.9, 0.76])) == expected


@pytest.mark.parametrize(("order", "first"), [("confidence", 0), ("entropy", 1), ("margin", 2)])
def test_vanillas_orders(canvas, order, first):
    prediction = predicted([0.9, 0.5, 0.6], entropy=[0.5, 0.1, 0.9], margin=[0.2, 0.1, 0.5])
    assert chosen(Schedule(order=order), canvas, prediction) == [first]


def test_vanillas_remainder_goes_first(canvas, tiny):
    policy, counts = Schedule(steps=6), []
    policy.setup(Context(tiny.info, 16, {}))
    canvas.block = np.arange(8)
    for canvas.block_step in range(3):
        masks = canvas.block[canvas.masked[canvas.block]]
        taken = chosen(policy, canvas, predicted(np.ones(len(masks)), masks))
        canvas.commit(taken, [7] * len(taken))
        counts.append(len(taken))
    assert counts == [3, 3, 2]


@pytest.mark.parametrize(("gamma", "expected"), [(0, [1]), (0.1, [1, 2, 3]), (0.02, [1, 3]), (5, [0, 1, 2, 3])])
def test_the_entropy_bound_leaves_the_largest_out_of_the_sum(canvas, gamma, expected):
    assert chosen(EntropyBound(gamma), canvas, predicted([1] * 4, entropy=[2.0, 0.01, 1.0, 0.05])) == expected


def test_klass_waits_for_two_calm_steps(canvas):
    policy = Stable()
    policy.start(canvas)
    canvas.block = np.arange(4)
    steady, moving = [0.95, 0.05], [[0.99, 0.01], [0.91, 0.09], [0.99, 0.01]]
    steps = []
    for second in moving:
        probs = torch.tensor([steady, second, steady, [0.6, 0.4]])
        steps.append(chosen(policy, canvas, predicted(probs[:, 0].tolist(), probs=probs)))
    assert steps == [[1], [0], [0, 2]]  # The scheduled top token twice; then the confident and calm ones.
    canvas.block = np.array([4, 5])  # These were not seen before, so they have no history.
    assert chosen(policy, canvas, predicted([0.95, 0.96], [4, 5], probs=torch.tensor([steady] * 2))) == [5]


@pytest.mark.parametrize(("max_window", "second"), [(None, [0, 3, 4, 5]), (5, [0, 3, 4])])
def test_dsbs_window_grows_by_what_was_committed(canvas, max_window, second):
    steps = SlidingWindow(4, max_window).run(canvas)
    assert next(steps).positions.tolist() == [0, 1, 2, 3]
    assert steps.send(predicted([0.1, 0.95, 0.9, 0.2])).positions.tolist() == second


@pytest.mark.parametrize(("confidence", "size"), [([1, 0.4, 1, 0.6], 4), ([1, 0.3, 1, 0.2], 2), ([1, 0.2, 1, 0.2], 6)])
def test_adablock_ends_at_the_most_confident_delimiter_within_a_quarter_of_the_length(canvas, tiny, confidence, size):
    policy = DelimitedBlocks(6)
    policy.setup(Context(tiny.info, 16, {}))
    [newline] = tiny.info.tokenizer.encode("\n", add_special_tokens=False)
    assert len(policy.candidates(canvas)) == 6
    prediction = predicted([*confidence, 1, 1], tokens=[7, newline, 7, newline, newline, 7])
    assert policy.select(canvas, prediction).tolist() == list(range(size))


def test_adablock_uses_its_authors_delimiters_on_the_published_vocabularies():
    assert delimiters(SimpleNamespace(family="llada", vocab_size=126464)) == [198]
    dream = delimiters(SimpleNamespace(family="dream", vocab_size=152064))
    assert (len(dream), dream[0], dream[-1]) == (24, 198, 68327)

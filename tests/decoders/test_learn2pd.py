"""Learn2PD's rule, its end-of-text option and its authors' file."""

import numpy as np
import pytest
import torch
from test_eb_decode import EOS, QUESTION, WORD, blank, predicted

import harness
from harness_decoders.learn2pd import LearnedFilter
from harness_decoders.routers.scorers import Filter


def step(scores, *, eot=False, **prediction):
    """One step on block 0 to 3 of 10, of which 1 is committed."""
    canvas, policy, seen = blank(10), LearnedFilter(eot=eot), []
    canvas.model.eos_id, canvas.block = EOS, np.arange(4)
    canvas.commit([1], WORD)
    policy._filter = lambda confidence: seen.append(confidence.tolist()) or np.array(scores)
    rows = policy.rows(canvas, canvas.block)
    accepted = policy.commit(canvas, predicted(rows, **prediction))
    return rows[accepted].tolist(), canvas.length, seen[0]


def test_the_filter_reads_committed_positions_and_the_most_confident_mask_always_goes():
    accepted, _, seen = step([0.96, 1, 0, 0.97], confidence={1: 1.0, 2: 0.5})
    assert accepted == [2, 3]
    assert seen == pytest.approx([0.2, 1.0, 0.5, 0.2])


def test_end_of_text_cuts_the_canvas():
    ends = {"tokens": {1: EOS, 3: EOS, 6: EOS, 8: EOS}, "confidence": {1: 1.0, 6: 0.7, 8: 0.6}}
    assert step([0, 0, 0, 0], **ends)[1] == 10
    assert step([0, 0, 0, 0], eot=True)[1] == 10
    assert step([0, 0, 0, 0], eot=True, **ends)[1] == 7
    assert step([0, 0, 0, 1], eot=True, **ends)[1] == 4


def test_long_blocks_go_in_pieces_and_short_ones_are_padded_with_zeros():
    ones, zeros = np.ones((2, 2), np.float32), np.zeros(2, np.float32)
    tensors = {"linear1.weight": ones, "linear1.bias": zeros, "linear2.weight": np.eye(2), "linear2.bias": zeros}
    expected = 1 / (1 + np.exp(-np.array([0.75, 0.75, 0.125])))
    assert Filter(tensors)(np.array([0.5, 0.25, 0.125])) == pytest.approx(expected)


@pytest.fixture
def authors_file(tmp_path):
    """Their layout, with weights that accept exactly the confidences above 0.9."""
    network = torch.nn.ModuleDict({name: torch.nn.Linear(16, 16) for name in ("linear1", "linear2")})
    weights = {"linear1.weight": torch.eye(16), "linear1.bias": torch.zeros(16)}
    network.load_state_dict(weights | {"linear2.weight": 100 * torch.eye(16), "linear2.bias": torch.full([16], -90.0)})
    torch.save(network.state_dict(), tmp_path / "layer_2_flan.pth")
    return tmp_path / "layer_2_flan.pth"


def test_the_authors_file_is_used(tiny, authors_file):
    ours = harness.generate(tiny, QUESTION, f"learn2pd:filter={authors_file}:accept=0.5")
    theirs = harness.generate(tiny, QUESTION, "fast-dllm")
    assert (ours.tokens, ours.forwards) == (theirs.tokens, theirs.forwards)
    with pytest.raises(harness.UsageError, match=r"shape \(16,\), where \(32,\) is needed"):
        harness.generate(tiny, QUESTION, f"learn2pd:filter={authors_file}:block_length=32")
    padded = harness.generate(tiny, QUESTION, f"learn2pd:filter={authors_file}:accept=0.5:block_length=8")
    assert padded.tokens == harness.generate(tiny, QUESTION, "fast-dllm:block_length=8").tokens


@pytest.mark.parametrize("cache", ["none", "dual"])
def test_end_of_text_saves_positions(tiny, authors_file, cache):
    spec = f"learn2pd:filter={authors_file}:accept=0.5:cache={cache}"
    cut, whole = (harness.generate(tiny, QUESTION, f"{spec}:eot={eot}", gen_length=96) for eot in (True, False))
    assert len(cut.tokens) == 96
    assert cut.finished
    assert cut.positions / cut.forwards < whole.positions / whole.forwards or cut.forwards < whole.forwards


def test_a_pickle_that_is_more_than_tensors_is_refused(tiny, tmp_path):
    torch.save(torch.nn.Linear(16, 16), tmp_path / "module.pth")
    with pytest.raises(harness.UsageError, match="not a torch state dict of plain tensors"):
        harness.generate(tiny, QUESTION, f"learn2pd:filter={tmp_path / 'module.pth'}")

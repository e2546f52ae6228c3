"""The paper's inference algorithm, step by step, with the routers' outputs scripted."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from decoding import loop_job

import harness
from harness import BlockLoop, Canvas, Prediction
from harness_decoders.eb_decode import LearnedBlocks, LearnedCommit
from harness_decoders.routers import layouts, networks
from harness_decoders.routers.features import lps_features

WORD, EOS, END_OF_TURN, MASK = 1, 7, 8, 9
QUESTION = "Tom has 10 shells. He gives away 8. Then he finds 8 more. How many are left?"


def blank(length, *, prompt=3, block_causal=False, seed=0):
    model = SimpleNamespace(
        mask_id=MASK, vocab_size=10, stop_ids={EOS, END_OF_TURN}, shifted=False, block_causal=block_causal
    )
    return Canvas(model, [WORD] * prompt, length, cache="none", seed=seed)


def predicted(positions, tokens=(), confidence=()):
    """`tokens` and `confidence` give the positions that differ from an unsure ordinary word."""
    sure = np.array([dict(confidence).get(at, 0.2) for at in positions], np.float32)
    words = np.array([dict(tokens).get(at, WORD) for at in positions])
    return Prediction(positions, words, sure, entropy=1 - sure, margin=sure / 2)


def block_of(wanted, *, canvas=None, tokens=(), **options):
    """The block that LBS makes when its router says yes at `wanted`, and exactly one half elsewhere."""
    canvas = canvas or blank(24)
    policy = LearnedBlocks(**{"block_length": 6, "min_block": 3, "max_gap": 2} | options)
    masks = policy.candidates(canvas)
    policy._router = lambda entropy, tokens: np.where(np.isin(masks, wanted), 0.51, 0.5)
    return policy.select(canvas, predicted(masks, tokens)).tolist()


FALLBACK = [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("wanted", "options", "block"),
    [
        ([4, 5, 7, 9], {}, [4, 5, 7, 9]),
        ([4, 5, 7, 10, 11, 12], {}, [4, 5, 7]),
        ([4, 5, 7, 10, 11, 20], {"max_gap": None}, [4, 5, 7, 10, 11, 20]),
        ([4, 5, 6, 8], {"max_gap": 1}, [4, 5, 6]),
        ([4, 5], {}, FALLBACK),
        ([4, 5, 10, 11, 12], {}, FALLBACK),
        ([], {}, FALLBACK),
        ([4, 5], {"min_block": None}, [4, 5]),
        ([], {"min_block": None}, [0]),
        ([4, 5, 6, 7], {"tokens": {5: EOS}}, [4, 6, 7]),
        ([4, 5, 6, 7], {"tokens": {7: END_OF_TURN}}, [4, 5, 6]),
        ([4, 5, 6, 7], {"tokens": {5: EOS}, "eos_filter": False}, [4, 5, 6, 7]),
        ([1, 2, 3, 4, 5, 6], {"tokens": {4: EOS, 5: EOS}}, [1, 2, 3]),  # The stop tokens leave a gap.
        ([4, 5, 6, 7, 8, 9], {"window": 8}, [4, 5, 6, 7]),
    ],
)
def test_filters(wanted, options, block):
    assert block_of(wanted, **options) == block


def test_the_fallback_takes_the_first_masks_and_gaps_count_committed_positions():
    canvas = blank(24)
    canvas.commit([1, 2, 5], WORD)
    assert block_of([0, 3, 4, 6], canvas=canvas) == [0, 3, 4, 6, 7, 8]


def test_the_last_few_masks_are_one_block_whatever_the_router_says():
    canvas = blank(6)
    canvas.commit([1, 2, 3], WORD)
    assert block_of([], canvas=canvas, block_length=1) == [0, 4, 5]
    assert block_of([], canvas=canvas, block_length=1, min_block=2) == [0]


def test_a_block_causal_window_starts_with_the_attention_block():
    canvas, options = blank(25, prompt=11, block_causal=True), {"window": 12, "max_gap": 1}
    assert block_of(range(25), canvas=canvas, **options) == list(range(7))
    assert block_of([], canvas=canvas, **options) == [0]
    canvas.commit([0, 1], WORD)
    assert block_of(range(25), canvas=canvas, **options) == list(range(2, 13))
    assert block_of([], canvas=canvas, **options) == [2, 3, 4, 5, 6]


def test_the_random_selector_is_a_seeded_fair_coin():
    def draw(seed):
        return block_of([], canvas=blank(1000, seed=seed), selector="random", max_gap=None)

    assert draw(0) == draw(0) != draw(1)
    assert 450 < len(draw(0)) < 550


def test_lbs_reads_normalised_entropy_and_top_tokens():
    canvas, policy, seen = blank(10), LearnedBlocks(), []
    policy._router = lambda *inputs: seen.extend(inputs) or np.zeros(10)
    policy.select(canvas, predicted(canvas.masks(), {2: 5}, {2: 0.75}))
    assert (seen[0][2], seen[1][2]) == (pytest.approx(0.25 / math.log(10)), 5)


def test_lps_features():
    canvas = blank(12)
    canvas.block = np.array([2, 3, 5, 8])
    canvas.commit([3], WORD)
    features = lps_features(canvas, predicted(np.array([2, 5, 8]), confidence={8: 0.6}))
    assert features[1] == pytest.approx([1, 0, 1, 0.75, 0.25])
    assert features[3] == pytest.approx([0.6, 0.4 / math.log(10), 0.3, 0.75, 1.5])


def test_a_whole_decode_step_by_step():
    canvas, blocks, commit = blank(9), LearnedBlocks(block_length=3, min_block=2, max_gap=2), LearnedCommit()
    proposals = iter([[0, 1, 1, 0, 1, 1, 1, 0, 0], [0, 0, 0, 1]])
    blocks._router = lambda entropy, tokens: np.array(next(proposals))
    commit._accept, scores = 0.8, {}
    commit._router = lambda features: np.array([scores.get(at, 0) for at in canvas.block])
    script = [
        # Asked for, confidence, LPS scores, committed.
        (range(9), {0: 0.99, 1: 0.9}, {2: 0.8, 4: 0.81}, [1, 4]),  # The union; 0 is sure but outside the block.
        ([2, 5, 6], {2: 0.5}, {1: 1, 6: 0.9}, [6]),  # LPS alone, so the most confident position waits.
        ([2, 5], {5: 0.3}, {}, [5]),  # Neither rule: the most confident.
        ([2], {}, {}, [2]),
        ([0, 3, 7, 8], {0: 0.95, 3: 0.95, 7: 0.95, 8: 0.95}, {}, [0, 3, 7]),  # Too few proposed: the first three.
        ([8], {}, {}, [8]),  # No more masks than min_block: the router is not asked.
    ]
    steps = BlockLoop(blocks, commit).run(canvas)
    request = next(steps)
    for asked, confidence, scores, committed in script:  # noqa: B007
        assert request.positions.tolist() == list(asked)
        before = canvas.masked.copy()
        try:
            request = steps.send(predicted(request.positions, confidence=confidence))
        except StopIteration:
            request = None
        assert (before & ~canvas.masked).nonzero()[0].tolist() == committed
    assert request is None


def decode(model, loop, prompt, length, **job):
    [(_, outcome)] = model._engine.driver.decode([loop_job(model, loop, length, prompt, **job)])
    assert not isinstance(outcome, Exception), outcome
    return outcome


def silent(**options):
    """EB-Decode with an LBS that selects nothing and an LPS that accepts nothing."""
    blocks, commit = LearnedBlocks(**options), LearnedCommit()
    blocks._router = lambda entropy, tokens: np.zeros(len(tokens))
    commit._router, commit._accept = lambda features: np.zeros(len(features)), 0.5
    return BlockLoop(blocks, commit)


def assert_is_fast_dllm(model, cache, **options):
    prompt, block = model.info.encode(QUESTION), 8 * model.info.block_causal
    loop = silent(block_length=8, min_block=4, **options)
    ours = decode(model, loop, prompt, 35, cache=cache, attention_block=block)
    theirs = harness.generate(model, prompt, f"fast-dllm:block_length=8:threshold=0.9:cache={cache}", gen_length=35)
    assert (ours.tokens, ours.forwards) == (theirs.tokens, theirs.forwards)


@pytest.mark.parametrize("cache", ["none", "prefix", "dual"])
def test_silent_routers_give_fast_dllm(tiny, cache):
    assert_is_fast_dllm(tiny, cache)


@pytest.mark.parametrize(("name", "cache", "window"), [("dream", "dual", None), ("sdar", "none", 8)])
def test_silent_routers_give_fast_dllm_on_other_families(checkpoint, name, cache, window):
    assert_is_fast_dllm(checkpoint(name), cache, window=window)


@pytest.mark.parametrize(("cache", "window"), [("none", None), ("prefix", 14), ("dual", 6)])
def test_a_block_with_gaps_under_each_cache(tiny, cache, window):
    """Block 2, 3, 5, 7 of 16: later steps recompute from 2 to the end, or to 7, gaps included."""
    prompt, steps = tiny.info.encode(QUESTION), []

    class FourSteps(harness.CommitPolicy):
        def commit(self, canvas, prediction):
            steps.append((canvas.sequence.tolist(), prediction))
            return prediction.positions == prediction.positions[0] if len(steps) <= 4 else prediction.positions >= 0

    blocks = LearnedBlocks(min_block=2, eos_filter=False)
    blocks._router = lambda entropy, tokens: np.isin(np.arange(len(tokens)), [2, 3, 5, 7] if len(tokens) == 16 else [])
    out = decode(tiny, BlockLoop(blocks, FourSteps()), prompt, 16, cache=cache)
    rest = [at for at in range(16) if at not in (2, 3, 5, 7)]
    assert [step.positions.tolist() for _, step in steps] == [[2, 3, 5, 7], [3, 5, 7], [5, 7], [7], rest]
    whole = len(prompt) + 16
    assert out.positions == 2 * whole + 3 * (window or whole)
    ids, last = steps[-1]  # A new block is opened on fresh keys, so it is exact under every cache.
    exact = tiny.logits(ids, last.positions + len(prompt)).softmax(-1).amax(-1)
    assert last.confidence == pytest.approx(exact.numpy(), abs=1e-4)


FULL = {"lps_network": "transformer", "lps_position": True, "lps_features": True}


def test_sizes_are_the_papers():
    def size(layout):
        return sum(map(math.prod, layout.values()))

    assert size(layouts.lbs({"selector": "router"}, 512, 4096)) == pytest.approx(0.61e6, abs=5e3)
    assert size(layouts.lbs({"selector": "entropy"}, 512, 4096)) == pytest.approx(0.61e6, rel=0.02)
    assert size(layouts.lps(FULL)) == 17_377
    assert layouts.lps_columns(FULL | {"lps_features": False}) == [0, 4]
    assert layouts.lps_columns(FULL | {"lps_features": False, "lps_position": False}) == [0]


def test_lps_is_pytorchs_pre_norm_transformer():
    weights = networks.initial(layouts.lps(FULL), 0, "cpu")
    features = torch.rand(2, 7, 5, generator=torch.Generator().manual_seed(0))
    present = torch.arange(7) < torch.tensor([[7], [4]])
    x = torch.nn.functional.gelu(torch.layer_norm(features @ weights["embed.weight"].T + weights["embed.bias"], [32]))
    names = {"self_attn.in_proj_": "qkv", "self_attn.out_proj.": "out", "linear1.": "up", "linear2.": "down"}
    names |= {"norm1.": "attention.norm", "norm2.": "mlp.norm"}
    for index in range(2):
        layer = torch.nn.TransformerEncoderLayer(32, 4, 64, 0, "gelu", batch_first=True, norm_first=True)
        roles = ("weight", "bias")
        layer.load_state_dict({a + role: weights[f"{index}.{b}.{role}"] for a, b in names.items() for role in roles})
        x = layer(x, src_key_padding_mask=~present)
    expected = x @ weights["head.weight"][0] + weights["head.bias"]
    assert torch.allclose(networks.lps(weights, features, present)[present], expected[present], atol=1e-5)


@pytest.mark.parametrize(("network", "alone"), [("mlp", True), ("transformer", False)])
def test_only_the_transformer_looks_at_other_positions(network, alone):
    weights = networks.initial(layouts.lps(FULL | {"lps_network": network}), 0, "cpu")
    features = torch.rand(1, 7, 5, generator=torch.Generator().manual_seed(0))
    whole, part = networks.lps(weights, features)[:, :3], networks.lps(weights, features[:, :3])
    assert torch.allclose(whole, part, atol=1e-5) == alone

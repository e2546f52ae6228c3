"""Variants, probes, left-out positions, attention, guidance and caches, each against a plain forward."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from decoding import QUESTION, decode, job, loop_job
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

import harness
from harness import Forward, Probe
from harness._engine.window import Window
from harness_decoders.caches.dllm import Adaptive

ALL = np.arange(12)


def answers(model, body, **rules):
    """What the generator `body(canvas)` returns, on a canvas of 12 that is then filled anyhow."""

    class Scripted(harness.Loop):
        def run(self, canvas):
            result = yield from body(canvas)
            canvas.commit(canvas.masks(), 1)
            return result

    [out] = decode(model, [loop_job(model, Scripted(), 12, **rules)])
    if isinstance(out, Exception):
        raise out
    return out


def plain(model, sequence, positions=ALL):
    return model.logits(sequence.tolist(), (positions + len(sequence) - 12).tolist())


def close(found, expected):
    return torch.allclose(found, expected, atol=2e-4)


@pytest.fixture(params=["llada", "dream"])
def model(request, checkpoint):
    return checkpoint(request.param)


def test_each_variant_gets_its_own_logits_in_one_forward(model):
    def body(canvas):
        variants = [canvas.sequence.copy() for _ in range(3)]
        variants[1][-3], variants[2][2] = 5, 6
        prediction = yield Forward(ALL, ["logits"], variants=variants)
        return zip(variants, prediction.variants, strict=True)

    out, single = answers(model, body), answers(model, lambda canvas: (yield Forward(ALL)))
    assert all(close(prediction.logits, plain(model, variant)) for variant, prediction in out.result)
    assert (out.forwards, out.flops, out.positions) == (1, 3 * single.flops, 3 * single.positions)


def test_variants_leave_the_cache_as_they_found_it(model):
    def body(canvas):
        yield Forward(ALL)
        yield Forward(ALL[2:6], refresh=False, variants=[np.where(canvas.sequence == model.info.mask_id, 5, 7)])
        return (yield Forward(ALL[8:], ["logits"], refresh=False)).logits, canvas.sequence.copy()

    logits, sequence = answers(model, body, cache="dual").result
    assert close(logits, plain(model, sequence, ALL[8:]))


@pytest.mark.parametrize("cache", ["none", "dual"])
def test_a_probe_that_stands_in_for_a_position_gives_its_logits_and_disturbs_nothing(checkpoint, cache):
    model = checkpoint("llada")

    def body(canvas):
        yield Forward(ALL)
        sees = np.ones((1, len(canvas.sequence) + 1), bool)
        sees[0, canvas.prompt_length + 4] = False
        probe = Probe([model.info.mask_id], [4], sees)
        return (yield Forward(ALL[3:6], ["logits"], refresh=False, probe=probe)), canvas.sequence.copy()

    prediction, sequence = answers(model, body, cache=cache).result
    assert close(prediction.logits, plain(model, sequence, ALL[3:6]))
    assert close(prediction.probe.logits, prediction.logits[1:2])


@pytest.mark.parametrize("cache", ["none", "prefix"])
def test_left_out_positions_are_gone_and_the_rest_keep_their_places(model, cache):
    def body(canvas):
        yield Forward(ALL)
        canvas.left_out = np.array([5, 6, 9])
        asked = Forward(ALL[:4], ["logits"], refresh=False)
        return [(yield asked).logits, (yield asked).logits], canvas.sequence.copy(), canvas.prompt_length

    found, sequence, prompt = answers(model, body, cache=cache).result
    # The whole sequence, as a probe of one token that it cannot see, and blind to the three positions.
    sees = np.ones((len(sequence), len(sequence) + 1), bool)
    sees[:, [0, *(prompt + 1 + at for at in (5, 6, 9))]] = False
    whole = Window(sequence, 0, ALL[:4] + prompt - model.info.shifted, len(sequence) + 1, sees=sees)
    with torch.inference_mode():
        expected = model._engine.network([Window(sequence[:1], 0, ALL[:1], 1), whole])[1:]
    assert all(close(logits, expected) for logits in found)
    assert not close(expected, plain(model, sequence, ALL[:4]))


def test_attention_weights_are_those_of_transformers(tmp_path):
    from checkpoints import qwen

    network = qwen(tmp_path, 2, "A2DQwen2LMHeadModel", attn_implementation="eager")
    model = harness.load_model(tmp_path, device="cpu", dtype="float32")

    def body(canvas):
        return [(yield Forward(ALL[:1], attention=1)), (yield Forward(ALL, attention=9))], canvas.sequence.copy()

    (last, both), sequence = answers(model, body).result
    everything = torch.zeros(1, 1, len(sequence), len(sequence))
    with torch.no_grad():
        layers = network(torch.tensor(sequence)[None], attention_mask=everything, output_attentions=True).attentions
    assert close(last.attention, layers[-1][0].mean(0)) and close(both.attention, torch.cat(layers).mean((0, 1)))


@pytest.mark.parametrize("cache", ["none", "dual", "dllm"])
def test_guidance_follows_lladas_formula_and_counts_twice_the_arithmetic(model, cache):
    def body(canvas):
        yield Forward(ALL)
        return (yield Forward(ALL[2:], ["logits"], refresh=False)).logits, canvas.sequence.copy()

    guided, unguided = answers(model, body, guidance=0.5, cache=cache), answers(model, body, cache=cache)
    logits, sequence = guided.result
    blind = plain(model, np.full_like(sequence, model.info.mask_id), ALL[2:])
    assert close(logits, blind + 1.5 * (plain(model, sequence, ALL[2:]) - blind))
    assert (guided.forwards, guided.flops) == (2, 2 * unguided.flops)


def test_end_of_text_can_be_banned_or_deferred(tiny):
    usual, banned = (harness.generate(tiny, QUESTION, f"fast-dllm:ban_eos={ban}") for ban in (False, True))
    assert tiny.info.eos_id in usual.tokens and tiny.info.eos_id not in banned.tokens

    class Tail(harness.Loop):
        def run(self, canvas):
            prediction = yield Forward(canvas.masks(), ["logits"])
            canvas.commit(prediction.positions, prediction.tokens)
            return prediction

    before, after = (out.result for out in decode(tiny, [loop_job(tiny, Tail(), 64, defer_eos=on) for on in (0, 1)]))
    stops = np.isin(before.tokens, list(tiny.info.stop_ids))
    others = before.logits.clone().index_fill_(1, torch.tensor(sorted(tiny.info.stop_ids)), -torch.inf).softmax(-1)
    assert stops.any() and (after.tokens == before.tokens).all() and (after.confidence[stops] == 0).all()
    assert after.confidence[~stops] == pytest.approx(others[np.arange(64), before.tokens].numpy()[~stops], abs=1e-5)


@dataclass
class Any(harness.CachePolicy):
    chosen: tuple = ()
    by_layer: bool = False

    def recompute(self, canvas, forward):
        return np.array(self.chosen, int)

    def choose(self, canvas, layer):
        return np.array(self.chosen, int)


@settings(max_examples=15)
@given(chosen=st.sets(st.integers(-9, 11)), asked=st.sets(st.integers(0, 11), min_size=1), by_layer=st.booleans())
def test_on_an_unchanged_canvas_any_cache_is_exact(checkpoint, chosen, asked, by_layer):
    model, asked = checkpoint("dream"), np.array(sorted(asked))

    def body(canvas):
        yield Forward(ALL)
        return (yield Forward(asked, ["logits"], refresh=False)).logits, canvas.sequence.copy()

    out = answers(model, body, cache="any", cache_policy=Any(tuple(sorted(chosen)), by_layer))
    assert close(out.result[0], plain(model, out.result[1], asked)) and out.reused == 1


def test_dllm_leaves_the_values_alone_without_an_update_ratio(tiny):
    outs = decode(
        tiny, [job(tiny, f"vanilla:steps=4:cache=dllm:update_ratio={ratio}", length=16) for ratio in (0, 0.01)]
    )
    assert outs[0].positions == outs[1].positions and outs[0].flops < outs[1].flops
    policy, canvas = Adaptive(update_ratio=0), harness.Canvas(tiny.info, [1, 2], 4, cache="dllm", seed=0)
    policy._step = 1
    assert policy.choose(canvas, type("Untouchable", (), {"index": 1})) == range(0)


SPECS = ["vanilla:steps=2", "fast-dllm:cache=dual", "vanilla:steps=4:cache=dkv", "vanilla:steps=3:cache=dllm"]


@pytest.mark.parametrize("spec", [*SPECS, "wino", "freedave:cache=prefix", "dawn", "dpad", "fast-dllm:guidance=1"])
def test_the_arithmetic_is_what_torch_counts(tiny, spec):
    aten = torch.ops.aten
    formulas = {
        aten.addmm_: lambda total, x, weight, **_: 2 * x[0] * x[1] * weight[1],
        aten._scaled_dot_product_flash_attention_for_cpu: lambda q, k, *_, **__: 4 * q[1] * q[2] * k[2] * q[3],
    }
    each = job(tiny, spec, length=16)
    with FlopCounterMode(display=False, custom_mapping=formulas) as counter:
        [out] = decode(tiny, [each])
    assert out.flops == counter.get_total_flops()


@pytest.mark.parametrize(
    ("fault", "request_"),
    [
        ("as long as canvas.sequence", {"variants": [ALL]}),
        ("ids of the vocabulary", {"variants": [ALL + 10**6]}),
        ("not several", {"attention": 1, "probe": Probe([1], [0], None)}),
        ("`sees` as", {"probe": Probe([1], [0], np.ones((1, 3), bool))}),
        ("number of layers", {"attention": -1}),
    ],
)
def test_a_wrong_request_is_named(tiny, fault, request_):
    with pytest.raises(harness.HarnessError, match=fault):
        answers(tiny, lambda canvas: (yield Forward(ALL, **request_)))


def test_a_cache_that_fails_inside_a_pass_spares_the_batch(tiny):
    sound = job(tiny, "vanilla:steps=4:cache=dllm", length=16)
    error, out = decode(tiny, [replace(sound, cache_policy=Any((3, 3), True)), sound], 2)
    assert "distinct positions" in str(error) and out.tokens == decode(tiny, [sound])[0].tokens


def test_a_stop_token_in_an_open_block_ends_nothing(tiny):
    class Regrets(harness.CommitPolicy):
        revises_block = True

        def commit(self, canvas, prediction):
            if canvas.block_step == 1:
                canvas.remask([0])
            prediction.tokens[:] = canvas.model.eos_id if canvas.block_step == 0 else 5
            return prediction.positions == prediction.positions[0]

    [out] = decode(tiny, [loop_job(tiny, harness.BlockLoop(harness.FixedBlocks(4), Regrets()), 4, stop="answer")])
    assert out.tokens == [5] * 4

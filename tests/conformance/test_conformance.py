"""Our forward pass and loop against the authors' own outputs."""

import json

import pytest
from checkpoints import CONFORMANCE
from safetensors.torch import load_file

import harness
from harness._api.options import join_spec
from harness._engine import experts

CASES = {"llada": 110, "dream": 71, "sdar": 12, "llada2": 12}


def logit_error(model, name):
    expected = load_file(CONFORMANCE / "logits" / f"{name}.safetensors")
    ids, logits = expected["input_ids"].reshape(-1).tolist(), expected["logits"].squeeze(0)
    return (model.logits(ids, block_length=8) - logits).abs().max()


@pytest.mark.parametrize("name", CASES)
def test_logits_match(checkpoint, name):
    assert logit_error(checkpoint(name), name) < 1e-3


def test_experts_match_without_the_grouped_kernel(checkpoint, monkeypatch):
    monkeypatch.setattr(experts, "_has_grouped_mm", lambda x: False)
    assert logit_error(checkpoint("llada2"), "llada2") < 1e-3


@pytest.mark.parametrize("name", CASES)
def test_decodes_match_token_for_token_and_forward_for_forward(checkpoint, name):
    model = checkpoint(name)
    cases = [json.loads(line) for line in (CONFORMANCE / "decodes" / f"{name}.jsonl").read_text().splitlines()]
    assert len(cases) == CASES[name]
    for case in cases:
        spec = join_spec(case["decoder"], case["options"])
        assert model.info.encode(case["question"]) == case["prompt_ids"]
        out = harness.generate(model, case["question"], spec, gen_length=case["gen_length"])
        assert (out.tokens, out.forwards) == (case["tokens"], case["forwards"]), (spec, case["question"])

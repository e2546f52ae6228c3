"""Stored records are keyed by a built-in's version, so its outputs may not change unless that is raised.

`decoder-outputs.json` holds a hash of some decodes for each SPEC and version. After raising a version or adding a
decoder, run this file to add the missing hashes. It never replaces one.
"""

import json
from pathlib import Path

import pytest

import harness
from harness._files.digest import digest
from harness._plugins.registry import Registry
from harness._plugins.specs import resolve_decoder

STORED = Path(__file__).parents[1] / "fixtures" / "decoder-outputs.json"
BLOCK_CAUSAL = Path(__file__).parents[1] / "conformance" / "checkpoints" / "llada2"
REGISTRY = Registry()
PROMPTS = [
    "Mia has 20 books. She finds 5 more. Then she gets 8 books. She keeps one in 3. How many books does she have now?",
    "Omar has 14 eggs. He sells 7 eggs. Then he buys 12 more. Then he doubles his eggs. How many are there?",
]
BUILT_IN = [name for name in REGISTRY.decoders if REGISTRY.owners["decoder", name] == "harness_decoders"]
SPECS = [
    *(name if name != "prophet" else "prophet:phrase=The answer is:phrase_at=20" for name in BUILT_IN),
    *(f"fast-dllm:cache={name}" for name in REGISTRY.caches if REGISTRY.owners["cache", name] == "harness_decoders"),
    *("vanilla:steps=8:order=entropy", "vanilla:steps=8:order=margin", "vanilla:steps=8:order=random"),
    *("fast-dllm:factor=1", "fast-dllm:temperature=1", "fast-dllm:guidance=1", "fast-dllm:ban_eos=true"),
    *("fast-dllm:defer_eos=true", "dsb:cache=dual", "learn2pd:eot=true", "eb-lbs:selector=random"),
]


def name_of(spec):
    decoding = resolve_decoder(REGISTRY, spec)
    return f"{spec} at {[*decoding.version, *([decoding.cache.version] if decoding.cache else [])]}"


def outputs(model, spec):
    # The answers fill this canvas. Padding has a confidence so near 1 that rounding would decide its order.
    outs = [harness.generate(model, prompt, spec, gen_length=32) for prompt in PROMPTS]
    return digest([(out.tokens, out.forwards) for out in outs])


@pytest.mark.parametrize("spec", SPECS)
def test_outputs_change_only_with_the_version(tiny, checkpoint, spec):
    stored = json.loads(STORED.read_text())
    assert name_of(spec) in stored, f"run python {Path(__file__).name} to add this version's outputs"
    found = outputs(checkpoint("llada2") if spec == "edit" else tiny, spec)
    assert found == stored[name_of(spec)], "its outputs changed; raise its version, or users will reuse wrong records"


if __name__ == "__main__":
    known = json.loads(STORED.read_text()) if STORED.exists() else {}
    for each in (each for each in SPECS if name_of(each) not in known):
        loaded = harness.load_model(BLOCK_CAUSAL if each == "edit" else "tiny", device="cpu", dtype="float32")
        known[name_of(each)] = outputs(loaded, each)
    STORED.write_text(json.dumps(known, indent=1) + "\n")

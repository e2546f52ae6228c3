"""Decoding with a loop or a SPEC directly on the engine."""

import functools

from harness import Unsuitable
from harness._engine.job import Job
from harness._plugins.registry import Registry
from harness._plugins.specs import resolve_decoder

QUESTION = "Tom has 10 shells. He gives away 8. Then he finds 8 more. How many are left?"
REGISTRY = Registry()
# Every decoder that suits `tiny`.
DECODERS = [name.replace("prophet", "prophet:phrase=The answer is") for name in REGISTRY.decoders if name != "edit"]


@functools.cache
def _ready(model, spec, length):
    decoding = resolve_decoder(REGISTRY, spec, model._engine.description)
    context = decoding.context(model._engine.description, length, model.device)
    return decoding, decoding.ready(context), context


def job(model, spec, prompt=QUESTION, length=64, **rules):
    decoding, loop, context = _ready(model, spec, length)
    return decoding.job(loop, context, model.info.encode(prompt), **rules)


def takes(model, spec):
    try:
        return bool(job(model, spec))
    except Unsuitable:
        return False


def loop_job(model, loop, length=16, prompt=QUESTION, **rules):
    if cache := REGISTRY.caches.get(rules.get("cache")):
        rules["cache_policy"] = cache.policy()
    return Job(model.info.encode(prompt), loop, length, **rules)


def decode(model, jobs, batch_size=1, share=False):
    """Generations and errors, in the order of the jobs."""
    return [
        outcome for _, outcome in sorted(model._engine.driver.decode(jobs, batch_size, share), key=lambda pair: pair[0])
    ]

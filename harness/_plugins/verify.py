"""The contract that every decoder must keep, checked on a few short decodes."""

from __future__ import annotations

import os
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api.errors import HarnessError, Unsuitable, describe
from .._api.policies import Loop
from .._engine.observer import Observer
from .._models.description import ModelDescription
from .decoders import Decoding
from .registry import Registry
from .specs import resolve_decoder

if TYPE_CHECKING:
    from .._engine.engine import Engine

_PROMPTS = 4
History = list[list[int]]  # The canvas after each step.


def verify(decoder: str, *, model: str = "tiny", plugins: Iterable[str | os.PathLike[str]] = ()) -> None:
    """Check a decoder SPEC's contract, and raise `HarnessError` naming each fault. Meant for an author's tests."""
    faults = [f"{check}: {fault}" for check, fault in run_checks(decoder, model, list(plugins)) if fault]
    if faults:
        raise HarnessError(f"{decoder} breaks the decoder contract. " + "; ".join(faults))


def run_checks(decoder: str, model: str, plugins: Sequence[Any]) -> Iterator[tuple[str, str | None]]:
    """Each check's name with its fault, if any."""
    from .._engine.engine import Engine

    registry = Registry(plugins)
    resolve_decoder(registry, decoder)
    loaded = Engine(ModelDescription(registry.model(model)), "cpu", "float32")
    decoding = resolve_decoder(registry, decoder, loaded.description)
    samples = registry.task(loaded.description.spec.tasks[0])[1].samples(None)[: 4 * _PROMPTS]
    by_length = sorted((loaded.description.encode(sample.prompt) for sample in samples), key=len)
    trial = _Trial(loaded, decoding, by_length[:: max(1, len(by_length) // _PROMPTS)])
    checks: dict[str, Callable[[], str | None]] = {
        "ends, leaves no mask and keeps the prompt": trial.ends,
        "repeats under a seed": trial.repeats,
        "keeps no state between samples": trial.forgets,
        "works with each cache": trial.caches,
        "gives the same tokens batched": trial.batches,
    }
    for name, check in checks.items():
        try:
            fault = check()
        except Unsuitable:
            raise
        except Exception as error:
            fault = describe(error)
        yield name, fault
        if fault and check in (trial.ends, trial.repeats):  # The later checks compare decodes, and would only echo it.
            return


class _Trial:
    def __init__(self, model: Engine, decoding: Decoding, prompts: list[list[int]]) -> None:
        self._engine, self._decoding, self._prompts = model, decoding, prompts
        self._context = decoding.context(model.description, model.description.spec.gen_length, model.device)

    def ends(self) -> None:
        self._alone = [self._decode([prompt])[0] for prompt in self._prompts]

    def repeats(self) -> str | None:
        first = self._prompts[:1]
        if all(self._decode([prompt]) == [alone] for prompt, alone in zip(self._prompts, self._alone, strict=True)):
            if self._decode(first, temperature=1.0) == self._decode(first, temperature=1.0):
                return None
            return "two decodes at a temperature differ under one seed"
        if self._under_global_seeds() == self._under_global_seeds():
            return "it uses a global random generator, or state in its class or module; draw from canvas.rng"
        return "two decodes differ: it uses an unseeded generator or the clock, or keeps state in its class or module"

    def forgets(self) -> str | None:
        if self._decode(self._prompts) != self._alone:
            return "a decode depends on the samples before it; make mutable state in start(), not in setup()"
        return None

    def caches(self) -> str | None:
        for cache in ("none", "prefix", "dual"):
            try:
                self._decode(self._prompts[:2], cache=cache)
            except Unsuitable:
                continue  # Refusing a cache at plan time, with the reason, is within the contract.
            except Exception as error:
                return f"with cache={cache}, {describe(error)}"
        return None

    def batches(self) -> str | None:
        batched = self._decode(self._prompts, batch_size=len(self._prompts) - 1 or 1)
        if [history[-1] for history in batched] != [history[-1] for history in self._alone]:
            return "sequences in one batch affect each other; keep state on self, and make it in start()"
        return None

    def _under_global_seeds(self) -> list[History]:
        import torch

        states = random.getstate(), np.random.get_state()
        try:
            with torch.random.fork_rng(devices=[]):
                random.seed(0)
                np.random.seed(0)
                torch.manual_seed(0)
                return self._decode(self._prompts[:2])
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])

    def _decode(self, prompts: list[list[int]], batch_size: int = 1, **changes: Any) -> list[History]:
        """The prompts on one newly set-up decoder."""
        decoding = replace(self._decoding, options={**self._decoding.options, **changes})
        context = replace(self._context, options=decoding.options)
        loop: Loop = Observer(decoding.ready(context))
        jobs = [decoding.job(loop, context, prompt, extra=[]) for prompt in prompts]
        for index, outcome in self._engine.driver.decode(jobs, batch_size):
            if isinstance(outcome, Exception):
                raise outcome
            jobs[index].extra.append(outcome.tokens)
        return [job.extra for job in jobs]

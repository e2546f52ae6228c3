"""One loaded model that decodes units of work, in this process or in a Ray actor."""

import gc
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from .._api.errors import describe, format_traceback
from .._api.generation import Generation
from .._api.policies import Context, Loop
from .._engine.engine import Engine
from .._engine.job import Job
from .._models.description import ModelDescription, Prompt
from .._models.devices import release_memory, threads_for
from .._plugins.decoders import Decoding
from .environment import environment, environment_key


@dataclass(frozen=True)
class Program:
    """A decoder at a length, set up once for each `key` on each worker. A trainer brings a `loop` of its own."""

    key: str
    decoding: Decoding
    gen_length: int
    stop: str = "canvas"
    stop_strings: Sequence[str] = ()
    seed: int = 0
    loop: Loop | None = None


@dataclass(frozen=True)
class Order:
    tag: Any
    program: Program
    prompt: Prompt
    extra: Any = None


@dataclass(frozen=True)
class Unit:
    """Orders that stay on one worker. A `timed` unit is warmed up, and never batches two programs together.

    In any other, the programs of one prompt share their equal forwards.
    """

    orders: list[Order]
    batch_size: int
    timed: bool


@dataclass(frozen=True)
class Result:
    """`outcome` is a generation, or the reason why there is none."""

    tag: Any
    outcome: Generation | str
    environment: dict[str, Any]
    traceback: str = ""


class Pool(Protocol):
    def run(self, units: Iterable[Unit]) -> Iterator[Result]: ...

    def close(self) -> None: ...


class Worker:
    def __init__(self, info: ModelDescription, device: str | None, dtype: str) -> None:
        self._engine = Engine(info, device, dtype)
        self._ready: dict[str, tuple[Loop, Context] | BaseException] = {}
        self._warm: set[str] = set()
        self._place = environment(self._engine.devices, self._engine.dtype)
        # A full collection over torch's and transformers' objects takes longer than a small decode.
        gc.collect()
        gc.freeze()

    def run(self, units: Iterable[Unit]) -> Iterator[Result]:
        for unit in units:
            by_program = (list(orders) for _, orders in itertools.groupby(unit.orders, lambda order: order.program.key))
            for orders in by_program if unit.timed else [unit.orders]:
                yield from self._decode(orders, unit)

    def close(self) -> None:
        del self._engine, self._ready
        gc.unfreeze()
        gc.collect()
        release_memory()

    def _decode(self, orders: list[Order], unit: Unit) -> Iterator[Result]:
        driver = self._engine.driver
        tags, jobs = [], []
        prompts: dict[str, list[int]] = {}
        for order in orders:
            if isinstance(job := self._job(order, prompts), BaseException):
                yield _result(order.tag, job, {})
            else:
                tags.append(order.tag)
                jobs.append(job)
        share = not unit.timed and len({order.program.key for order in orders}) > 1
        if share:  # Those that can share a forward must stand together.
            turn = {tuple(ids): number for number, ids in enumerate(prompts.values())}
            order_of = sorted(range(len(jobs)), key=lambda at: (turn[tuple(jobs[at].prompt)], jobs[at].cache != "none"))
            tags, jobs = [tags[at] for at in order_of], [jobs[at] for at in order_of]
        # This depends on the samples alone, so every decoder gets the same threads.
        positions = sum(len(job.prompt) + job.gen_length for job in jobs[: unit.batch_size])
        with threads_for(positions * self._engine.parameters, self._engine.devices[0]):
            if jobs and unit.timed and orders[0].program.key not in self._warm:
                self._warm.add(orders[0].program.key)
                driver.warm_up(jobs[0])
            for index, outcome in driver.decode(jobs, unit.batch_size, share):
                key = environment_key(self._place, min(unit.batch_size, driver.batch_limit))
                yield _result(tags[index], outcome, {"key": key, **self._place})

    def _job(self, order: Order, prompts: dict[str, list[int]]) -> Job | BaseException:
        """`prompts` are those that the unit has encoded so far."""
        program, info = order.program, self._engine.description
        if program.key not in self._ready:
            context = program.decoding.context(info, program.gen_length, self._engine.device)
            try:
                if program.loop:
                    program.loop.setup(context)
                self._ready[program.key] = program.loop or program.decoding.ready(context), context
            except (Exception, SystemExit) as error:
                self._ready[program.key] = error
        ready = self._ready[program.key]
        if isinstance(ready, BaseException):
            return ready
        rules: dict[str, Any] = {"stop": program.stop, "stop_strings": program.stop_strings, "seed": program.seed}
        if (text := repr(order.prompt)) not in prompts:
            prompts[text] = info.encode(order.prompt)
        return program.decoding.job(*ready, prompts[text], extra=order.extra, **rules)


def _result(tag: Any, outcome: Generation | BaseException, place: dict[str, Any]) -> Result:
    if isinstance(outcome, BaseException):
        return Result(tag, describe(outcome), place, format_traceback(outcome))
    return Result(tag, outcome, place)

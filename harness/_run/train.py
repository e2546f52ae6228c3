"""Calls a decoder's `train` hook, with the model's forwards served by a pool."""

import itertools
import sys
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._api.errors import HarnessError, describe
from .._api.generation import Generation
from .._api.policies import Context, Loop
from .._api.training import Training
from .._models.devices import choose_devices
from .._plugins.decoders import Decoding, Shared
from .._plugins.registry import Registry
from .pool import LazyPool
from .request import Placement
from .worker import Order, Program, Unit

TRAINING_BATCH = 8


def training_device(placement: Placement) -> str:
    """Where routers are fitted: in this process, which may have no GPU when the workers are a cluster's."""
    return "cpu" if placement.ray else str(choose_devices(placement.device)[0])


def train(
    decoding: Decoding,
    context: Context,
    pool: LazyPool,
    registry: Registry,
    *,
    batch_size: int,
    tasks: Sequence[str] = (),
    **choices: Any,
) -> None:
    """`choices` are the user's fields of `Training`. `tasks` are held out, besides the model's own."""
    plain = replace(decoding, options={**decoding.options, **vars(Shared())})

    def run(loop: Loop, items: Iterable[tuple[str | list[int], Any]]) -> Iterator[tuple[int, Generation]]:
        program = Program(uuid.uuid4().hex, plain, context.gen_length, seed=choices.get("seed", 0), loop=loop)
        orders = (Order(index, program, prompt, extra) for index, (prompt, extra) in enumerate(items))
        chunks = iter(lambda: list(itertools.islice(orders, 8 * batch_size)), [])
        for result in pool.run(Unit(chunk, batch_size, timed=False) for chunk in chunks):
            if isinstance(result.outcome, str):
                raise HarnessError(f"training {decoding.label} failed on prompt {result.tag}: {result.outcome}")
            yield result.tag, result.outcome

    def test_prompts() -> list[str]:
        return _test_prompts(registry, [*context.model.spec.tasks, *tasks], choices.get("data_dir"))

    decoding.checked(context).train(context, Training(run, test_prompts, _log, dtype=pool.dtype, **choices))


def _log(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _test_prompts(registry: Registry, tasks: Sequence[str], data_dir: Path | None) -> list[str]:
    prompts = []
    for name in dict.fromkeys(tasks):
        try:
            prompts += [sample.prompt for sample in registry.task(name)[1].samples(data_dir)]
        except Exception as error:
            _log(f"warning: training prompts are not checked against {name}: {describe(error)}")
    return prompts

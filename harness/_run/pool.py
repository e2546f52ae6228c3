"""Workers for one model, started only if there is something to decode."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Self

from .._models.description import ModelDescription
from .._plugins.registry import Registry
from .request import Placement
from .worker import Pool, Result, Unit, Worker


class LazyPool:
    def __init__(self, info: ModelDescription, dtype: str, placement: Placement, registry: Registry) -> None:
        self.dtype = dtype
        self._arguments = info, dtype, placement, registry
        self._pool: Pool | None = None

    def start(self) -> Pool:
        info, dtype, placement, registry = self._arguments
        if self._pool is None and placement.distributed:
            from .cluster import RayPool

            self._pool = RayPool(info, dtype, placement, registry.files)
        elif self._pool is None:
            self._pool = Worker(info, placement.device, dtype)
        return self._pool

    def run(self, units: Iterable[Unit]) -> Iterator[Result]:
        for first in (units := iter(units)):
            yield from self.start().run(itertools.chain([first], units))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()

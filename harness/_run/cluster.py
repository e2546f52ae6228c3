"""Workers as Ray actors, one for each device, on this machine or in a running cluster."""

import os
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from .._api.errors import HarnessError, UsageError, describe
from .._api.model import ModelSpec
from .._files.digest import digest, file_digest
from .._models.description import ModelDescription
from .._models.devices import choose_devices
from .._plugins.registry import Registry
from .request import Placement
from .worker import Result, Unit, Worker

# An order that was under way at this many deaths is taken for their cause.
_DEATHS = 3


def _identity(model: ModelDescription, plugins: Sequence[Path]) -> str:
    return digest(model.fingerprint, [file_digest(path) for path in plugins])


class _Actor:
    """Errors come back as values, since Ray would wrap a raised one in its traceback."""

    def load(
        self, spec: ModelSpec, device: str, dtype: str, plugins: Sequence[Path], identity: str, threads: int
    ) -> Exception | None:
        try:
            torch.set_num_threads(max(1, threads))
            Registry(plugins)  # Makes the plugin files' classes known to pickle.
            info = ModelDescription(spec)
            if _identity(info, plugins) != identity:
                raise HarnessError(f"a worker's copy of {spec.name}, or of a plugin file, is not the one in the plan")
            self._worker = Worker(info, device, dtype)
        except (HarnessError, OSError) as error:
            return error
        return None

    def run(self, unit: Unit) -> Iterator[Result | Exception]:
        try:
            yield from self._worker.run([unit])
        except (HarnessError, OSError) as error:
            yield error


@dataclass
class _Assignment:
    """`held` results wait for the rest of their sample, so that all its decoders are timed on one worker."""

    unit: Unit
    deaths: int = 0
    held: list[Result] = field(default_factory=list)
    reported: set[Any] = field(default_factory=set)

    def accept(self, result: Result) -> list[Result]:
        if self.unit.timed and self.unit.batch_size == 1:
            self.held.append(result)
            return []
        self.reported.add(result.tag)
        return [result]

    def after_death(self) -> tuple[list[Result], "_Assignment"]:
        """The order to give up on, if any, and the work to do again."""
        orders = [order for order in self.unit.orders if order.tag not in self.reported]
        if self.deaths + 1 < _DEATHS or len(self.held) >= len(orders):
            return [], _Assignment(replace(self.unit, orders=orders), self.deaths + 1)
        culprit = orders.pop(len(self.held))
        failure = Result(culprit.tag, f"its worker died {_DEATHS} times", {})
        return [failure], _Assignment(replace(self.unit, orders=orders))


class RayPool:
    def __init__(self, model: ModelDescription, dtype: str, placement: Placement, plugins: Sequence[Path]) -> None:
        self._ray = ray = _import_ray(local=placement.ray is None)
        self._own_connection = not ray.is_initialized()
        self._idle: list[Any] = []
        self._loading: dict[Any, Any] = {}
        self._busy: dict[Any, tuple[Any, _Assignment]] = {}
        self._failed_loads = 0
        try:
            if self._own_connection:
                _connect(ray, placement)
            count, device, threads, gpus = _layout(ray, placement)
            self._arguments = model.spec, device, dtype, plugins, _identity(model, plugins), threads
            self._actor = ray.remote(num_cpus=threads, num_gpus=gpus)(_Actor)
            for _ in range(count):
                self._spawn()
        except BaseException:
            self.close()
            raise

    def run(self, units: Iterable[Unit]) -> Iterator[Result]:
        ray, new = self._ray, iter(units)
        again: deque[_Assignment] = deque()
        while True:
            if not again and (unit := next(new, None)):  # One ahead, to know whether work is left.
                again.append(_Assignment(unit))
            if again and self._idle:
                actor, work = self._idle.pop(), again.popleft()
                self._busy[actor.run.remote(work.unit)] = actor, work
                continue
            if not again and not self._busy:
                return
            [ready], _ = ray.wait([*self._loading, *self._busy], num_returns=1)
            if ready in self._loading:
                self._loaded(ready)
                continue
            actor, work = self._busy[ready]
            try:
                result = ray.get(next(ready))
            except StopIteration:
                del self._busy[ready]
                self._idle.append(actor)
                yield from work.held
            except ray.exceptions.RayTaskError as error:
                raise HarnessError(f"a worker failed: {describe(error.cause)}") from None
            except ray.exceptions.RayError:
                print("warning: a worker died; starting another, and running its samples again", file=sys.stderr)
                del self._busy[ready]
                ray.kill(actor)
                self._spawn()
                failures, rest = work.after_death()
                again.appendleft(rest)
                yield from failures
            else:
                if isinstance(result, Exception):
                    raise result
                yield from work.accept(result)

    def close(self) -> None:
        if self._own_connection:
            self._ray.shutdown()
            return
        for actor in [*self._idle, *self._loading.values(), *(actor for actor, _ in self._busy.values())]:
            self._ray.kill(actor)

    def _spawn(self) -> None:
        actor = self._actor.remote()
        self._loading[actor.load.remote(*self._arguments)] = actor

    def _loaded(self, reference: Any) -> None:
        actor = self._loading.pop(reference)
        try:
            error = self._ray.get(reference)
        except self._ray.exceptions.RayError as death:
            self._failed_loads += 1
            if self._failed_loads >= _DEATHS:
                cause = describe(getattr(death, "cause", None) or death)
                raise HarnessError(f"workers keep dying while they load the model: {cause}") from None
            self._spawn()
            return
        if error:
            raise error
        self._failed_loads = 0
        self._idle.append(actor)


def _import_ray(local: bool) -> Any:
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    if local:  # Despite its name, this keeps Ray on loopback on every system. It is read at import.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    try:
        import ray
    except ImportError:
        raise UsageError("--workers and --ray need Ray: install the harness with its [ray] extra") from None
    return ray


def _connect(ray: Any, placement: Placement) -> None:
    if placement.ray:
        try:
            ray.init(placement.ray, logging_level="ERROR")
        except Exception as error:
            raise UsageError(f"cannot reach a Ray cluster at {placement.ray}: {describe(error)}") from None
        return
    cores = max(torch.get_num_threads(), placement.workers or 1)
    # Without a dashboard, Ray's API server only runs the usage module, and that one queries cloud metadata
    # addresses even when statistics are off. Ray has no setting to leave it out.
    with mock.patch("ray._private.node.Node.start_api_server"):
        ray.init("local", num_cpus=cores, include_dashboard=False, object_store_memory=2**29, logging_level="ERROR")


def _layout(ray: Any, placement: Placement) -> tuple[int, str, int, int]:
    """How many workers, and each one's device, threads and GPUs. A worker numbers its own GPUs from 0."""
    resources = ray.cluster_resources()
    cpus, gpus = int(resources.get("CPU", 0)), int(resources.get("GPU", 0))
    parts = (placement.device or ("cuda" if placement.ray else choose_devices(None)[0].type)).split("+")
    if parts[0].startswith("cuda"):
        count = placement.workers or max(1, gpus // len(parts))
        if count * len(parts) > gpus:
            raise UsageError(f"{count} workers need {count * len(parts)} GPUs, and Ray has {gpus}; or use --device cpu")
        return count, "+".join(f"cuda:{index}" for index in range(len(parts))), int(cpus >= count), len(parts)
    if parts[0] != "cpu":
        raise UsageError(f"workers run on cuda or cpu; they cannot share {parts[0]} and keep their timings apart")
    nodes = [int(node["Resources"]["CPU"]) for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
    count = placement.workers or len(nodes)
    if not 0 < count <= cpus:
        raise UsageError(f"{count} workers need as many cores, and Ray has {cpus}")
    return count, "cpu", max(1, min(nodes) // -(-count // len(nodes))), 0

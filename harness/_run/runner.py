"""Carrying out a plan: for each model, train what is missing, decode what is missing, then score."""

import sys
import time
import uuid

from tqdm import tqdm

from .._api.errors import HarnessError, describe
from .._api.generation import Generation
from .._models.devices import choose_devices, require_memory
from .._scoring.judge import score_run
from .._store.folder import Json, Store, read_log
from .manifest import save_plan, save_samples
from .plan import ModelPlan, Plan, PlannedGroup
from .pool import LazyPool
from .schedule import Schedule, Stored
from .train import TRAINING_BATCH, train, training_device


class Runner:
    def __init__(self, plan: Plan, store: Store, stored: dict[str, Stored]) -> None:
        self._plan, self._request, self._store, self._stored = plan, plan.request, store, stored
        self._id = uuid.uuid4().hex[:12]
        self._environments = {entry["key"] for entry in read_log(store.folder, "environments")}

    def run(self) -> int:
        """Returns the number of scorer errors."""
        for model in self._plan.models:
            self._check_memory(model)
        save_samples(self._store, self._plan)
        save_plan(self._store, self._plan)
        errors = 0
        for model in self._plan.models:
            with LazyPool(model.info, model.dtype, self._request.placement, self._plan.registry) as pool:
                self._train(model, pool)
                self._decode(model, pool)
            # Only now, with no timer running, may scoring have the cores.
            errors += score_run(self._store, {group.id: group.task for group in model.groups if group.items})
        return errors

    def _left(self, model: ModelPlan) -> int:
        schedules = [(group, Schedule(group, self._stored)) for group in model.groups]
        return sum(schedule.left(row) for group, schedule in schedules for row in group.rows)

    def _check_memory(self, model: ModelPlan) -> None:
        """So that the last model's lack of memory is not found hours in."""
        placement, sizes = self._request.placement, model.info.architecture
        if sizes and not placement.ray and self._left(model):
            devices = choose_devices(placement.device)
            copies = placement.workers or 1 if devices[0].type == "cpu" else 1
            require_memory(model.info.name, sizes.parameters() * copies, model.dtype, devices)

    def _train(self, model: ModelPlan, pool: LazyPool) -> None:
        request = self._request
        waiting = [(group, row) for group in model.groups for row in group.rows if row.missing]
        device = training_device(request.placement)
        failures: dict[object, str] = {}
        for group, row in waiting:
            if row.status != "planned" or not row.decoding:
                continue
            context = row.decoding.context(model.info, group.gen_length, device)
            row.inspect(context)  # An earlier row may have trained the same files.
            paths = [asset.path for asset in row.missing]
            if paths and not failures.keys() & paths:
                pool.start()  # A model that cannot load is no fault of this decoder's.
                print(f"training {row.label} for {model.info.name} at length {group.gen_length}", file=sys.stderr)
                try:
                    train(
                        row.decoding,
                        context,
                        pool,
                        self._plan.registry,
                        batch_size=max(request.batch_size, TRAINING_BATCH),
                        tasks=request.tasks,
                        scale=request.train_scale,
                        data_dir=request.data_dir,
                    )
                    reason = "its train hook did not write the file"
                except Exception as error:
                    if isinstance(error, OSError) and error.errno == 28:
                        raise HarnessError(f"the disk is full while training {row.label}: {error}") from None
                    reason = describe(error)
                row.inspect(context)
                failures |= {asset.path: reason for asset in row.missing[:1]}
            if row.missing:
                row.fail(f"training failed: {next(failures[path] for path in paths if path in failures)}")
        if waiting:
            save_plan(self._store, self._plan)

    def _decode(self, model: ModelPlan, pool: LazyPool) -> None:
        if not (total := self._left(model)):
            return
        pool.start()
        interval = 0.5 if sys.stderr.isatty() else 30
        with tqdm(total=total, desc=model.info.name, unit="decode", mininterval=interval, smoothing=0.02) as progress:
            for group in model.groups:
                progress.set_postfix_str(group.label, refresh=False)
                keys = [group.key(row) for row in group.rows]
                for result in pool.run(Schedule(group, self._stored).units()):
                    number, index, batch = result.tag
                    if isinstance(result.outcome, str):
                        self._fail(group, number, f"sample {group.items[index].sample.id}: {result.outcome}")
                    else:
                        item = group.items[index]
                        where = {"row": keys[number], "prompt": item.prompt, "id": item.sample.id, "batch": batch}
                        self._record(where, result.outcome, result.environment)
                    progress.update()

    def _fail(self, group: PlannedGroup, number: int, reason: str) -> None:
        row = group.rows[number]
        if row.status != "failed":
            row.fail(reason)
            tqdm.write(f"{row.label} failed on {group.model.name}, {group.label}, {reason}", file=sys.stderr)
            save_plan(self._store, self._plan)

    def _record(self, where: Json, generation: Generation, environment: Json) -> None:
        if environment["key"] not in self._environments:
            self._environments.add(environment["key"])
            self._store.append("environments", environment)
        figures = {name: value for name, value in vars(generation).items() if name not in ("tokens", "result")}
        origin = {"env": environment["key"], "run": self._id, "time": time.time()}
        self._store.append("records", where | origin | figures | {"tokens": generation.tokens})

"""`harness score DIR`: a run folder, graded again by the tasks as they are today."""

import functools
import re
from contextlib import ExitStack
from pathlib import Path

from .._api.errors import HarnessError, UsageError
from .._api.task import Task
from .._models.description import ModelDescription
from .._plugins.registry import Registry
from .._store.folder import Json, Store, read_manifest
from .cutting import recut_run
from .judge import prove_scorer, score_run, scorer_digest, stored_samples


def score_folder(
    folder: Path, registry: Registry, only: str | None, require_sandbox: bool
) -> tuple[list[tuple[str, str]], int]:
    """Returns the group and decoder of each row that was scored, and the number of scorer errors."""
    read_manifest(folder)  # Before a lock file is made in what may be any folder.
    with ExitStack() as stack:
        store = stack.enter_context(Store(folder))
        # A shard that is still running has a timer going.
        for lock in folder.glob(".lock.shard-*"):
            if shard := re.fullmatch(r"\.lock\.shard-(\d+)-of-(\d+)", lock.name):
                stack.enter_context(Store(folder, (int(shard[1]), int(shard[2]))))
        tasks = _tasks_of(store, registry, only, require_sandbox)
        digests = {name: scorer_digest(task) for name, task in tasks.items()}

        def adopt(manifest: Json) -> None:
            for name, scorer in digests.items():
                manifest["groups"][name]["scorer"] = scorer

        manifest = store.update(adopt)
        groups, model = manifest["groups"], functools.cache(functools.partial(_model, registry))
        recut_run(store, tasks, lambda name: model(groups[name]["model"], groups[name]["source"]))
        errors = score_run(store, tasks, again=True)
    return [(row["group"], row["decoder"]) for row in manifest["rows"] if row["group"] in tasks], errors


def _model(registry: Registry, name: str, source: str) -> ModelDescription:
    """Only its config and tokenizer are read. A registered name also finds `tiny` in another installation."""
    known = registry.models.get(name.partition(":")[0])
    if known and known.source == source:
        return ModelDescription(known)
    try:
        return ModelDescription(registry.model(source))
    except HarnessError:
        if known is None:
            raise
        return ModelDescription(known)


def _tasks_of(store: Store, registry: Registry, only: str | None, require_sandbox: bool) -> dict[str, Task]:
    """The proved task of each group."""
    groups = {name: group for name, group in read_manifest(store.folder)["groups"].items() if group["samples"]}
    built: dict[str, Task] = {}
    if only:
        label, task = registry.task(only)
        labels = ", ".join(dict.fromkeys(group["task"] for group in groups.values()))
        groups = {name: group for name, group in groups.items() if group["task"] == label}
        if not groups:
            raise UsageError(f"{store.folder} has no task {label}. It has: {labels}")
        built = {group["task_spec"]: task for group in groups.values()}
    if not groups:
        raise UsageError(f"{store.folder} has nothing to score")
    for spec, group in {group["task_spec"]: group for group in groups.values()}.items():
        try:
            built[spec] = built.get(spec) or registry.task(spec)[1]
        except UsageError as error:
            raise UsageError(f"{error}. Give the run's task {group['task']} with --plugin or --task") from None
        samples = stored_samples(store, (item["gold"] for item in group["samples"][:3]))
        prove_scorer(group["task"], built[spec], list(samples.values()), require_sandbox=require_sandbox)
    return {name: built[group["task_spec"]] for name, group in groups.items()}

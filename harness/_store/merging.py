"""From the groups and rows that commands planned to those of a report, which has each of them once."""

import itertools
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .._api.errors import UsageError, describe
from .folder import Json
from .stored import OWN_BACKEND, Entry, Scope, StoredGroup, StoredRow


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, struct.error) as error:
        fault = f"an entry has no {error}" if isinstance(error, KeyError) else describe(error)
        raise UsageError(f"{path} is damaged: {fault}") from None


def merge(manifests: Mapping[Path, Json]) -> list[StoredGroup]:
    """Groups that differ only in their limit or in what they timed become one, with the samples of the largest."""
    planned: dict[tuple[Path, str], StoredGroup] = {}
    for folder, manifest in manifests.items():
        with blaming(folder / "manifest.json"):
            planned |= {(folder, name): _group(name, entry, folder) for name, entry in manifest["groups"].items()}
    hosts: list[StoredGroup] = []
    homes: dict[tuple[Path, str], tuple[StoredGroup, Scope]] = {}
    for where, group in sorted(planned.items(), key=lambda item: (-len(item[1].samples), -item[1].time)):
        host = next((host for host in hosts if host.scorer == group.scorer and _contains(host, group)), group)
        if host is group:
            hosts.append(group)
        homes[where] = host, _join(host, group)
    for folder, manifest in manifests.items():
        with blaming(folder / "manifest.json"):
            for entry in manifest["rows"]:
                _add_row(entry, folder, *homes[folder, entry["group"]])
    groups = list(dict.fromkeys(homes[where][0] for where in planned))
    for group in groups:
        _keep_current(group)
    for old, new in itertools.permutations([group for group in groups if group.rows], 2):
        if old.model == new.model and old.folders & new.folders:
            _mark_changes(old, new)
    return [group for group in groups if group.rows]


def _group(name: str, entry: Json, folder: Path) -> StoredGroup:
    samples = [{field: str(sample[field]) for field in ("id", "prompt", "gold")} for sample in entry["samples"]]
    ids = None if entry["timed"] is None else set(entry["timed"])
    timed = np.array([ids is None or sample["id"] in ids for sample in samples], bool)
    if samples and not timed.any():
        raise ValueError(f"none of the samples of {entry['task']} is timed")
    return StoredGroup(
        model=str(entry["model"]),
        task=str(entry["task"]),
        source=str(entry["source"]),
        weights=str(entry["weights"]),
        backend=str(entry.get("backend") or OWN_BACKEND),
        reference=_text(entry, "reference"),
        task_version=entry["task_version"],
        scorer=str(entry["scorer"]),
        conditions=_text(entry, "conditions"),
        settings=dict(entry["settings"]),
        batch_size=int(entry["batch_size"]),
        samples=samples,
        scopes=[Scope(name, np.ones_like(timed), timed, float(entry.get("time") or 0))],
        folders={folder},
    )


def _text(entry: Json, name: str) -> str | None:
    return str(entry[name]) if entry.get(name) else None


def _contains(host: StoredGroup, group: StoredGroup) -> bool:
    """Whether `group` is `host` on some of its samples. Old folders do not record their `conditions`."""
    fields = "model", "task", "weights", "backend", "task_version", "settings", "batch_size"
    return (
        all(getattr(host, name) == getattr(group, name) for name in fields)
        and len({host.conditions, group.conditions} - {None}) < 2
        and _has_samples(host, group)
    )


def _has_samples(host: StoredGroup, group: StoredGroup) -> bool:
    places = host.places
    return all(each["prompt"] in places and host.samples[places[each["prompt"]]] == each for each in group.samples)


def _join(host: StoredGroup, group: StoredGroup) -> Scope:
    own = group.scopes[0]
    host.folders |= group.folders
    host.conditions = host.conditions or group.conditions
    if shared := next((scope for scope in host.scopes if scope.id == own.id), None):  # By shards in several folders.
        shared.time = max(shared.time, own.time)
        return shared
    scope = Scope(own.id, np.zeros(len(host.samples), bool), np.zeros(len(host.samples), bool), own.time)
    places = [host.places[sample["prompt"]] for sample in group.samples]
    scope.samples[places], scope.timed[places] = True, own.timed
    host.scopes.append(scope)
    return scope


def _add_row(entry: Json, folder: Path, group: StoredGroup, scope: Scope) -> None:
    decoder, key = str(entry["decoder"]), _text(entry, "key")
    if entry["status"] not in ("planned", "skipped", "failed"):
        raise ValueError(f"unknown status {entry['status']!r}")
    row = next((row for row in group.rows if (row.decoder, row.key) == (decoder, key)), None)
    if row is None:
        row = StoredRow(group, decoder, str(entry["name"]), dict(entry["options"]), key, decoder)
        group.rows.append(row)
    row.knob, row.series = row.knob or _text(entry, "knob"), row.series or _text(entry, "series")
    row.identity = row.identity or _text(entry, "identity")
    row.notes += [str(note) for note in entry.get("notes") or () if note not in row.notes]
    reason = _text(entry, "reason") or "no reason given"
    row.entries.append(Entry(scope, entry["status"], reason, float(entry.get("time") or 0), bool(key)))
    row.folders.add(folder)


def _keep_current(group: StoredGroup) -> None:
    """In one folder, a SPEC's latest code replaces its earlier code. In different folders, both stay as rows."""
    by_spec: dict[str, list[StoredRow]] = defaultdict(list)
    for row in group.rows:
        by_spec[row.decoder].append(row)
    group.rows = []
    for rows in by_spec.values():
        keyless = next((row for row in rows if not row.key), None)
        keyed = [row for row in rows if row.key]
        current = [row for row in keyed if not any(_follows(other, row) for other in keyed)]
        if keyless:
            latest = max(keyless.entries, key=lambda entry: entry.time)
            for row in [row for row in current if _follows(keyless, row)]:
                if latest.status == "failed":
                    current.remove(row)
                    keyless.entries = [latest]
                else:  # Its routers are gone, or it no longer suits the model.
                    row.entries.append(latest)
                    row.outdated = "a later run could not use this decoder"
        for row in current:
            if len(current) > 1:
                row.label = f"{row.decoder} #{str(row.key)[:6]}"
        group.rows += current or [keyless] if keyless else current


def _follows(new: StoredRow, old: StoredRow) -> bool:
    return new.time > old.time and bool(new.folders & old.folders)


def _mark_changes(old: StoredGroup, new: StoredGroup) -> None:
    """Say on the rows of `old` what `new`, of the same model and folder, shows to have changed since."""
    if new.time > old.time and (change := _change(old, new)):
        for row in old.rows:
            row.outdated = f"{change} changed since"
    # Routers are trained for a length, so at another length a decoder's identity differs anyway.
    if old.weights == new.weights and old.settings.get("gen_length") == new.settings.get("gen_length"):
        later = {row.decoder: row for row in new.rows if row.identity}
        for row in old.rows:
            if (
                (other := later.get(row.decoder))
                and row.identity not in (None, other.identity)
                and _follows(other, row)
            ):
                row.outdated = "the decoder or its routers changed since"
    if new.time > old.time and old.scorer != new.scorer and new.task == old.task:
        again = {row.decoder for row in new.rows if row.key} if _contains(new, old) else set()
        old.rows = [row for row in old.rows if row.decoder not in again]
        _note(old.rows, "Scored under earlier rules; 'harness score DIR' grades it again.")


def _note(rows: Sequence[StoredRow], note: str) -> None:
    for row in rows:
        if note not in row.notes:
            row.notes.append(note)


def _change(old: StoredGroup, new: StoredGroup) -> str | None:
    if old.backend != new.backend:
        return None
    if old.weights != new.weights:
        return "the model's weights"
    if old.task != new.task or not new.samples:
        return None
    golds = {sample["id"]: sample["gold"] for sample in new.samples}
    reworded = any(golds.get(sample["id"], sample["gold"]) != sample["gold"] for sample in old.samples)
    if old.task_version != new.task_version or reworded:
        return "the task"
    if old.settings != new.settings:
        return None
    if not (_has_samples(old, new) or _has_samples(new, old)):
        return "the task's samples"
    return "the chat template or the stop strings" if len({old.conditions, new.conditions} - {None}) > 1 else None

"""Run folders, read into one array for each row. docs/runs.md describes the files."""

import itertools
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .._api.errors import UsageError, describe
from .._api.task import Verdict
from .._files.digest import digest
from .folder import Json, read_log, read_manifest, score_key

Mask = NDArray[np.bool_]
Status = Literal["ok", "skipped", "failed", "incomplete", "unscored", "scorer_error"]

_MEASURES = (
    "time",
    "answer_tokens",
    "finished",
    "forwards",
    "positions",
    "seconds",
    "answer_forwards",
    "answer_seconds",
    "block_seconds",
    "commit_seconds",
)
# `env` and `run` are numbered from 1, so an `env` of 0 is a sample with no record. `response` is the score's key.
_RECORD = np.dtype([*((name, "f8") for name in _MEASURES), ("env", "i4"), ("run", "i4"), ("response", "S20")])
_measures = itemgetter(*_MEASURES)
_VERDICTS = {verdict.value: verdict.value for verdict in Verdict}  # So that all scores share five strings.


@dataclass(eq=False)
class StoredGroup:
    """A model, a task and the settings under which its rows can be compared."""

    id: str
    model: str
    task: str
    source: str
    weights: str
    task_version: int | str
    scorer: str
    settings: Json
    batch_size: int
    timed_ids: set[str] | None
    samples: list[Json]
    rows: list["StoredRow"] = field(default_factory=list)

    @cached_property
    def timed(self) -> Mask:
        return np.array([self.timed_ids is None or sample["id"] in self.timed_ids for sample in self.samples], bool)

    @cached_property
    def places(self) -> dict[str, int]:
        return {sample["prompt"]: place for place, sample in enumerate(self.samples)}


@dataclass(eq=False)
class StoredRow:
    """A decoder in a group. `records`, `scores` and `texts` follow the order of the group's samples."""

    group: StoredGroup = field(repr=False)
    decoder: str
    name: str
    options: Json
    key: str | None
    label: str  # The SPEC, and the start of the key if another row has the same SPEC.
    knob: str | None = None
    series: str | None = None
    notes: list[str] = field(default_factory=list)
    plans: list[tuple[str, str]] = field(default_factory=list)  # Its status and reason in each of `folders`.
    folders: set[Path] = field(default_factory=set)
    environments: set[int] = field(default_factory=set)  # Of all its records, also those that later ones replaced.
    records: NDArray[np.void] = field(init=False, repr=False)
    scores: list[Json | None] = field(init=False, repr=False)
    texts: dict[int, str] = field(default_factory=dict, repr=False)

    @cached_property
    def present(self) -> Mask:
        return self.records["env"] > 0

    @cached_property
    def verdicts(self) -> NDArray[np.str_]:
        return np.array([score["verdict"] if score else "" for score in self.scores], str)

    @cached_property
    def correct(self) -> Mask:
        return self.verdicts == Verdict.CORRECT.value

    @cached_property
    def status(self) -> Status:
        planned = {status for status, _ in self.plans}
        if "planned" not in planned or not self.present.all() or not self.present.size:
            return "failed" if "failed" in planned else "incomplete" if "planned" in planned else "skipped"
        if (self.verdicts == Verdict.ERROR.value).any():
            return "scorer_error"
        return "unscored" if (self.verdicts == "").any() else "ok"

    @property
    def decoded(self) -> bool:
        """Whether its time and forwards stand, even if its accuracy does not."""
        return self.status in ("ok", "unscored", "scorer_error")

    @property
    def reason(self) -> str | None:
        """Why the status is not `ok`."""
        total = len(self.scores)
        if self.status == "incomplete":
            return f"{self.present.sum()} of {total} samples are decoded; run again to resume, or add the other shards"
        if self.status == "unscored":
            return f"{(self.verdicts == '').sum()} of {total} samples have no score; 'harness score DIR' grades them"
        if self.status == "scorer_error":
            errors = [score for score in self.scores if score and score["verdict"] == Verdict.ERROR]
            return f"the scorer failed on {len(errors)} of {total} samples: {errors[0].get('reason') or 'no reason'}"
        return next((reason for status, reason in self.plans if status == self.status), None)


@dataclass
class Runs:
    folders: list[Path]
    groups: list[StoredGroup]
    environments: dict[int, Json]  # By the number that records carry.


def load(folders: Sequence[Path], texts: bool = False) -> Runs:
    """Read and merge run folders. The answers' text, which is most of their size, is kept only on request."""
    folders = list({folder.resolve(): folder for folder in folders}.values())
    merged: dict[str, StoredGroup] = {}
    for folder in folders:
        manifest = read_manifest(folder)
        with _blaming(folder / "manifest.json"):
            _merge(manifest, folder, merged)
    groups = [group for group in merged.values() if group.rows]
    by_key: dict[str | None, list[StoredRow]] = defaultdict(list)
    for group in groups:
        _tell_apart(group)
        for row in group.rows:
            row.records = np.zeros(len(group.samples), _RECORD)
            by_key[row.key].append(row)

    numbers: dict[str, int] = defaultdict(itertools.count(1).__next__)
    scores: dict[bytes, Json] = {}
    environments = {}
    for folder in folders:
        with _blaming(folder / "records.jsonl"):
            _read_records(folder, by_key, numbers, texts)
        with _blaming(folder / "scores.jsonl"):
            scores.update((score["key"].encode(), _checked(score)) for score in read_log(folder, "scores"))
        with _blaming(folder / "environments.jsonl"):
            environments.update({numbers[entry["key"]]: entry for entry in read_log(folder, "environments")})
    for row in itertools.chain.from_iterable(by_key.values()):
        row.scores = [scores.get(key) for key in row.records["response"].tolist()]
    for key, number in numbers.items():
        environments.setdefault(number, {"key": key})
    return Runs(folders, groups, environments)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        fault = f"an entry has no {error}" if isinstance(error, KeyError) else describe(error)
        raise UsageError(f"{path} is damaged: {fault}") from None


def _merge(manifest: Json, folder: Path, merged: dict[str, StoredGroup]) -> None:
    own = {}
    for group_id, entry in manifest["groups"].items():
        group = StoredGroup(
            group_id,
            str(entry["model"]),
            str(entry["task"]),
            str(entry["source"]),
            str(entry["weights"]),
            entry["task_version"],
            entry["scorer"],
            dict(entry["settings"]),
            int(entry["batch_size"]),
            None if entry["timed"] is None else set(entry["timed"]),
            [{name: str(sample[name]) for name in ("id", "prompt", "gold")} for sample in entry["samples"]],
        )
        if group.samples and not group.timed.any():
            raise ValueError(f"none of the samples of {group.task} is timed")
        # Verdicts from another scorer, or against other references, do not belong in one row.
        identity = digest(group_id, group.scorer, [sample["gold"] for sample in group.samples])
        own[group_id] = merged.setdefault(identity, group)
    for entry in manifest["rows"]:
        group, decoder = own[entry["group"]], str(entry["decoder"])
        key, knob, series = (str(entry[name]) if entry.get(name) else None for name in ("key", "knob", "series"))
        row = next((row for row in group.rows if (row.decoder, row.key) == (decoder, key)), None)
        if row is None:
            row = StoredRow(group, decoder, str(entry["name"]), dict(entry["options"]), key, decoder)
            group.rows.append(row)
        if entry["status"] not in ("planned", "skipped", "failed"):
            raise ValueError(f"unknown status {entry['status']!r}")
        row.knob, row.series = row.knob or knob, row.series or series
        row.notes += [str(note) for note in entry.get("notes") or () if note not in row.notes]
        row.plans.append((entry["status"], str(entry.get("reason") or "no reason given")))
        row.folders.add(folder)


def _tell_apart(group: StoredGroup) -> None:
    """One SPEC can stand for different code or routers in different folders. Those stay separate rows."""
    keyed = [row.decoder for row in group.rows if row.key]
    group.rows = [row for row in group.rows if row.key or row.decoder not in keyed]
    for row in group.rows:
        if row.key and keyed.count(row.decoder) > 1:
            row.label = f"{row.decoder} #{row.key[:6]}"


def _read_records(
    folder: Path, by_key: dict[str | None, list[StoredRow]], numbers: dict[str, int], texts: bool
) -> None:
    for record in read_log(folder, "records", tokens=False):
        for row in by_key.get(record["row"], ()):
            group = row.group
            place = group.places.get(record["prompt"])
            if place is None or (record["batch"] != group.batch_size and group.timed[place]):
                continue
            measures = _measures(record)
            if not (min(measures) >= 0 and sum(measures) < np.inf):
                raise ValueError(f"sample {record['id']} has a negative or infinite figure")
            row.environments.add(env := numbers[record["env"]])
            if record["time"] >= row.records["time"][place]:
                response = score_key(group.scorer, group.samples[place]["gold"], record["text"])
                row.records[place] = (*measures, env, numbers[record["run"]], response)
                if texts:
                    row.texts[place] = record["text"]


def _checked(score: Json) -> Json:
    if (verdict := _VERDICTS.get(score["verdict"])) is None:
        raise ValueError(f"unknown verdict {score['verdict']!r}")
    metrics = {sys.intern(name): float(value) for name, value in (score.get("metrics") or {}).items()}
    return {"verdict": verdict, "extracted": score.get("extracted"), "reason": score.get("reason"), "metrics": metrics}

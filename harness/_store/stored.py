"""What run folders hold, in memory: groups of rows, and the samples that each row's figures are over."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .._api.task import Verdict
from .folder import Json

Mask = NDArray[np.bool_]
Status = Literal["ok", "skipped", "failed", "incomplete", "unscored", "scorer_error"]

OWN_BACKEND = "harness"


@dataclass(eq=False)
class Scope:
    """The samples that one command asked for, and those that it timed, as masks over its group's samples."""

    id: str
    samples: Mask
    timed: Mask
    time: float


@dataclass
class Entry:
    """A row as one command planned it. It is not `keyed` if the decoder was unusable or waited for a router."""

    scope: Scope
    status: str
    reason: str
    time: float
    keyed: bool


@dataclass(eq=False)
class StoredGroup:
    """A model, a task and the settings under which its rows can be compared, whatever their limits."""

    model: str
    task: str
    source: str
    weights: str
    backend: str
    reference: str | None
    task_version: int | str
    scorer: str
    conditions: str | None
    settings: Json
    batch_size: int
    samples: list[Json]
    scopes: list[Scope] = field(default_factory=list)
    folders: set[Path] = field(default_factory=set)
    rows: list["StoredRow"] = field(default_factory=list)

    @property
    def time(self) -> float:
        return max(scope.time for scope in self.scopes)

    @cached_property
    def places(self) -> dict[str, int]:
        return {sample["prompt"]: place for place, sample in enumerate(self.samples)}

    def settle(self) -> None:
        """Give each row its largest plan, and the samples that count."""
        for row in self.rows:
            row.take(row.largest_entry())
        cohorts: dict[object, list[StoredRow]] = defaultdict(list)
        for row in self.rows:
            cohorts[row.entry.scope, row.entry.time, frozenset(row.folders)].append(row)
        for cohort in cohorts.values():
            _level(cohort)
        for row in self.rows:
            row.fall_back()

    def within(self, scope: Scope) -> "StoredGroup":
        """The group as one command asked for it. Rows of other commands are there for the samples that they share."""
        kept = scope.samples
        own = Scope(scope.id, kept[kept], scope.timed[kept], scope.time)
        samples = [self.samples[place] for place in np.flatnonzero(kept)]
        flags = kept.tolist()
        part = dataclasses.replace(self, samples=samples, scopes=[own], rows=[])
        for row in self.rows:
            if entries := [dataclasses.replace(each, scope=own) for each in row.entries if each.scope is scope]:
                entries = [each for each in entries if each.keyed] or entries
            else:
                timed = own.timed & row.entry.scope.timed[kept]
                entries = [dataclasses.replace(row.entry, scope=dataclasses.replace(own, timed=timed))]
            cut = dataclasses.replace(row, group=part, entries=entries, texts={})
            cut.records, cut.scores = row.records[kept], list(itertools.compress(row.scores, flags))
            cut.verdicts = row.verdicts[kept]
            part.rows.append(cut)
        part.settle()
        return part


@dataclass(eq=False)
class StoredRow:
    """A decoder in a group. Its arrays and `texts` follow the order of the group's samples."""

    group: StoredGroup = field(repr=False)
    decoder: str
    name: str
    options: Json
    key: str | None
    label: str  # The SPEC, and the start of the key if another row has the same SPEC.
    identity: str | None = None
    knob: str | None = None
    series: str | None = None
    notes: list[str] = field(default_factory=list)
    outdated: str | None = None  # What a later run shows to have changed since this row was decoded.
    entries: list[Entry] = field(default_factory=list)
    folders: set[Path] = field(default_factory=set)
    environments: set[int] = field(default_factory=set)  # Of all its records, also those that later ones replaced.
    texts: dict[int, str] = field(default_factory=dict, repr=False)
    records: NDArray[np.void] = field(init=False, repr=False)
    scores: list[Json | None] = field(init=False, repr=False)

    entry: Entry = field(init=False, repr=False)  # The plan that it is shown under.
    status: Status = field(init=False)
    counted: Mask = field(init=False, repr=False)  # The samples that its figures are over.
    passed_over: Entry | None = field(init=False, default=None, repr=False)  # A larger plan that gave less.

    @cached_property
    def present(self) -> Mask:
        return self.records["env"] > 0

    @cached_property
    def verdicts(self) -> NDArray[np.str_]:
        return np.array([score["verdict"] if score else "" for score in self.scores], str)

    @cached_property
    def correct(self) -> Mask:
        return self.verdicts == Verdict.CORRECT.value

    @property
    def time(self) -> float:
        return max(entry.time for entry in self.entries)

    @property
    def is_reference(self) -> bool:
        """Whether it is a model's own `generate`, which has no baseline. Old folders say so only by its name."""
        return self.name in (self.group.reference, "autoregressive")

    @property
    def planned(self) -> int:
        return int(self.entry.scope.samples.sum())

    @property
    def n(self) -> int:
        return int(self.counted.sum())

    @property
    def partial(self) -> bool:
        return self.status in ("incomplete", "unscored") and self.n < self.planned

    @property
    def graded(self) -> bool:
        """Whether it has an accuracy. A scorer's error never counts as a wrong answer."""
        verdicts = self.verdicts[self.counted]
        return bool(verdicts.size) and not ((verdicts == "") | (verdicts == Verdict.ERROR.value)).any()

    @property
    def ran(self) -> Mask:
        """The counted samples, less those that were too long for the model and so cost nothing."""
        records = self.records
        return self.counted & (records["forwards"] + records["seconds"] + records["answer_tokens"] > 0)

    @property
    def timed(self) -> Mask:
        return self.ran & self.entry.scope.timed

    @property
    def reason(self) -> str | None:
        """Why the status is not `ok`."""
        done, total = self.decoded(self.entry), self.planned
        if errors := np.flatnonzero(done & (self.verdicts == Verdict.ERROR.value)).tolist():
            first = (self.scores[errors[0]] or {}).get("reason") or "no reason"
            fault = f"the scorer failed on {len(errors)} of {done.sum()} samples: {first}"
        if self.status == "incomplete":
            count = f"{self.n} of {total} samples count so far; run again to resume, or add the other shards"
            return f"{count}. Also, {fault}" if errors else count
        if self.status == "unscored":
            missing = (done & (self.verdicts == "")).sum()
            return f"{missing} of {total} samples have no score; 'harness score DIR' grades them"
        return fault if self.status == "scorer_error" else None if self.status == "ok" else self.entry.reason

    def decoded(self, entry: Entry) -> Mask:
        """The samples of a plan that have a record, at the right batch size if they are timed."""
        scope = entry.scope
        return self.present & scope.samples & (self.records["timed"] | ~scope.timed) & entry.keyed

    def finishes(self, entry: Entry) -> bool:
        return entry.status == "planned" and 0 < self.decoded(entry).sum() == entry.scope.samples.sum()

    def largest_entry(self) -> Entry:
        def rank(entry: Entry) -> tuple[object, ...]:
            size, timed = entry.scope.samples.sum(), entry.scope.timed.sum()
            return entry.keyed, size, self.finishes(entry), entry.status == "failed", timed, entry.time

        return max(self.entries, key=rank)

    def take(self, entry: Entry) -> None:
        self.entry, self.counted = entry, self.decoded(entry) & (entry.status == "planned")
        verdicts = self.verdicts[self.counted]
        if entry.status != "planned":
            self.status = "failed" if entry.status == "failed" else "skipped"
        elif not self.finishes(entry):
            self.status = "incomplete"
        elif (verdicts == Verdict.ERROR.value).any():
            self.status = "scorer_error"
        else:
            self.status = "unscored" if (verdicts == "").any() else "ok"

    def fall_back(self) -> None:
        """A larger run that failed or has hardly begun must not hide a smaller one that finished."""
        better = [each for each in self.entries if each.scope.samples.sum() > self.n and self.finishes(each)]
        better = [each for each in better if each.scope.samples.sum() < self.planned]
        if better:
            self.passed_over = self.entry
            self.take(max(better, key=lambda each: (each.scope.samples.sum(), each.time)))

    def scored(self) -> Mask:
        """Its counted samples, up to the first of each command that has no score yet.

        A later one can have a score only because it repeats another row's answer. Counting those would make the rows
        look alike.
        """
        runs, lines = self.records["run"], self.records["line"]
        waiting = self.counted & (self.verdicts == "")
        first = np.full(runs.max(initial=0) + 1, np.inf)
        np.minimum.at(first, runs[waiting], lines[waiting])
        return self.counted & (lines < first[runs])


def _level(cohort: Sequence[StoredRow]) -> None:
    """Cut the unfinished rows of one command to the samples that they have in common."""
    started = [row for row in cohort if row.status in ("incomplete", "unscored") and row.n]
    scored = {row: mask for row in started if (mask := row.scored()).any()}
    # A row that the same command happened to finish first is part of the same unfinished table.
    commands = {run for row in scored if row.status == "incomplete" for run in row.records["run"][row.counted].tolist()}
    for row in cohort:
        own = row.records[row.counted] if commands and row.status == "ok" else None
        if own is not None and own["run"][own["time"].argmax()] in commands:
            row.status, scored[row] = "incomplete", row.counted
    unscored = {row: row.counted for row in started if row not in scored and row.status == "incomplete"}
    for masks in (scored, unscored):
        common = np.logical_and.reduce(list(masks.values()))
        for row, mask in masks.items():
            row.counted = common if common.any() else mask


@dataclass
class Runs:
    folders: list[Path]
    groups: list[StoredGroup]
    environments: dict[int, Json]  # By the number that records carry.

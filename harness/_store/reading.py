"""Run folders, read into one array for each row. docs/runs.md describes the files."""

import itertools
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import itemgetter
from pathlib import Path

import numpy as np

from .._api.task import Verdict
from .folder import Json, read_log, read_manifest, score_key
from .merging import blaming, merge
from .stored import Runs, StoredRow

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
# Old records have none of these. `flops` is then 0, and `cached`, which says whether a pass read the cache, is true.
_LATER = [("flops", "f8"), ("outside", "f8"), ("cached", "?")]
# `env` and `run` are numbered from 1, so an `env` of 0 is a sample with no record. `response` is the score's key.
_ORIGIN = [("env", "i4"), ("run", "i4"), ("line", "i4"), ("timed", "?"), ("response", "S20")]
_RECORD = np.dtype([*((name, "f8") for name in _MEASURES), *_LATER, *_ORIGIN])
_measures = itemgetter(*_MEASURES)
_VERDICTS = {verdict.value: verdict.value for verdict in Verdict}  # So that all scores share five strings.


class _Target:
    """A row while its records are read. Lists are several times faster to index than arrays."""

    def __init__(self, row: StoredRow) -> None:
        self.row = row
        self.wanted = np.logical_or.reduce([entry.scope.samples for entry in row.entries]).tolist()
        self.timed = np.logical_or.reduce([entry.scope.timed for entry in row.entries]).tolist()
        # A timed record beats any other, and then the latest wins.
        self.times = {True: [-1.0] * len(self.wanted), False: [-1.0] * len(self.wanted)}
        row.records = np.zeros(len(self.wanted), _RECORD)


def load(folders: Sequence[Path], texts: bool = False) -> Runs:
    """Read and merge run folders. The answers' text, which is most of their size, is kept only on request."""
    folders = list({folder.resolve(): folder for folder in folders}.values())
    groups = merge({folder: read_manifest(folder) for folder in folders})
    targets: dict[str | None, list[_Target]] = defaultdict(list)
    for row in (row for group in groups for row in group.rows):
        targets[row.key].append(_Target(row))

    numbers: dict[str, int] = defaultdict(itertools.count(1).__next__)
    lines = itertools.count()
    for folder in folders:
        with blaming(folder / "records.jsonl"):
            _read_records(folder, targets, numbers, lines, texts)
    del targets
    scores: dict[bytes, Json] = {}
    environments = {}
    for folder in folders:
        with blaming(folder / "scores.jsonl"):
            scores.update((score["key"].encode(), _checked(score)) for score in read_log(folder, "scores"))
        with blaming(folder / "environments.jsonl"):
            environments.update({numbers[entry["key"]]: entry for entry in read_log(folder, "environments")})
    for key, number in numbers.items():
        environments.setdefault(number, {"key": key})
    for group in groups:
        for row in group.rows:
            row.scores = [scores.get(key) for key in row.records["response"].tolist()]
        group.settle()
    return Runs(folders, groups, environments)


def _read_records(
    folder: Path, targets: dict[str | None, list[_Target]], numbers: dict[str, int], lines: Iterator[int], texts: bool
) -> None:
    for record, line in zip(read_log(folder, "records", tokens=False), lines, strict=False):
        for target in targets.get(record["row"], ()):
            row = target.row
            group = row.group
            place = group.places.get(record["prompt"])
            if place is None or not target.wanted[place]:
                continue
            measures = (*_measures(record), record.get("flops", 0), record.get("outside", 0))
            if not (min(measures) >= 0 and sum(measures) < np.inf):
                raise ValueError(f"sample {record['id']} has a negative or infinite figure")
            timed = target.timed[place] and record["batch"] == group.batch_size
            env, times = numbers[record["env"]], target.times[timed]
            if timed or not target.timed[place]:
                row.environments.add(env)
            if measures[0] >= times[place] and (timed or target.times[True][place] < 0):
                times[place] = measures[0]
                response = score_key(group.scorer, group.samples[place]["gold"], record["text"])
                cached = record.get("reused") != 0
                row.records[place] = (*measures, cached, env, numbers[record["run"]], line, timed, response)
                if texts:
                    row.texts[place] = record["text"]


def _checked(score: Json) -> Json:
    if (verdict := _VERDICTS.get(score["verdict"])) is None:
        raise ValueError(f"unknown verdict {score['verdict']!r}")
    metrics = {sys.intern(name): float(value) for name, value in (score.get("metrics") or {}).items()}
    return {"verdict": verdict, "extracted": score.get("extracted"), "reason": score.get("reason"), "metrics": metrics}

"""Run folders, read into one array for each row. docs/runs.md describes the files."""

import itertools
import math
import struct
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
# Packing a record's bytes is several times faster than assigning a tuple to the array.
_pack = struct.Struct(f"={len(_MEASURES) + 2}d?3i?20s").pack_into
_measures = itemgetter(*_MEASURES)
_VERDICTS = {verdict.value: verdict.value for verdict in Verdict}  # So that all scores share five strings.


class _Target:
    """A row while its records are read. A list is several times faster to index than an array."""

    def __init__(self, row: StoredRow) -> None:
        group = row.group
        wanted = np.logical_or.reduce([entry.scope.samples for entry in row.entries]).tolist()
        self.row, self.batch_size, self.scorer = row, group.batch_size, group.scorer
        self.places = group.places if all(wanted) else {key: at for key, at in group.places.items() if wanted[at]}
        self.golds = [sample["gold"] for sample in group.samples]
        self.timed = np.logical_or.reduce([entry.scope.timed for entry in row.entries]).tolist()
        self.ranks = [(False, 0.0)] * len(wanted)  # A timed record beats any other, and then the latest wins.
        self.bytes = bytearray(len(wanted) * _RECORD.itemsize)
        row.records = np.frombuffer(self.bytes, _RECORD)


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
    size = _RECORD.itemsize
    for record, line in zip(read_log(folder, "records", tokens=False), lines, strict=False):
        for target in targets.get(record["row"], ()):
            if (place := target.places.get(record["prompt"])) is None:
                continue
            measures, flops, outside = _measures(record), record.get("flops", 0), record.get("outside", 0)
            if not (min(measures) >= 0 and flops >= 0 and outside >= 0 and sum(measures, flops + outside) < math.inf):
                raise ValueError(f"sample {record['id']} has a negative or infinite figure")
            env, timed = numbers[record["env"]], target.timed[place] and record["batch"] == target.batch_size
            if timed == target.timed[place]:
                target.row.environments.add(env)
            if (rank := (timed, measures[0])) >= target.ranks[place]:
                target.ranks[place] = rank
                response = score_key(target.scorer, target.golds[place], record["text"]).encode()
                cached, run = record.get("reused") != 0, numbers[record["run"]]
                _pack(target.bytes, place * size, *measures, flops, outside, cached, env, run, line, timed, response)
                if texts:
                    target.row.texts[place] = record["text"]


def _checked(score: Json) -> Json:
    if (verdict := _VERDICTS.get(score["verdict"])) is None:
        raise ValueError(f"unknown verdict {score['verdict']!r}")
    metrics = {}
    for name, value in (score.get("metrics") or {}).items():
        metrics[sys.intern(name)] = float(value)
    return {"verdict": verdict, "extracted": score.get("extracted"), "reason": score.get("reason"), "metrics": metrics}

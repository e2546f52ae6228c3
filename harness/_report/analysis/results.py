"""The figures of each row. Every format shows these, and none computes its own."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._api.errors import unknown
from ..._api.task import Verdict
from ..._store.folder import Json
from ..._store.reading import Runs, StoredRow
from . import stats
from .pairing import BASELINE, REFERENCE, Timing, baseline_of, is_named, ratio
from .stats import Interval

_MANY = 0.1  # The share of samples above which a note is due.


@dataclass(eq=False)
class Result:
    """A figure is None where the row cannot give it."""

    row: StoredRow
    baseline: StoredRow | None
    timing: Timing | None = None
    notes: list[str] = field(default_factory=list)

    accuracy: float | None = None
    accuracy_interval: Interval | None = None
    no_answer: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    difference: float | None = None
    p_value: float | None = None
    detectable: float | None = None
    identical: float | None = None

    rate: float | None = None  # TPS at batch size 1, and otherwise the batch's throughput.
    rate_interval: Interval | None = None
    speedup: float | None = None
    speedup_interval: Interval | None = None
    answer_speedup: float | None = None
    answer_speedup_interval: Interval | None = None

    forwards: float | None = None
    tokens_per_forward: float | None = None
    positions: float | None = None
    unfinished: float | None = None
    block_share: float | None = None
    commit_share: float | None = None

    @property
    def differs(self) -> bool:
        return self.p_value is not None and self.p_value <= stats.ALPHA


def summarise(
    runs: Runs, against: str | None = None, only: Collection[tuple[str, str]] | None = None, intervals: bool = True
) -> list[Result]:
    """Results for all rows, or `only` some. A row that is left out can still be the baseline."""
    rows = [row for group in runs.groups for row in group.rows]
    if against and not any(is_named(row, against) for row in rows):
        raise unknown("row for --against:", against, {row.label for row in rows})
    wanted = [row for row in rows if only is None or (row.group.id, row.decoder) in only]
    results = [Result(row, baseline_of(row, against)) for row in wanted]
    for result in results:
        if result.row.status == "ok":
            _add_accuracy(result)
        if result.row.decoded:
            _add_speed(result)
    _test_differences(results)
    if intervals:
        for group in runs.groups:
            _add_intervals([result for result in results if result.row.group is group])
    several_places = len({result.timing.env for result in results if result.timing}) > 1
    for result in results:
        result.notes = _notes(result, against)
        if several_places and result.timing:
            result.notes.append(f"Timed on {describe_environment(runs.environments[result.timing.env])}.")
    return results


def describe_environment(environment: Json) -> str:
    hardware = environment.get("hardware")
    name = next(iter(hardware.values()), None) if isinstance(hardware, dict) else hardware
    return f"{name or 'unknown hardware'} (environment {str(environment['key'])[:6]})"


def _add_accuracy(result: Result) -> None:
    row = result.row
    result.accuracy = float(row.correct.mean())
    result.no_answer = float((row.verdicts == Verdict.NO_ANSWER.value).mean())
    metrics = [score["metrics"] for score in row.scores if score]
    # A mean over only some of the samples would not be the task's figure.
    for name in metrics[0]:
        if np.isfinite(mean := np.mean([each.get(name, np.nan) for each in metrics])):
            result.metrics[name] = float(mean)


def _add_speed(result: Result) -> None:
    row, baseline, records = result.row, result.baseline, result.row.records
    timing = result.timing = Timing.of(row, baseline)
    result.rate = ratio(timing.rate_terms())
    result.speedup = ratio(timing.speedup_terms())
    result.answer_speedup = ratio(timing.speedup_terms("answer_seconds"))
    result.forwards = float(records["forwards"].mean())
    result.positions = float(records["positions"].mean())
    result.unfinished = float((records["finished"] == 0).mean())
    if forwards := records["answer_forwards"].sum():
        result.tokens_per_forward = float(records["answer_tokens"].sum() / forwards)
    if seconds := records["seconds"][timing.own].sum():
        result.block_share = float(records["block_seconds"][timing.own].sum() / seconds)
        result.commit_share = float(records["commit_seconds"][timing.own].sum() / seconds)
    if baseline and baseline.decoded:
        result.identical = float((records["response"] == baseline.records["response"]).mean())


def _test_differences(results: Sequence[Result]) -> None:
    tested = []
    for result in results:
        row, baseline = result.row, result.baseline
        if baseline and row.status == baseline.status == "ok":
            lost, gained = int((baseline.correct & ~row.correct).sum()), int((row.correct & ~baseline.correct).sum())
            result.difference = (gained - lost) / len(row.correct)
            if baseline is not row:
                tested.append((result, lost, gained))
    adjusted = stats.holm([stats.mcnemar(lost, gained) for _, lost, gained in tested])
    for (result, lost, gained), p_value in zip(tested, adjusted, strict=True):
        result.p_value = p_value
        if not result.differs:
            result.detectable = stats.detectable(len(result.row.correct), lost + gained, stats.ALPHA / len(tested))


def _add_intervals(results: Sequence[Result]) -> None:
    """For the results of one group."""
    terms, timed = [], []
    for result in results:
        if result.accuracy is not None:
            result.accuracy_interval = stats.wilson(int(result.row.correct.sum()), len(result.row.correct))
        if timing := result.timing:
            terms += [timing.rate_terms(), timing.speedup_terms(), timing.speedup_terms("answer_seconds")]
            timed.append(result)
    found = iter(stats.ratio_intervals(np.array(terms)) if terms else ())
    for result in timed:
        result.rate_interval = next(found)
        result.speedup_interval = next(found)
        result.answer_speedup_interval = next(found)


def _notes(result: Result, against: str | None) -> list[str]:
    row, baseline, group = result.row, result.baseline, result.row.group
    notes = list(row.notes)
    if row.status != "ok":
        notes.append(f"{row.status.replace('_', ' ').capitalize()}: {row.reason}")
    if (result.no_answer or 0) > _MANY:
        notes.append(f"Warning: no answer was found in over {_MANY:.0%} of the samples.")
    if (result.unfinished or 0) > _MANY:
        notes.append(f"Warning: over {_MANY:.0%} of the samples ran out of canvas; a larger --gen-length may help.")
    if not (timing := result.timing):
        return notes

    timed, total = int(group.timed.sum()), len(group.samples)
    if timed < total:
        notes.append(f"Speed is from {timed} of the {total} samples (--fast); accuracy and forwards are from all.")
    if timing.own.sum() < timed:
        notes.append(f"Timed in several environments; speed is from the {timing.own.sum()} samples of one.")
    if len(row.folders) > 1 and row.environments - set(row.records["env"].tolist()):
        notes.append("Earlier timings from another environment are left out; report their folder alone to see them.")
    if baseline is None:
        if row.name != REFERENCE:
            notes.append(f"No speed-up: there is no {against or BASELINE} row. 'report --against SPEC' picks another.")
        return notes
    if baseline.label != BASELINE:
        why = "" if against or baseline.decoder == BASELINE else f", as there is no plain {BASELINE} row"
        notes.append(f"Compared with {baseline.label}{why}.")
    paired = timing.paired
    if not baseline.decoded:
        notes.append(f"No speed-up: the {baseline.label} row is {baseline.status}.")
    elif not paired.any():
        notes.append(f"No speed-up: {baseline.label} was timed on other hardware or software. --fresh times both.")
    else:
        if paired.sum() < timing.own.sum():
            notes.append(f"Speed-up is from the {paired.sum()} samples timed in the same environment as the baseline.")
        if (row.records["run"] != baseline.records["run"])[paired].mean() > _MANY:
            notes.append("Timed at another time than its baseline, so drift is in the speed-up. --fresh times both.")
    return notes

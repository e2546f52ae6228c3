"""The default tables: the layout of the paper's Table 1, and the summary of sweeps."""

import itertools
import string
from collections.abc import Iterator, Mapping, Sequence

from ..._api.options import show
from ..._store.reading import StoredGroup
from ..analysis import stats
from ..analysis.frontier import MAX_LOSS, on_frontier, series_of
from ..analysis.labels import Label, label_groups
from ..analysis.pairing import REFERENCE
from ..analysis.results import Result
from .cells import NOTES, Table, number, percent, points


def rate_heading(group: StoredGroup) -> str:
    return "TPS" if group.batch_size == 1 else "Batch tok/s"


def accuracy_cell(result: Result) -> str:
    if result.accuracy is None:
        return result.row.status.replace("scorer_", "")
    return "*" * result.differs + percent(result.accuracy)


def default_tables(results: Sequence[Result], max_loss: float | None = None) -> list[Table]:
    """The summary is for the groups that have a sweep, or for all if a loss is asked for."""
    swept = {result.row.group for result in results if result.row.series or max_loss is not None}
    loss = MAX_LOSS if max_loss is None else max_loss
    return [main_table(results), *([frontier_table(results, swept, loss)] if swept else [])]


def main_table(results: Sequence[Result]) -> Table:
    labels = label_groups(result.row.group for result in results)
    everywhere = [note for note in results[0].notes if all(note in result.notes for result in results)]
    marked = dict.fromkeys(note for result in results for note in result.notes if note not in everywhere)
    letters = ("".join(word) for size in (1, 2, 3) for word in itertools.product(string.ascii_lowercase, repeat=size))
    marks = dict(zip(marked, letters, strict=False))

    entries = []
    for result in sorted(results, key=lambda result: result.row.name == REFERENCE):
        row, label = result.row, labels[result.row.group]
        decoder, column = row.label, label.column
        if row.name == REFERENCE and (host := _host(row.group, labels)):
            decoder, column = f"{row.group.model} ({row.label})", host.column
        cells = {
            "Acc %": accuracy_cell(result),
            rate_heading(row.group): number(result.rate),
            "Speed-up": number(result.speedup, 2, "x"),
            "Fwd": number(result.forwards),
            NOTES: ",".join(marks[note] for note in marked if note in result.notes),
        }
        entries.append((label.task, decoder, column, cells))

    notes = [*_legend(list(labels)), *_findings(results), *everywhere]
    return Table.of("", entries, notes + [f"[{mark}] {note}" for note, mark in marks.items()])


def _legend(groups: Sequence[StoredGroup]) -> Iterator[str]:
    shared = [item for item in groups[0].settings.items() if all(item in group.settings.items() for group in groups)]
    if shared:
        yield f"Settings: {', '.join(f'{name}={show(value)}' for name, value in shared)}."
    sizes = sorted({group.batch_size for group in groups})
    yield "TPS: answer tokens a second. " * (1 in sizes) + "Fwd: forward passes a sample."
    if batched := " or ".join(str(size) for size in sizes if size > 1):
        yield f"Batch tok/s: throughput at batch size {batched}, which is not the paper's TPS."


def _host(group: StoredGroup, labels: Mapping[StoredGroup, Label]) -> Label | None:
    """The first diffusion model with the same task and settings; a reference row goes under its decoders."""
    own = labels[group]
    for other, label in labels.items():
        if (label.task, label.settings) == (own.task, own.settings) and other.rows[0].name != REFERENCE:
            return label
    return None


def _findings(results: Sequence[Result]) -> list[str]:
    tested = [result for result in results if result.p_value is not None]
    names = {result.baseline.label for result in tested if result.baseline}
    baseline = names.pop() if len(names) == 1 else "the baseline"
    findings = []
    if any(result.differs for result in tested):
        findings.append(f"* Accuracy differs from {baseline} (paired test, p < {stats.ALPHA} over the whole table).")
    if sizes := [result.detectable for result in tested if not result.differs]:
        known = [size for size in sizes if size is not None]
        reach = "there are too few samples to detect one"
        if known:
            span = " to ".join(dict.fromkeys((percent(min(known)), percent(max(known)))))
            rest = ", and some rows have too few samples for any" * (len(known) < len(sizes))
            reach = f"the smallest that this run could detect is {span} points{rest}"
        start = "Other rows: no" if findings else "No"
        findings.append(f"{start} detectable difference in accuracy from {baseline}; {reach}.")
    return findings


def frontier_table(results: Sequence[Result], swept: set[StoredGroup], max_loss: float) -> Table:
    labels = label_groups(result.row.group for result in results)
    frontier = on_frontier(results)
    entries = []
    for series in series_of(results, max_loss):
        if series.group not in swept:
            continue
        best, planned = series.best, len(series.points) + series.missing
        cells = {
            "Best point": knob_setting(best) if best else "none",
            "Speed-up": number(best.speedup if best else None, 2, "x"),
            "Acc %": percent(best.accuracy if best else None),
            "Change": points(best.difference if best else None),
            "AUP": number(series.aup),
            "On frontier": f"{len(frontier.intersection(series.points))} of {planned}",
            NOTES: f"{series.missing} missing" if series.missing else "",
        }
        entries.append((str(labels[series.group]), series.name, "", cells))
    notes = [
        "A best point is picked on the samples it is measured on, so it is optimistic: confirm it on others.",
        "AUP: accuracy under parallelism. On frontier: points that no row beats on speed and accuracy.",
    ]
    loss = f"{max_loss:g} point{'s' * (max_loss != 1)}"
    return Table.of(f"Best speed-up within {loss} of the baseline's accuracy", entries, notes)


def knob_setting(result: Result) -> str:
    row = result.row
    return f"{row.knob}={show(row.options.get(row.knob))}" if row.knob else "as run"

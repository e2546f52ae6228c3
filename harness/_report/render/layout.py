"""The default tables: the layout of the paper's Table 1, and the summary of sweeps."""

import itertools
import string
from collections.abc import Iterator, Mapping, Sequence

from ..._api.options import show
from ..._store.stored import StoredGroup
from ..analysis import stats
from ..analysis.findings import MAX_LOSS
from ..analysis.labels import Label, label_groups
from ..analysis.results import Result
from .cells import NOTES, Table, number, percent
from .conclusions import difference_table, frontier_table
from .naming import row_name


def rate_heading(group: StoredGroup) -> str:
    return "TPS" if group.batch_size == 1 else "Batch tok/s"


def accuracy_cell(result: Result) -> str:
    if result.accuracy is None:
        return result.row.status.replace("scorer_", "")
    return "*" * result.differs + percent(result.accuracy)


def default_tables(results: Sequence[Result], max_loss: float | None = None) -> list[Table]:
    """The summary of sweeps is for the groups that have one, or for all if a loss is asked for."""
    swept = {result.row.group for result in results if result.row.series or max_loss is not None}
    loss = MAX_LOSS if max_loss is None else max_loss
    tables = [main_table(results)]
    if any(result.finding for result in results):
        tables.append(difference_table(results, loss))
    return [*tables, frontier_table(results, swept, loss)] if swept else tables


def main_table(results: Sequence[Result], footnotes: bool = True) -> Table:
    labels = label_groups(result.row.group for result in results)
    everywhere = [note for note in results[0].notes if all(note in result.notes for result in results)]
    marked = dict.fromkeys(note for result in results for note in result.notes if footnotes and note not in everywhere)
    letters = ("".join(word) for size in (1, 2, 3) for word in itertools.product(string.ascii_lowercase, repeat=size))
    marks = dict(zip(marked, letters, strict=False))
    uneven = any(0 < result.n < len(result.row.group.samples) for result in results)
    counted = any(result.arithmetic for result in results)

    entries = []
    for result in sorted(results, key=lambda result: result.row.is_reference):
        row, label = result.row, labels[result.row.group]
        decoder, column = row_name(row), label.column
        if row.is_reference and (host := _host(row.group, labels)):
            decoder, column = f"{row.group.model} ({row.label})", host.column
        cells = {
            "n": (f"{row.n}/{row.planned}" if row.partial else str(row.n)) * uneven,
            "Acc %": accuracy_cell(result),
            rate_heading(row.group): number(result.rate),
            "Speed-up": number(result.speedup, 2, "x"),
            "Fwd": number(result.forwards),
            "Arith": number(result.arithmetic, 2, "x") * counted,
            NOTES: ",".join(marks[note] for note in marked if note in result.notes),
        }
        entries.append((label.task, decoder, column, cells))

    notes = list(_legend(list(labels)))
    if counted:
        notes.append("Arith: the arithmetic of all forward passes, over the baseline's.")
    if any(result.differs for result in results):
        notes.append(f"* Accuracy differs from the baseline's (paired test, p < {stats.ALPHA} over the whole table).")
    notes += [*everywhere, *(f"[{mark}] {note}" for note, mark in marks.items())]
    partial = any(result.partial and result.n for result in results)
    title = "Partial results, on the samples that each task's rows have in common so far" * partial
    return Table.of(title, entries, notes if footnotes else (), "results")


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
        if (label.task, label.settings) == (own.task, own.settings) and not other.rows[0].is_reference:
            return label
    return None

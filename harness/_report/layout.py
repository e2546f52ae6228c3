"""Results as tables of text cells, which each format then draws in its own way."""

import itertools
import string
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from .._options import show
from . import stats
from .frontier import MAX_LOSS, on_frontier, series_of
from .labels import Label, label_groups
from .pairing import REFERENCE
from .results import Result
from .runs import Group

NONE = "-"
NOTES = "Notes"

Cells = Mapping[str, str]


@dataclass
class Table:
    """`frame` has rows by section and decoder, and columns by model and measure. A long table has one model, ''."""

    title: str
    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, title: str, entries: Iterable[tuple[str, str, str, Cells]], notes: Iterable[str] = ()) -> "Table":
        """From a section, a decoder, a model and its cells. Everything keeps the order in which it first comes."""
        lines: dict[str, dict[str, dict[tuple[str, str], str]]] = {}
        columns: dict[str, dict[str, None]] = {}
        for section, decoder, model, cells in entries:
            line = lines.setdefault(plain(section), {}).setdefault(plain(decoder), {})
            for measure, cell in cells.items():
                line[plain(model), plain(measure)] = plain(cell)
                columns.setdefault(plain(model), {})[plain(measure)] = None
        heads = [(model, measure) for model, measures in columns.items() for measure in measures]
        index = [(section, decoder) for section, decoders in lines.items() for decoder in decoders]
        frame = pd.DataFrame(
            [[lines[section][decoder].get(head, "") for head in heads] for section, decoder in index],
            pd.MultiIndex.from_tuples(index, names=["section", "decoder"]),
            pd.MultiIndex.from_tuples(heads, names=["model", "measure"]),
            dtype=object,
        )
        return cls(plain(title), frame.loc[:, (frame != "").any()], [plain(note) for note in notes])


def plain(text: str) -> str:
    """One line with no control characters: a reason can quote a plugin's error or a model's output."""
    return "".join(char if char.isprintable() else "?" for char in " ".join(text.split()))


def number(value: float | None, digits: int = 1, unit: str = "") -> str:
    if value is None:
        return NONE
    return f"{value:.2g}{unit}" if 0 < value < 10**-digits else f"{value:.{digits}f}{unit}"


def percent(share: float | None) -> str:
    return NONE if share is None else f"{100 * share:.1f}"


def points(difference: float | None) -> str:
    return NONE if difference is None else f"{100 * difference:+.1f}" if difference else "0.0"


def accuracy_cell(result: Result) -> str:
    if result.accuracy is None:
        return result.row.status.replace("scorer_", "")
    return "*" * result.differs + percent(result.accuracy)


def default_tables(results: Sequence[Result], max_loss: float = MAX_LOSS) -> list[Table]:
    swept = {result.row.group for result in results if result.row.series}
    return [main_table(results), *([frontier_table(results, swept, max_loss)] if swept else [])]


def main_table(results: Sequence[Result]) -> Table:
    """The layout of the paper's Table 1."""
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
            "TPS" if row.group.batch_size == 1 else "Batch tok/s": number(result.rate),
            "Speed-up": number(result.speedup, 2, "x"),
            "Fwd": number(result.forwards),
            NOTES: ",".join(marks[note] for note in marked if note in result.notes),
        }
        entries.append((label.task, decoder, column, cells))

    notes = ["TPS: answer tokens a second. Fwd: forward passes a sample."]
    if sizes := sorted({group.batch_size for group in labels} - {1}):
        batch = f"Batch tok/s: throughput at batch size {' or '.join(map(str, sizes))}, which is not the paper's TPS."
        notes = [batch, *notes] if any(group.batch_size == 1 for group in labels) else [batch, notes[0][29:]]
    notes += [*_findings(results), *everywhere, *(f"[{mark}] {note}" for note, mark in marks.items())]
    return Table.of("", entries, notes)


def _host(group: Group, labels: Mapping[Group, Label]) -> Label | None:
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
        if len(known) < len(sizes):
            reach = "there are too few samples to detect one"
        else:
            span = " to ".join(dict.fromkeys((percent(min(known)), percent(max(known)))))
            reach = f"the smallest that this run could detect is {span} points"
        findings.append(
            f"{'Other rows: no' if findings else 'No'} detectable difference in accuracy from {baseline}; {reach}."
        )
    return findings


def frontier_table(results: Sequence[Result], swept: set[Group], max_loss: float) -> Table:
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
        "The best point is picked on the samples that it is measured on, so it is optimistic: confirm it on others.",
        "AUP: accuracy under parallelism. On frontier: points that no row beats on both speed-up and accuracy.",
    ]
    loss = f"{max_loss:g} point{'s' * (max_loss != 1)}"
    return Table.of(f"Best speed-up within {loss} of the baseline's accuracy", entries, notes)


def knob_setting(result: Result) -> str:
    row = result.row
    return f"{row.knob}={show(row.options.get(row.knob))}" if row.knob else "as run"

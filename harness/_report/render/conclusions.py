"""The tables that draw conclusions: how each row compares with its baseline, and the best point of each sweep."""

from collections.abc import Sequence

from ..._store.stored import StoredGroup
from ..analysis.frontier import Best, best_point, on_frontier, series_of
from ..analysis.labels import label_groups
from ..analysis.results import Result
from .cells import FINDING, NONE, NOTES, Table, number, percent, points
from .naming import point_name, row_name


def difference_table(results: Sequence[Result], max_loss: float) -> Table:
    labels = label_groups(result.row.group for result in results)
    compared = {result: result.finding for result in results if result.finding}
    uneven = any(result.paired < len(result.row.group.samples) for result in compared)
    entries = []
    for result, finding in compared.items():
        cells = {
            "n": str(result.paired) * uneven,
            "Change": points(result.difference),
            "95% CI": " to ".join(map(points, finding.interval)) if finding.interval else NONE,
            FINDING: f"within {_loss(max_loss)}" if finding.outcome == "within" else finding.outcome,
            "Samples needed": f"about {finding.needed:,}" if finding.needed else "",
        }
        entries.append((str(labels[result.row.group]), row_name(result.row), "", cells))
    notes = ["Change: points of accuracy, on the samples that the row and its baseline share."]
    outcomes = {finding.outcome for finding in compared.values()}
    if "within" in outcomes:
        notes.append(f"Within {_loss(max_loss)}: the interval rules out a larger loss.")
    if "undecided" in outcomes:
        notes.append(f"Undecided does not mean equal: a loss of over {_loss(max_loss)} is not ruled out.")
        notes.append("Samples needed: how many in all would decide it, if the rows go on differing as they have.")
    names = {result.baseline.label for result in compared if result.baseline}
    title = f"Accuracy against {names.pop() if len(names) == 1 else 'the baseline'}"
    return Table.of(title + _partial(list(compared)), entries, notes, "differences")


def _loss(max_loss: float) -> str:
    return f"{max_loss:g} point{'s' * (max_loss != 1)}"


def _partial(results: Sequence[Result]) -> str:
    return " (partial)" * any(result.partial and result.n for result in results)


def frontier_table(results: Sequence[Result], swept: set[StoredGroup], max_loss: float) -> Table:
    labels = label_groups(result.row.group for result in results)
    frontier = on_frontier(results)
    entries, fell_back = [], False
    for series in series_of(results):
        if series.group not in swept:
            continue
        best, planned = best_point(series, max_loss), len(series.points) + series.missing
        found = best if best and any(best.picks) else None
        fell_back |= bool(found and not all(found.picks))
        cells = {
            "Best point": _picks(found) if found else "no point qualifies" if best else NONE,
            "Speed-up": number(found.speedup if found else None, 2, "x"),
            "Acc %": percent(found.accuracy if found else None),
            "Change": points(found.difference if found else None),
            "AUP": number(series.aup),
            "Frontier": f"{len(frontier.intersection(series.points))} of {planned}",
            NOTES: f"{series.missing} missing" if series.missing else "",
        }
        entries.append((str(labels[series.group]), series.name, "", cells))
    notes = [
        "A sweep's best point is picked on each half of the samples and measured on the other, so its change can "
        "exceed the loss. Where the halves pick differently, both picks are shown."
        + " A half in which no point qualifies keeps the baseline."
        * fell_back,
        "AUP: accuracy under parallelism. Frontier: its points that no row beats on speed and accuracy.",
    ]
    title = f"Best speed-up within {_loss(max_loss)} of the baseline's accuracy{_partial(results)}"
    return Table.of(title, entries, notes, "best-points")


def _picks(best: Best) -> str:
    names = list(dict.fromkeys(point_name(pick) for pick in best.picks if pick))
    knob = next(pick.row.knob for pick in best.picks if pick)
    others = [name.removeprefix(f"{knob}=").removeprefix(f"{knob} ") for name in names[1:]]
    return " / ".join([names[0], *others, *["baseline"] * (not all(best.picks))])

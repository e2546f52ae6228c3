"""Accuracy against speed: the frontier of a group, and the summary of each decoder's sweep."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._store.stored import Mask, StoredGroup
from .findings import MAX_LOSS
from .pairing import ratio
from .results import Result
from .stats import Floats


@dataclass
class Best:
    """The fastest point within the accepted loss, picked on each half of the samples and measured on the other."""

    picks: list[Result | None]  # A half in which no point qualifies keeps the baseline.
    speedup: float | None
    accuracy: float
    difference: float


@dataclass
class Series:
    """A decoder's operating points in one group. A row outside any sweep is a series of one point."""

    group: StoredGroup
    name: str
    points: list[Result]  # In the knob's order.
    missing: int  # Points that have no result.
    aup: float | None


def aup(points: Sequence[tuple[float, float]], best_accuracy: float) -> float:
    """Accuracy under parallelism (d3LLM), from pairs of tokens per forward and accuracy in percent."""
    ordered = sorted(points, key=lambda point: (point[0], -point[1]))
    rate, accuracy = np.array([point for point in ordered if point[1] >= ordered[0][1] - 5 - 1e-9]).T
    if not best_accuracy:
        return 0.0
    weighted = accuracy * np.minimum(1, np.exp(-3 * (1 - accuracy / best_accuracy)))
    return float(rate[0] * accuracy[0] + np.trapezoid(weighted, rate))


def undominated(points: Sequence[tuple[float, float]]) -> list[bool]:
    """For each point, whether no other is as good on both axes and better on one."""
    return [not any(x >= own[0] and y >= own[1] and (x, y) != own for x, y in points) for own in points]


def on_frontier(results: Sequence[Result]) -> set[Result]:
    """The results that no other of their group beats on both speed-up and accuracy."""
    by_group: dict[StoredGroup, dict[Result, tuple[float, float]]] = defaultdict(dict)
    for result in results:
        if result.speedup is not None and result.accuracy is not None:
            by_group[result.row.group][result] = (result.speedup, result.accuracy)
    return {
        result
        for points in by_group.values()
        for result, kept in zip(points, undominated(list(points.values())), strict=True)
        if kept
    }


def series_of(results: Sequence[Result]) -> list[Series]:
    members: dict[tuple[StoredGroup, str], list[Result]] = defaultdict(list)
    best_accuracy: dict[tuple[str, int], float] = defaultdict(float)
    for result in results:
        row = result.row
        # The rest of the label tells apart rows of one SPEC, which must not share a curve either.
        members[row.group, (row.series or row.decoder) + row.label.removeprefix(row.decoder)].append(result)
        task = row.group.task, row.n
        best_accuracy[task] = max(best_accuracy[task], 100 * (result.accuracy or 0))

    found = []
    for (group, name), planned in members.items():
        points = [point for point in planned if point.accuracy is not None]
        curve = [(point.tokens_per_forward or 0, 100 * (point.accuracy or 0)) for point in points]
        missing = len(planned) - len(points)
        area = None if missing else aup(curve, max(best_accuracy[group.task, point.n] for point in points))
        found.append(Series(group, name, points, missing, area))
    return found


def comparable(series: Series) -> list[Result]:
    return [point for point in series.points if point.speedup and point.difference is not None]


def best_point(series: Series, max_loss: float = MAX_LOSS) -> Best | None:
    """None if no point can be compared with a baseline. With one point there is no choice, and so no halves."""
    if not (points := comparable(series)):
        return None
    common = np.logical_and.reduce([row.counted for point in points for row in (point.row, point.baseline) if row])
    timed = np.logical_and.reduce([point.timing.paired for point in points if point.timing]) & common
    if not timed.any():
        return None
    if len(points) == 1:
        folds = [(common, common)]
    elif common.sum() < 2:
        return None
    else:
        first = _half(series.group, common, timed)
        folds = [(first, common & ~first), (common & ~first, first)]

    baseline = points[0].baseline
    assert baseline
    picks, correct, terms = [], 0, np.zeros((4, len(common)))
    for chooser, judge in folds:
        # A single timed sample cannot be split, so it serves both halves.
        speed = {point: ratio(_terms(point) * (timed & chooser if timed.sum() > 1 else timed)) for point in points}
        allowed = baseline.correct[chooser].sum() - max_loss / 100 * chooser.sum() - 1e-9
        # Against a baseline that scores nothing, any nonsense would be within the loss.
        accepted = [point for point in points if point.row.correct[chooser].sum() >= max(allowed, 1)]
        pick = max(accepted, key=lambda point: speed[point] or 0, default=None)
        picks.append(pick)
        correct += int((pick.row if pick else baseline).correct[judge].sum())
        terms += (_terms(pick) if pick else _terms(points[0])[[2, 3, 2, 3]]) * (
            timed & judge if timed.sum() > 1 else timed
        )
    total = int(common.sum())
    return Best(picks, ratio(terms), correct / total, (correct - int(baseline.correct[common].sum())) / total)


def _terms(point: Result) -> Floats:
    assert point.timing
    return point.timing.speedup_terms()


def _half(group: StoredGroup, common: Mask, timed: Mask) -> Mask:
    """Every other sample in the order of their hashes, which no result affects. The timed ones are split evenly."""
    order = sorted(np.flatnonzero(common).tolist(), key=lambda place: (timed[place], group.samples[place]["prompt"]))
    half = np.zeros_like(common)
    half[order[::2]] = True
    return half

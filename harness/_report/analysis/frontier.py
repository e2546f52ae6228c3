"""Accuracy against speed: the frontier of a group, and the summary of each decoder's sweep."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._store.reading import StoredGroup
from .results import Result

MAX_LOSS = 1.0  # In points of accuracy; what the paper calls comparable.


@dataclass
class Series:
    """A decoder's operating points in one group. A row outside any sweep is a series of one point."""

    group: StoredGroup
    name: str
    points: list[Result]
    missing: int  # Points that have no result.
    best: Result | None  # The fastest within the accepted loss.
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


def series_of(results: Sequence[Result], max_loss: float = MAX_LOSS) -> list[Series]:
    members: dict[tuple[StoredGroup, str], list[Result]] = defaultdict(list)
    best_accuracy: dict[tuple[str, int], float] = defaultdict(float)
    for result in results:
        row = result.row
        # The rest of the label tells apart rows of one SPEC, which must not share a curve either.
        members[row.group, (row.series or row.decoder) + row.label.removeprefix(row.decoder)].append(result)
        task = row.group.task, len(row.group.samples)
        best_accuracy[task] = max(best_accuracy[task], 100 * (result.accuracy or 0))

    found = []
    for (group, name), planned in members.items():
        points = [point for point in planned if point.accuracy is not None]
        points.sort(key=lambda point: point.tokens_per_forward or 0)
        # Against a baseline that scores nothing, any nonsense would be within the loss.
        comparable = [point for point in points if point.accuracy and point.speedup and point.difference is not None]
        accepted = [point for point in comparable if -100 * (point.difference or 0) <= max_loss + 1e-9]
        best = max(accepted, key=lambda point: point.speedup or 0, default=None)
        curve = [(point.tokens_per_forward or 0, 100 * (point.accuracy or 0)) for point in points]
        missing = len(planned) - len(points)
        area = aup(curve, best_accuracy[group.task, len(group.samples)]) if not missing else None
        found.append(Series(group, name, points, missing, best, area))
    return found

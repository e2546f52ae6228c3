"""Accuracy against speed or cost: a panel for each group and cache, and a curve for each decoder."""

import io
import itertools
import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ..._api.options import join_spec, show, split_spec
from ..._store.stored import StoredGroup
from ..analysis.frontier import series_of, undominated
from ..analysis.labels import label_groups
from ..analysis.results import Result
from .cells import plain
from .naming import point_name
from .plot_labels import Tag, place_tags

_STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#ececec",
    "text.parse_math": False,  # Labels are the user's, and may hold dollar signs.
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "svg.hashsalt": "harness",
}
_FRONTIER: Any = {"color": "#e2e2e2", "linewidth": 5, "solid_capstyle": "round", "zorder": 1}
_BASELINE: Any = {"color": "#777777", "linewidth": 0.8, "linestyle": (0, (2, 3)), "zorder": 1.5}
_COLOURS = ["#333333", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b8860b", "#7b52ab", "#2aa1c9", "#6b8e00"]
_MARKERS = "os^DvPX"
_CURVES = 4  # In one panel. More of them cross too often to be read.
_WIDTH, _HEIGHT = 4.7, 3.7  # Of a panel, in inches.


@dataclass(frozen=True)
class _Axis:
    title: str
    unit: str
    value: Callable[[Result], float | None]
    better: int  # The direction in which a point is better.


_AXES = {
    "speedup": _Axis("Speed-up", "x", lambda point: point.speedup, 1),
    "forwards": _Axis("Forward passes a sample", "", lambda point: point.forwards, -1),
    "arithmetic": _Axis("Arithmetic, over the baseline's", "x", lambda point: point.arithmetic, -1),
}

Curves = dict[str, list[Result]]


def frontier_plot(results: Sequence[Result], kind: str, axis: str = "speedup") -> bytes | None:
    """The plot as png, pdf or svg, or None if no row has both an accuracy and a place on that axis."""
    with matplotlib.rc_context(_STYLE):
        if (figure := draw(results, axis)) is None:
            return None
        file = io.BytesIO()
        undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
        figure.savefig(file, format=kind, dpi=160, metadata=undated)
        return file.getvalue()


def draw(results: Sequence[Result], axis_name: str = "speedup") -> Figure | None:
    axis = _AXES[axis_name]
    if not (panels := _panels(results, axis)):
        return None
    across = 2 if len(panels) == 4 else min(3, len(panels))
    down = -(-len(panels) // across)
    width, height = max(7, _WIDTH * across), (_HEIGHT if len(panels) > 1 else 4.6) * down + 0.4
    figure = Figure(figsize=(width, height))
    # Fixed margins, since the labels of the points are placed for a known size.
    margins = {"left": 0.7 / width, "right": 1 - 0.2 / width, "top": 1 - 0.5 / height, "bottom": 0.95 / height}
    figure.subplots_adjust(**margins, wspace=0.18, hspace=0.4)
    labels = label_groups(result.row.group for result in results)
    decoders = list(dict.fromkeys(name for _, _, curves in panels for name in curves))
    for place, (group, cache, curves) in enumerate(panels, 1):
        everything = [point for other, _, own in panels if other is group for each in own.values() for point in each]
        partial = ", partial" * any(point.partial for each in curves.values() for point in each)
        title = f"{labels[group]}{partial}, {'no cache' if cache == 'none' else f'cache={cache}'}"
        axes = figure.add_subplot(down, across, place)
        axes.set_title(textwrap.fill(plain(title), 50), loc="left", fontsize=10, fontweight="bold")
        _frame(axes, everything, axis)
        _curves(axes, curves, axis, decoders)
    handles = [Line2D([], [], **style) for style in (_FRONTIER, _BASELINE)]
    handles.append(Line2D([], [], color="#777777", marker="|", markersize=11, linestyle=""))
    names = ["frontier of all caches", "baseline's accuracy", "95% interval"]
    figure.legend(handles, names, loc="lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _panels(results: Sequence[Result], axis: _Axis) -> list[tuple[StoredGroup, str, Curves]]:
    found: dict[StoredGroup, dict[str, Curves]] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for series in series_of(results):
        name, given = split_spec(series.name)
        short = join_spec(name, {option: value for option, value in given.items() if option != "cache"})
        for point in filter(axis.value, series.points):
            found[series.group][show(point.row.options.get("cache", "none"))][short].append(point)
    panels = []
    for group, caches in found.items():
        for cache, curves in sorted(caches.items(), key=lambda item: item[0] != "none"):
            # A lone point crosses nothing, so a panel has room for more of those.
            swept = sum(len(points) > 1 for points in curves.values())
            parts = max(-(-swept // _CURVES), -(-len(curves) // len(_COLOURS)))
            names, size = list(curves), -(-len(curves) // parts)
            for start in range(0, len(names), size):
                panels.append((group, cache, {name: curves[name] for name in names[start : start + size]}))
    return panels


def _place(point: Result, axis: _Axis) -> tuple[float, float]:
    return axis.value(point) or 0, 100 * (point.accuracy or 0)


def _frame(axes: Axes, points: Sequence[Result], axis: _Axis) -> None:
    """What the panels of one group share: their scales, the frontier and the baseline."""
    places = [_place(point, axis) for point in points]
    kept = undominated([(axis.better * x, y) for x, y in places])
    axes.plot(*zip(*sorted(itertools.compress(places, kept)), strict=True), **_FRONTIER)
    levels = {100 * row.correct[row.counted].mean() for point in points if (row := point.baseline) and row.graded}
    for level in levels:
        axes.axhline(level, **_BASELINE)

    least, most = min(x for x, _ in places), max(x for x, _ in places)
    axes.set_xscale("log")
    margin = max(1.15, (most / least) ** 0.1)
    axes.set_xlim(least / margin, most * margin)
    steps = (
        (1, 2, 5)
        if most > 12 * least
        else (1, 1.5, 2, 3, 4, 6, 8)
        if most > 2 * least
        else (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)
    )
    axes.xaxis.set_major_locator(LogLocator(subs=steps, numticks=20))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}{axis.unit}"))
    ends = [*levels, *(100 * end for point in points for end in point.accuracy_interval or ())]
    # At least ten points high, so that a difference of a sample or two does not fill the panel.
    reach = max(5, 0.55 * (max(ends) - min(ends)))
    axes.set_ylim((max(ends) + min(ends)) / 2 - reach, (max(ends) + min(ends)) / 2 + reach)
    ticks = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(*(limits := axes.get_ylim()))
    axes.set_yticks([tick for tick in ticks if max(0, limits[0]) <= tick <= min(100, limits[1])])
    size = points[0].row.group.batch_size
    batched = f" at batch size {size}" * (size > 1 and axis is _AXES["speedup"])
    axes.set(xlabel=axis.title + batched, ylabel="Accuracy (%)")


def _curves(axes: Axes, curves: Curves, axis: _Axis, decoders: Sequence[str]) -> None:
    """A decoder has its marker in every panel, and its colour wherever no other has taken it."""
    tags, handles, names, free = [], [], [], list(_COLOURS)
    for name, points in curves.items():
        number = decoders.index(name)
        colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
        free.remove(colour := colour if colour in free else free[-1])
        xs, ys = zip(*(_place(point, axis) for point in points), strict=True)
        style: Any = {"color": colour, "marker": marker, "markersize": 4.5, "linewidth": 1.3 * (len(points) > 1)}
        [line] = axes.plot(xs, ys, label=name, zorder=3, **style)
        bars: Any = {"color": colour, "linewidth": 0.8, "alpha": 0.3, "zorder": 2}
        lows, highs = zip(*(point.accuracy_interval or (0, 0) for point in points), strict=True)
        axes.vlines(xs, [100 * low for low in lows], [100 * high for high in highs], **bars)
        spans = [(y, *point.speedup_interval) for y, point in zip(ys, points, strict=True) if point.speedup_interval]
        if spans and axis is _AXES["speedup"]:
            axes.hlines(*zip(*spans, strict=True), **bars)
        if knob := points[0].row.knob:
            handles.append(line)
            names.append(plain(f"{name} ({knob})"))
        for point, x, y in zip(points, xs, ys, strict=True):
            text = point_name(point).removeprefix(knob)[1:] if knob and point.row.knob == knob else name
            tags.append(Tag(plain(text), x, y, colour))
    taken = []
    if handles:
        legend = axes.legend(
            handles, names, loc="lower left" if axis.better > 0 else "lower right", fontsize=8, edgecolor="none"
        )
        taken.append(legend.get_window_extent())
    place_tags(axes, tags, taken)

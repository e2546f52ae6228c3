"""Accuracy against speed-up: a panel for each group, a curve for each decoder."""

import io
import itertools
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ..._store.reading import StoredGroup
from ..analysis.frontier import Series, on_frontier, series_of
from ..analysis.labels import label_groups
from ..analysis.results import Result
from .cells import plain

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
_FRONTIER: Any = {
    "color": "#dcdcdc",
    "linewidth": 5,
    "marker": "o",
    "markersize": 11,
    "solid_capstyle": "round",
    "solid_joinstyle": "round",
    "zorder": 1,
}
_BASELINE: Any = {"color": "#777777", "linewidth": 0.8, "linestyle": (0, (2, 3)), "zorder": 1.5}
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7b52ab", "#8c6d31", "#a3b000"]
_VARIANTS = [("o", "-"), ("s", "--"), ("^", ":"), ("D", "-."), ("v", "--"), ("P", ":"), ("X", "-.")]


def frontier_plot(results: Sequence[Result], kind: str) -> bytes | None:
    """The plot as png, pdf or svg, or None if no row has both an accuracy and a speed-up."""
    with matplotlib.rc_context(_STYLE):
        if (figure := draw(results)) is None:
            return None
        file = io.BytesIO()
        undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
        figure.savefig(file, format=kind, dpi=160, metadata=undated)
        return file.getvalue()


def draw(results: Sequence[Result]) -> Figure | None:
    panels: dict[StoredGroup, list[Series]] = defaultdict(list)
    for series in series_of(results):
        if any(point.speedup for point in series.points):
            panels[series.group].append(series)
    if not panels:
        return None
    styles = _styles([series.name for panel in panels.values() for series in panel])
    handles = [Line2D([], [], **style) for style in (*styles.values(), _FRONTIER, _BASELINE)]
    names = [*map(plain, styles), "frontier", "baseline's accuracy"]

    tasks = len({group.task for group in panels})
    across = tasks if 1 < tasks <= 4 and len(panels) % tasks == 0 else min(3, len(panels))  # A model to a line.
    down = -(-len(panels) // across)
    width = max(7.5, 4.8 * across)
    legend_columns = max(1, min(len(names), int(width / (0.7 + 0.075 * max(map(len, names))))))
    height = (3.9 if down == 1 else 3.3) * down + 0.24 * -(-len(names) // legend_columns) + 0.2
    figure = Figure(figsize=(width, height))
    figure.set_layout_engine("constrained", w_pad=0.12, h_pad=0.08)
    labels, frontier = label_groups(result.row.group for result in results), on_frontier(results)
    for place, (group, panel) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(down, across, place)
        axes.set_title(textwrap.fill(plain(str(labels[group])), 48), loc="left", fontsize=10.5, fontweight="bold")
        _panel(axes, panel, styles, frontier)
    figure.legend(handles, names, loc="outside lower center", ncols=legend_columns, frameon=False, fontsize=9)
    return figure


def _styles(names: Sequence[str]) -> dict[str, Any]:
    """A decoder's variants share its colour."""
    families: dict[str, list[str]] = defaultdict(list)
    for name in dict.fromkeys(names):
        families[name.partition(":")[0]].append(name)
    colours = itertools.cycle(_COLOURS)
    styles = {}
    for place, (family, members) in enumerate(families.items()):
        colour = "#222222" if family == "vanilla" else next(colours)
        # Once the colours repeat, the markers tell decoders apart.
        variants = itertools.islice(itertools.cycle(_VARIANTS), 3 * (place > len(_COLOURS)), None)
        for name, (marker, dashes) in zip(members, variants, strict=False):
            styles[name] = {"color": colour, "marker": marker, "linestyle": dashes, "markersize": 4.5, "linewidth": 1.2}
    return styles


def _panel(axes: Axes, panel: Sequence[Series], styles: dict[str, Any], frontier: set[Result]) -> None:
    places = {
        point: (point.speedup, 100 * (point.accuracy or 0))
        for series in panel
        for point in series.points
        if point.speedup
    }
    for series in panel:
        curve = [places[point] for point in series.points if point in places]
        axes.plot(*zip(*curve, strict=True), label=series.name, **styles[series.name])
    axes.plot(*zip(*sorted(places[point] for point in places if point in frontier), strict=True), **_FRONTIER)
    for point, (_, accuracy) in places.items():
        if point.baseline is point.row:
            axes.axhline(accuracy, **_BASELINE)

    speeds = [speed for speed, _ in places.values()]
    axes.set_xscale("log")
    axes.set_xlim(min(speeds) / 1.12, max(speeds) * 1.12)
    steps = (1, 2, 5) if max(speeds) > 25 * min(speeds) else (1, 1.5, 2, 3, 4, 6, 8)
    axes.xaxis.set_major_locator(LogLocator(subs=steps, numticks=20))
    axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}x"))
    # At least ten points high, so that a difference of a sample or two does not fill the panel.
    low, high = axes.get_ylim()
    if high - low < 10:
        middle = min(max((low + high) / 2, 4.5), 95.5)
        axes.set_ylim(middle - 5, middle + 5)
    size = panel[0].group.batch_size
    axes.set(xlabel="Speed-up" + f" at batch size {size}" * (size > 1), ylabel="Accuracy (%)")

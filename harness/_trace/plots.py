"""The entropy heat map and the per-token trajectory of one decode."""

from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from .record import Trace

_COMMITTED, _UNSEEN = "#d9d9d9", "#ffffff"
_STATES = {
    "not computed": _UNSEEN,
    "another token predicted": "#f4a582",
    "final token predicted": "#b8e186",
    "commit": "#276419",
    "committed": _COMMITTED,
}
_LABELLED_TOKENS = 96


def _grids(trace: Trace) -> tuple[np.ndarray, np.ndarray]:
    """Entropy, and an index into `_STATES`, as [steps, positions]."""
    final = trace["tokens"]
    entropy = np.full((len(trace["steps"]), len(final)), np.nan)
    states = np.zeros(entropy.shape, int)
    for number, step in enumerate(trace["steps"]):
        for position, token, value in zip(step["positions"], step["tokens"], step["entropy"], strict=True):
            if position < len(final):
                entropy[number, position] = value
                states[number, position] = 2 if token == final[position] else 1
        committed = [position for position in step["committed"] if position < len(final)]
        states[number, committed] = 3
        states[number + 1 :, committed] = 4
    return entropy, states


def _blocks(trace: Trace) -> Iterator[tuple[int, int, list[int]]]:
    """Each block with its first step and its number of steps."""
    steps, first = trace["steps"], 0
    for number in range(1, len(steps) + 1):
        if number == len(steps) or steps[number]["block"] != steps[first]["block"]:
            yield first, number - first, steps[first]["block"]
            first = number


def _canvas(trace: Trace, what: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    axes = figure.subplots()
    axes.set_title(f"{what}: {trace['decoder']} on {trace['model']}", parse_math=False)
    axes.set_ylabel("step")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure, axes


def entropy_map(trace: Trace) -> Figure:
    entropy, states = _grids(trace)
    figure, axes = _canvas(trace, "Entropy and blocks")
    axes.imshow(states == 4, cmap=ListedColormap([_UNSEEN, _COMMITTED]), vmin=0, vmax=1, aspect="auto")
    image = axes.imshow(entropy, cmap="viridis", vmin=0, aspect="auto", interpolation="nearest")
    colours = colormaps["Set1"]
    for index, (first, count, block) in enumerate(_blocks(trace)):
        for run in np.split(np.array(block), np.flatnonzero(np.diff(block) > 1) + 1):
            if len(run):
                colour = colours((0, 4, 7)[index % 3])  # Those that stand out on viridis.
                axes.add_patch(Rectangle((run[0] - 0.5, first - 0.5), len(run), count, fill=False, ec=colour, lw=1.8))
    axes.set_xlabel("position (outlined: the block; grey: committed; white: not computed)")
    figure.colorbar(image, label="entropy (nats)")
    return figure


def trajectory(trace: Trace) -> Figure:
    width = min(len(trace["tokens"]), trace["answer_tokens"] + 1, _LABELLED_TOKENS)
    states = _grids(trace)[1][:, :width]
    states = states[: int((states != 4).any(1).sum()) or 1]
    figure, axes = _canvas(trace, "Per-token trajectory")
    axes.imshow(states, cmap=ListedColormap(list(_STATES.values())), vmin=0, vmax=4, aspect="auto")
    labels = [ascii(trace["vocabulary"][str(token)])[1:-1] for token in trace["tokens"][:width]]
    axes.set_xticks(range(width), labels, rotation=90, fontsize=8, parse_math=False)
    handles = [Patch(facecolor=colour, edgecolor="#888888", label=name) for name, colour in _STATES.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure

"""Decoders of one prompt keep reaching the same canvas. Untimed, they wait for each other there and share the forward.

Nothing is remembered between passes. Those with the most masks go first, so all that will ever reach a canvas are
waiting at it when its turn comes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from .sequence import InFlight
from .transfer import upload
from .window import Network, Window


def next_in_team(team: Sequence[InFlight], canvases: int) -> list[InFlight]:
    """The sequences that stand at the first few of the canvases that have the most masks."""
    masks = [sequence.masks_left for sequence in team]
    most = max(masks)
    at: dict[bytes, list[InFlight]] = {}
    for sequence, left in zip(team, masks, strict=True):
        if left == most:
            at.setdefault(sequence.canvas.tokens.tobytes(), []).append(sequence)
    return [sequence for waiting in list(at.values())[:canvases] for sequence in waiting]


def run_once_each(network: Network, sequences: Sequence[InFlight]) -> Tensor:
    """What the network gives for all windows of the sequences, with equal windows computed once."""
    distinct: list[list[Window]] = []
    plain: dict[tuple[bytes, int], list[Window]] = {}
    order: list[tuple[Window, list[Window]]] = []
    for sequence in sequences:
        shared = True
        for window in sequence.windows:
            alone = window.cache is not None or window.positions is not None or window.attention or sequence.probes
            equals = [] if alone else plain.setdefault((window.ids.tobytes(), window.block), [])
            if not equals:
                distinct.append(equals)
                shared = False
            equals.append(window)
            order.append((window, equals))
        sequence.counts["shared"] += shared
    if len(distinct) == len(order):
        return network([window for window, _ in order])
    merged, firsts, total = {}, {}, 0
    for equals in distinct:
        merged[id(equals)], firsts[id(equals)] = _merge(equals), total
        total += len(merged[id(equals)].outputs)
    logits = network(list(merged.values()))
    rows = [
        firsts[id(equals)]
        + (
            np.arange(len(window.outputs))
            if len(equals) == 1
            else merged[id(equals)].outputs.searchsorted(window.outputs)
        )
        for window, equals in order
    ]
    return logits.index_select(0, upload(np.concatenate(rows), logits.device))


def _merge(equals: list[Window]) -> Window:
    if len(equals) == 1:
        return equals[0]
    wanted = np.zeros(len(equals[0].ids), bool)
    for window in equals:
        wanted[window.outputs] = True
    return replace(equals[0], outputs=wanted.nonzero()[0])

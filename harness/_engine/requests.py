"""The checks on what a plugin asks for, so that a wrong request fails its own sample and not the batch."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._api.canvas import Canvas, checked_positions
from .._api.errors import DecoderError
from .._api.features import misfit
from .._api.forward import Forward, Probe
from .job import Job
from .predict import NEEDS


def checked(request: Any, canvas: Canvas, job: Job, offers: Collection[str]) -> Forward:
    """A copy of the request in which every array has its right type."""
    if not isinstance(request, Forward):
        raise DecoderError(f"run must yield harness.Forward, not {type(request).__name__}")
    positions = checked_positions(canvas, request.positions, prompt=True).astype(np.int64, copy=False)
    listed = positions.tolist()
    if not listed or listed != sorted(set(listed)):
        raise DecoderError("a forward needs sorted, distinct positions, at least one")
    if not NEEDS.issuperset(request.needs):
        raise DecoderError(f"needs must be a collection of {', '.join(sorted(NEEDS))}, not {request.needs!r}")
    forward = Forward(positions, request.needs, request.refresh)
    if len(request.variants) or request.probe or request.attention or len(canvas.left_out):
        _add_features(forward, request, canvas)
        used = {name: getattr(forward, name) for name in ("variants", "probe", "attention")}
        used["left_out"] = len(canvas.left_out)
        if reason := misfit([name for name in used if used[name]], canvas.model, offers, job.cache, job.cache_policy):
            raise DecoderError(reason)
    return forward


def _add_features(forward: Forward, request: Forward, canvas: Canvas) -> None:
    if sum(map(bool, (len(request.variants), request.probe, request.attention))) > 1:
        raise DecoderError("a forward takes one of variants, probe and attention, not several")
    forward.variants = [_tokens(canvas, variant, "a variant") for variant in request.variants]
    if any(np.shape(variant) != canvas.sequence.shape for variant in forward.variants):
        raise DecoderError("a variant must be as long as canvas.sequence, which includes the prompt")
    if not isinstance(request.attention, int | np.integer) or request.attention < 0:
        raise DecoderError(f"attention must be a number of layers, not {request.attention!r}")
    forward.attention = int(request.attention)
    if probe := request.probe:
        tokens, places = (
            _tokens(canvas, probe.tokens, "a probe"),
            checked_positions(canvas, probe.positions, prompt=True),
        )
        sees, shape = np.asarray(probe.sees), (len(tokens), len(canvas.sequence) + len(tokens))
        if len(places) != len(tokens) or sees.dtype != bool or sees.shape != shape or not sees.any(1).all():
            raise DecoderError(
                f"a probe needs a position for each token, and `sees` as {shape} bools with one true a row"
            )
        forward.probe = Probe(tokens, places.astype(np.int64), sees)
    left_out = checked_positions(canvas, np.asarray(canvas.left_out)[np.less(canvas.left_out, canvas.length)])
    if (both := np.intersect1d(left_out, forward.positions)).size:
        raise DecoderError(f"position {both[0]} is left out, so it has no prediction")


def _tokens(canvas: Canvas, given: Any, owner: str) -> NDArray[np.int64]:
    ids = np.asarray(given)
    if (
        ids.ndim != 1
        or not ids.size
        or ids.dtype.kind not in "iu"
        or ids.min() < 0
        or ids.max() >= canvas.model.vocab_size
    ):
        raise DecoderError(f"{owner} must be a list of ids of the vocabulary of {canvas.model.vocab_size}")
    return ids.astype(np.int64)

"""Decodes that record each step, to be labelled by whether its top token is the one that the model ends with."""

import copy
from collections.abc import Generator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harness import BlockLoop, Canvas, CommitPolicy, Context, Forward, Loop, Positions, Prediction, Steps, Threshold

from .features import lps_features
from .files import Arrays

UNKNOWN = -1  # In a target, a position that was never decoded. In labels, one that the loss leaves out.


class Trace(Loop):
    """Decode for a target, then replay against it if there is a `replay`. The last of them has a `Recorder`.

    It returns the steps end to end: `features` and `labels` for each position, and the steps' `sizes`.
    """

    def __init__(self, decode: BlockLoop, replay: BlockLoop | None) -> None:
        self.decode, self.replay = decode, replay

    def setup(self, context: Context) -> None:
        self.decode.setup(context)
        if self.replay and self.replay.block is not self.decode.block:
            self.replay.setup(context)

    def run(self, canvas: Canvas) -> Steps:
        recorder = yield from _decode(self.decode, canvas)
        target = canvas.extra = np.where(canvas.masked, UNKNOWN, canvas.tokens)
        if self.replay:
            canvas.remask(np.arange(canvas.length))
            recorder = yield from _decode(self.replay, canvas)
        canvas.commit(canvas.masks(), canvas.model.eos_id)
        features, positions, tokens = map(np.concatenate, zip(*recorder.steps, strict=True))
        known = (tokens != UNKNOWN) & (target[positions] != UNKNOWN)
        return {
            "features": features,
            "labels": np.where(known, tokens == target[positions], UNKNOWN).astype(np.int8),
            "sizes": np.array([len(step[1]) for step in recorder.steps]),
        }


def _decode(loop: BlockLoop, canvas: Canvas) -> Generator[Forward, Prediction, Any]:
    """Run a fresh copy of the loop, and return its commit policy."""
    loop = copy.copy(loop)
    loop.start(canvas)
    steps = loop.run(canvas)
    try:
        request = next(steps)
        # The engine ends a block-causal decode soon after its answer, and would take the trace with it.
        while not (canvas.model.block_causal and answered(canvas)):
            request = steps.send((yield request))
    except StopIteration:
        pass
    return loop.commit


def answered(canvas: Canvas) -> bool:
    return not canvas.model.stop_ids.isdisjoint(canvas.tokens[: canvas.masked.argmax()].tolist())


def _matches(canvas: Canvas, prediction: Prediction) -> NDArray[np.bool_]:
    target = canvas.extra[prediction.positions]
    return (prediction.tokens == target) | (target == UNKNOWN)


class Recorder(CommitPolicy):
    """`steps` holds each step's features, positions and top tokens."""

    def start(self, canvas: Canvas) -> None:
        self.steps: list[tuple[NDArray[np.float32], Positions, NDArray[np.int64]]] = []


class LpsRecorder(Recorder):
    """Records while `rule` commits or, with none, the oracle."""

    needs = ("entropy", "margin")

    def __init__(self, rule: Threshold | None) -> None:
        self.rule = rule

    def commit(self, canvas: Canvas, prediction: Prediction) -> NDArray[np.bool_]:
        tokens = np.full(len(canvas.block), UNKNOWN)
        tokens[canvas.masked[canvas.block]] = prediction.tokens
        self.steps.append((lps_features(canvas, prediction), canvas.block, tokens))
        if self.rule:
            return self.rule.commit(canvas, prediction)
        right = _matches(canvas, prediction)
        if not right.any():  # The loop will commit the most confident position, so give it the target's token.
            best = prediction.confidence.argmax()
            prediction.tokens[best] = canvas.extra[prediction.positions[best]]
        return right


class FilterRecorder(Recorder):
    """Learn2PD's replay: commit all that matches the target, and the target itself once that gains nothing."""

    def __init__(self, size: int) -> None:
        self.size = size

    def rows(self, canvas: Canvas, block: Positions) -> Positions:
        return block

    def commit(self, canvas: Canvas, prediction: Prediction) -> NDArray[np.bool_]:
        confidence, tokens = prediction.confidence[:, None].copy(), prediction.tokens.copy()
        for start in range(0, len(tokens), self.size):
            piece = slice(start, start + self.size)
            self.steps.append((confidence[piece], prediction.positions[piece], tokens[piece]))
        masked = canvas.masked[prediction.positions]
        right = _matches(canvas, prediction) & masked
        if right.any():
            return right
        prediction.tokens[masked] = canvas.extra[prediction.positions[masked]]
        return masked


class OneByOne(CommitPolicy):
    """`vanilla`, except that the padding after the answer takes one forward a block."""

    def commit(self, canvas: Canvas, prediction: Prediction) -> NDArray[np.bool_]:
        return np.full(len(prediction.positions), answered(canvas))


def join(traces: list[Arrays]) -> Arrays:
    return {name: np.concatenate([trace[name] for trace in traces]) for name in traces[0]}

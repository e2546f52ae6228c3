"""KLASS (shkim0116/KLASS): commit what is confident and has stopped changing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harness import Canvas, Decoder, FixedBlocks, Knob, Prediction, option

from .vanilla import Schedule


@dataclass
class Stable(Schedule):
    confidence: float = option(0.9, "commit above this confidence...", min=0, max=1)
    kl: float = option(0.01, "...if KL(now || previous step) was below this...", min=0)
    history: int = option(2, "...in this many steps running", min=1)

    @property
    def needs(self) -> tuple[str, ...]:
        return ("probs", *super().needs)

    def start(self, canvas: Canvas) -> None:
        self._calm = np.zeros(canvas.length, int)
        self._before: tuple[Any, Any] | None = None  # The last step's positions and log-probabilities.

    def commit(self, canvas: Canvas, prediction: Prediction) -> NDArray[np.bool_]:
        positions, logs = prediction.positions, prediction.probs.clamp_min(1e-12).log()
        if self._before and np.isin(positions, self._before[0]).all():  # Not on a block's first step.
            earlier = self._before[1][self._before[0].searchsorted(positions)]
            divergence = (prediction.probs * (logs - earlier)).sum(-1).cpu().numpy()
            self._calm[positions] = np.where(divergence < self.kl, self._calm[positions] + 1, 0)
        self._before = positions, logs
        ready = (prediction.confidence > self.confidence) & (self._calm[positions] >= self.history)
        return ready if ready.any() else super().commit(canvas, prediction)


KLASS = Decoder(
    "klass",
    "commit what is confident and stable across steps",
    block=FixedBlocks,
    commit=Stable,
    knob=Knob("confidence", (0.5, 0.7, 0.9, 0.99)),
)

"""What a decoder asks the model for, and what it gets back."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .canvas import Positions
from .errors import DecoderError

if TYPE_CHECKING:
    import torch

# What does not line up with a prediction's positions, and how a forward asks for it.
_WHOLE = {
    "attention": "set the forward's attention",
    "probe": "give the forward a probe",
    "variants": "give the forward variants",
    "rescore": 'add "logits" to the policy\'s needs',
}


@dataclass(slots=True)
class Probe:
    """Extra tokens in a forward. They can read the sequence, which does not see them.

    Attributes:
        tokens, positions: each extra token, and the place on the canvas whose position id it gets.
        sees: [tokens, sequence + tokens], true where a token attends to a position of `canvas.sequence`, or to one of
            the extra tokens.
    """

    tokens: ArrayLike
    positions: ArrayLike
    sees: NDArray[np.bool_]


@dataclass(slots=True)
class Forward:
    """A request for one forward pass, answered with a `Prediction` at `positions`.

    Attributes:
        positions: sorted and distinct. Negative ones lie in the prompt.
        needs: what to compute besides tokens and confidence: "entropy", "margin", "probs", "logits".
        refresh: false inside a block, where a KV cache may reuse what it has stored.
        variants: edited copies of `canvas.sequence` to run in its place. They read the cache and do not change it.
        probe: extra tokens to run beside the sequence.
        attention: the number of last layers whose attention weights to average.
    """

    positions: Positions
    needs: Collection[str] = ()
    refresh: bool = True
    variants: Sequence[ArrayLike] = ()
    probe: Probe | None = None
    attention: int = 0


class Prediction:
    """The model's output. Every array but `attention` lines up with `positions`."""

    __slots__ = ("_extras", "confidence", "positions", "tokens")

    def __init__(
        self, positions: Positions, tokens: NDArray[np.int64], confidence: NDArray[np.floating], **extras: Any
    ) -> None:
        self.positions = positions
        self.tokens = tokens  # The top token, or the sampled one at a temperature. Never the mask.
        self.confidence = confidence  # That token's probability over the whole vocabulary, at temperature 1.
        self._extras = extras

    @property
    def entropy(self) -> NDArray[np.floating]:
        """In nats."""
        return self._extra("entropy")

    @property
    def margin(self) -> NDArray[np.floating]:
        """The highest probability less the second highest."""
        return self._extra("margin")

    @property
    def probs(self) -> torch.Tensor:
        """The whole distributions, [positions, vocabulary] in float32, on the model's device."""
        return self._extra("probs")

    @property
    def logits(self) -> torch.Tensor:
        """[positions, vocabulary] in float32, on the model's device, after any guidance and `ban_eos`."""
        return self._extra("logits")

    @property
    def attention(self) -> torch.Tensor:
        """[queries, keys] over `canvas.sequence`, the mean of all heads, on the model's device."""
        return self._extra("attention")

    @property
    def probe(self) -> Prediction:
        """The output at each of the probe's tokens, with no shift applied. Its positions count them from 0."""
        return self._extra("probe")

    @property
    def variants(self) -> list[Prediction]:
        """The prediction for each variant. This one is the first's."""
        return self._extra("variants")

    def with_logits(self, logits: torch.Tensor) -> Prediction:
        """The tokens and confidence that other logits give at these positions, under the decoder's options."""
        return self._extra("rescore")(self.positions, logits)

    def adding(self, **extras: Any) -> Prediction:
        """A copy that also holds these."""
        return Prediction(self.positions, self.tokens, self.confidence, **self._extras | extras)

    def at(self, positions: Positions) -> Prediction:
        """The prediction at some of its positions."""
        if positions.tobytes() == self.positions.tobytes():
            return self
        index = np.minimum(self.positions.searchsorted(positions), len(self.positions) - 1)
        absent = positions[self.positions[index] != positions]
        if absent.size:
            raise DecoderError(f"position {absent[0]} was not among those that the forward was asked for")
        extras = {name: values if name in _WHOLE else values[index] for name, values in self._extras.items()}
        if "variants" in extras:
            extras["variants"] = [variant.at(positions) for variant in extras["variants"]]
        return Prediction(positions, self.tokens[index], self.confidence[index], **extras)

    def _extra(self, name: str) -> Any:
        if name not in self._extras:
            remedy = _WHOLE.get(name, f'add "{name}" to the policy\'s needs')
            raise DecoderError(f"{name} was not computed; {remedy}")
        return self._extras[name]

"""What a cache that chooses layer by layer is shown, and the check of what it chose."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._api.errors import DecoderError
from .._models.architecture import Architecture
from .layers import Layer, rms_norm
from .transfer import upload
from .window import Window


class LayerView:
    """The engine's `CacheLayer`."""

    def __init__(self, sizes: Architecture, layer: Layer, index: int, x: Tensor, window: Window) -> None:
        assert window.by_layer and window.cache
        self.index, self.input = index, x
        self._sizes, self._layer, self._tally = sizes, layer, window.by_layer
        self._values = window.cache[index][0, sizes.kv_heads :].transpose(0, 1)

    def compute_values(self, positions: range) -> Tensor:
        sizes, layer = self._sizes, self._layer
        self._tally.projected += len(positions)
        project = layer.qkv.last_rows(sizes.kv_heads * sizes.head_size)
        return project(rms_norm(self._part(self.input, positions), layer.attention_norm, sizes.eps))

    def stored_values(self, positions: range) -> Tensor:
        return self._part(self._values, positions).clone(memory_format=torch.contiguous_format).flatten(1)

    def store_values(self, positions: range, values: Tensor) -> None:
        target = self._part(self._values, positions)
        target.copy_(values.reshape(target.shape))

    def _part(self, tensor: Tensor, positions: range) -> Tensor:
        start = positions.start + self._tally.origin
        if positions.step != 1 or start < 0 or start + len(positions) > len(self.input):
            raise DecoderError(f"{positions} is not a run of the sequence's positions")
        return tensor.narrow(0, start, len(positions))


def as_slots(chosen: Any, origin: int, x: Tensor) -> Tensor | None:
    """A cache's choice as indices into the layer's input `x`."""
    if chosen is None:
        return None
    if not isinstance(chosen, Tensor):
        chosen = torch.from_numpy(np.array(chosen, None if len(chosen) else np.int64))
    if chosen.dim() != 1 or chosen.dtype not in (torch.int32, torch.int64):
        raise DecoderError("choose must return positions as integers, or None")
    slots = chosen.long() + origin
    if not slots.is_cpu:  # Checking would make the host wait in every layer.
        return slots.to(x.device)
    listed = slots.numpy().tolist()
    if listed and (min(listed) < 0 or max(listed) >= len(x) or len(set(listed)) < len(listed)):
        raise DecoderError("choose must return distinct positions of the sequence")
    return upload(slots.numpy(), x.device)

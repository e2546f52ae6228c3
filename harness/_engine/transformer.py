"""One transformer for every family. A pass packs windows of several sequences end to end, without padding."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from .._models.architecture import Architecture
from .layers import Layer, rms_norm
from .linear import Linear
from .transfer import upload


@dataclass(slots=True)
class Window:
    """The part of one sequence that a pass computes.

    Attributes:
        ids: the tokens at positions `start`, `start + 1`, ...
        outputs: which of them need an output, counted from `start`.
        keys: they attend to positions below this one.
        cache: for each layer, [1, 2 * kv heads, positions, head size]. The window's keys and values are written into
            it, and the rest are read from it. Without one, the window must be the whole sequence.
        block: the attention block of a block-causal model; 0 for full attention.
    """

    ids: NDArray[np.int64]
    start: int
    outputs: NDArray[np.int64]
    keys: int
    cache: list[Tensor] | None = None
    block: int = 0


class Transformer:
    def __init__(
        self, sizes: Architecture, embedding: Tensor, layers: list[Layer], final_norm: Tensor, head: Linear
    ) -> None:
        self.sizes, self.embedding, self.layers, self.final_norm, self.head = sizes, embedding, layers, final_norm, head
        self._devices = [layer.attention_norm.device for layer in layers]
        self._rotations = torch.empty(0, device=embedding.device)

    def new_cache(self, length: int) -> list[Tensor]:
        shape = (1, 2 * self.sizes.kv_heads, length, self.sizes.head_size)
        return [torch.empty(shape, device=device, dtype=self.embedding.dtype) for device in self._devices]

    def __call__(self, windows: Sequence[Window]) -> Tensor:
        """Logits of every window's outputs, in order: [outputs, vocabulary]."""
        sizes, device = self.sizes, self.embedding.device
        lengths = [len(window.ids) for window in windows]
        ids, positions, outputs = self._upload(windows, device)
        x = self.embedding.index_select(0, ids)
        rotation = self._rotation(max(window.keys for window in windows)).index_select(0, positions)
        rotation = rotation.view(torch.complex64)
        counts, masks = lengths, _masks(windows, positions, lengths)
        for index, layer in enumerate(self.layers):
            if self._devices[index] != device:
                device = self._devices[index]
                x, rotation, outputs, positions = (part.to(device) for part in (x, rotation, outputs, positions))
                masks = _masks(windows, positions, lengths)
            q, kv = self._project(layer, x, rotation)
            if index == sizes.layers - 1:  # No later layer reads the other outputs.
                x, q = x.index_select(0, outputs), q.index_select(2, outputs)
                counts = [len(window.outputs) for window in windows]
                masks = _masks(windows, positions.index_select(0, outputs), counts)
            if len(windows) == 1:
                mixed = self._attend(q, kv, windows[0], masks[0], index)
            else:
                parts = zip(q.split_with_sizes(counts, 2), kv.split_with_sizes(lengths, 2), windows, masks, strict=True)
                mixed = torch.cat([self._attend(*part, index) for part in parts], 1)
            x += layer.out(mixed.reshape(x.shape[0], -1))
            x += layer.mlp(rms_norm(x, layer.mlp_norm, sizes.eps))
        return self.head(rms_norm(x.to(self.final_norm.device), self.final_norm, sizes.eps))

    def _project(self, layer: Layer, x: Tensor, rotation: Tensor) -> tuple[Tensor, Tensor]:
        """Queries [1, heads, tokens, head size], and keys with values [1, 2 * kv heads, tokens, head size]."""
        sizes = self.sizes
        qkv = layer.qkv(rms_norm(x, layer.attention_norm, sizes.eps)).view(1, x.shape[0], -1, sizes.head_size)
        qk = qkv.narrow(2, 0, sizes.heads + sizes.kv_heads)
        exact = (qk if layer.qk_norm is None else rms_norm(qk, layer.qk_norm, sizes.eps)).float()
        exact.view(torch.complex64).mul_(rotation)
        if exact is not qk:
            qk.copy_(exact)
        return qkv.transpose(1, 2).split_with_sizes((sizes.heads, 2 * sizes.kv_heads), 1)  # type: ignore[return-value]

    def _attend(self, q: Tensor, kv: Tensor, window: Window, mask: Tensor | None, layer: int) -> Tensor:
        """[1, queries, heads, head size]"""
        if window.cache is not None:
            stored = window.cache[layer]
            stored.narrow(2, window.start, len(window.ids)).copy_(kv)
            kv = stored if stored.shape[2] == window.keys else stored.narrow(2, 0, window.keys)
        heads = self.sizes.kv_heads
        k, v = kv.split_with_sizes((heads, heads), 1)
        return F.scaled_dot_product_attention(q, k, v, mask, enable_gqa=heads != self.sizes.heads).transpose(1, 2)

    @staticmethod
    def _upload(windows: Sequence[Window], device: torch.device) -> tuple[Tensor, ...]:
        """Ids, positions and outputs of all windows, in one transfer."""
        ids, positions, outputs, total = [], [], [], 0
        for window in windows:
            ids.append(window.ids)
            positions.append(np.arange(window.start, window.start + len(window.ids)))
            outputs.append(window.outputs + total)
            total += len(window.ids)
        packed = upload(np.concatenate(ids + positions + outputs), device)
        return packed.split_with_sizes((total, total, len(packed) - 2 * total))

    def _rotation(self, length: int) -> Tensor:
        """Cosines and sines in turn, [positions, 1, head size]. Dimensions that do not rotate get angle 0."""
        if len(self._rotations) < length:
            sizes = self.sizes
            speeds = torch.zeros(sizes.head_size // 2, device="cpu")
            exponents = torch.arange(0, sizes.rotary, 2, dtype=torch.float32, device="cpu") / sizes.rotary
            speeds[: len(exponents)] = 1.0 / sizes.theta**exponents
            angles = torch.outer(torch.arange(max(2 * length, 4096), dtype=torch.float32, device="cpu"), speeds)
            table = torch.stack([angles.cos(), angles.sin()], -1).view(-1, 1, sizes.head_size)
            self._rotations = table.to(self.embedding.device)
        return self._rotations


def _masks(windows: Sequence[Window], positions: Tensor, counts: list[int]) -> list[Tensor | None]:
    """Block-causal masks, [queries, keys]. A window inside the last block sees every key, and needs none."""
    masks: list[Tensor | None] = []
    at = 0
    for window, count in zip(windows, counts, strict=True):
        if window.block and window.start // window.block != (window.keys - 1) // window.block:
            keys = torch.arange(window.keys, device=positions.device) // window.block
            masks.append(keys <= positions[at : at + count, None] // window.block)
        else:
            masks.append(None)
        at += count
    return masks

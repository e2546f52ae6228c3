"""A weight matrix in the form that its device multiplies fastest."""

import platform

import torch
import torch.nn.functional as F
from torch import Tensor

_CAN_PACK = torch.backends.mkldnn.is_available() and platform.machine() in ("x86_64", "AMD64")
_PACK_FROM = 2**18  # Elements. Below this, oneDNN's cost for each call outweighs its gain.
_WIDEN_AT_ONCE = 2**21  # Elements: a float32 copy of this size stays in the processor's cache.


class Linear:
    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self.weight, self.bias = weight, bias
        self._parts: dict[int, Linear] = {}

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def add_to(self, total: Tensor, x: Tensor) -> None:
        total += self(x)

    def last_rows(self, count: int) -> "Linear":
        """The product that gives only the last `count` outputs."""
        if count not in self._parts:
            bias = None if self.bias is None else self.bias[-count:]
            self._parts[count] = linear(self.weight.to_dense()[-count:], bias)
        return self._parts[count]


def linear(weight: Tensor, bias: Tensor | None = None) -> Linear:
    if weight.is_cpu and weight.dtype != torch.float32 and not _native(weight.dtype):
        return _Widened(weight, bias)
    if weight.is_cpu and weight.numel() >= _PACK_FROM and _CAN_PACK:
        # Otherwise every product rearranges the weight anew, which dominates when a cache leaves few rows.
        return _Packed(torch.ops.mkldnn._reorder_linear_weight(weight, 32), bias)
    return _Plain(weight, bias)


def _native(dtype: torch.dtype) -> bool:
    if not torch.backends.mkldnn.is_available():
        return False
    probes = torch.ops.mkldnn
    return probes._is_mkldnn_bf16_supported() if dtype == torch.bfloat16 else probes._is_mkldnn_fp16_supported()


class _Plain(Linear):
    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__(weight, bias)
        self._transposed = weight.t()

    def __call__(self, x: Tensor) -> Tensor:
        return x.mm(self._transposed) if self.bias is None else self.bias.addmm(x, self._transposed)

    def add_to(self, total: Tensor, x: Tensor) -> None:
        """The product's own kernel does the addition."""
        total.addmm_(x, self._transposed)
        if self.bias is not None:
            total += self.bias


class _Packed(Linear):
    def __call__(self, x: Tensor) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(x, self.weight, self.bias, "none", [], "")


class _Widened(Linear):
    """For a processor without 16-bit products, where torch's own fallback is several times slower.

    The arithmetic is that of a GPU: 16-bit inputs, sums in float32, one rounding at the end.
    """

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__(weight, bias)
        self._pieces = weight.split(max(1, _WIDEN_AT_ONCE // weight.shape[1]))

    def __call__(self, x: Tensor) -> Tensor:
        wide = x.float()
        parts = [F.linear(wide, piece.float()) for piece in self._pieces]
        product = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
        return (product if self.bias is None else product.add_(self.bias)).to(x.dtype)

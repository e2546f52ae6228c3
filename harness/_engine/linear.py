"""A weight matrix in the form that its device multiplies fastest."""

import platform
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

Linear = Callable[[Tensor], Tensor]

_CAN_PACK = torch.backends.mkldnn.is_available() and platform.machine() in ("x86_64", "AMD64")
_PACK_FROM = 2**18  # Elements. Below this, oneDNN's cost for each call outweighs its gain.
_WIDEN_AT_ONCE = 2**21  # Elements: a float32 copy of this size stays in the processor's cache.


def linear(weight: Tensor, bias: Tensor | None = None) -> Linear:
    if weight.is_cpu and weight.dtype != torch.float32 and not _native(weight.dtype):
        return partial(_widened, weight.split(max(1, _WIDEN_AT_ONCE // weight.shape[1])), bias)
    if weight.is_cpu and weight.numel() >= _PACK_FROM and _CAN_PACK:
        # Otherwise every product rearranges the weight anew, which dominates when a cache leaves few rows.
        return partial(_packed, torch.ops.mkldnn._reorder_linear_weight(weight, 32), bias)
    return partial(F.linear, weight=weight, bias=bias)


def _native(dtype: torch.dtype) -> bool:
    if not torch.backends.mkldnn.is_available():
        return False
    probes = torch.ops.mkldnn
    return probes._is_mkldnn_bf16_supported() if dtype == torch.bfloat16 else probes._is_mkldnn_fp16_supported()


def _packed(weight: Tensor, bias: Tensor | None, x: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


def _widened(pieces: tuple[Tensor, ...], bias: Tensor | None, x: Tensor) -> Tensor:
    """For a processor without 16-bit products, where torch's own fallback is several times slower.

    The arithmetic is that of a GPU: 16-bit inputs, sums in float32, one rounding at the end.
    """
    wide = x.float()
    parts = [F.linear(wide, piece.float()) for piece in pieces]
    product = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
    return (product if bias is None else product.add_(bias)).to(x.dtype)

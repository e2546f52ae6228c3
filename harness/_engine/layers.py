"""The parts of a transformer layer. Plain objects: `nn.Module` costs microseconds a call, and nothing here trains."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .linear import Linear


def rms_norm(x: Tensor, weight: Tensor, eps: float) -> Tensor:
    """The sum of squares is taken in float32, whatever the model's dtype."""
    if not x.is_cpu:
        if weight.dim() == 1:  # One kernel.
            return F.rms_norm(x, weight.shape, weight, eps)
        return F.rms_norm(x, x.shape[-1:], None, eps).mul_(weight)
    # torch has no fused kernel on the CPU, and its composite takes twice as many operations as this.
    wide = x.float()
    length = torch.linalg.vector_norm(wide, 2, -1, True)
    scale = torch.addcmul(_constant(eps), length, length, value=1 / x.shape[-1]).rsqrt_()
    return (wide * scale if wide is x else wide.mul_(scale).to(x.dtype)).mul_(weight)


@functools.cache
def _constant(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float32, device="cpu")


def swiglu(gate_up: Tensor) -> Tensor:
    gate, up = gate_up.split_with_sizes([gate_up.shape[1] // 2] * 2, 1)
    return F.silu(gate).mul_(up)


@dataclass
class MLP:
    gate_up: Linear
    down: Linear

    def __call__(self, x: Tensor) -> Tensor:
        return self.down(swiglu(self.gate_up(x)))

    def add_to(self, total: Tensor, x: Tensor) -> None:
        self.down.add_to(total, swiglu(self.gate_up(x)))


@dataclass
class Layer:
    attention_norm: Tensor
    qkv: Linear
    qk_norm: Tensor | None  # [heads + kv heads, head size]
    out: Linear
    mlp_norm: Tensor
    mlp: Callable[[Tensor], Tensor]

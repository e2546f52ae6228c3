"""A mixture of experts in place of a layer's MLP."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._models.architecture import Experts
from .layers import MLP, swiglu


@dataclass
class Mixture:
    """Tokens are sorted by expert, so each expert does one matrix product."""

    sizes: Experts
    router: Tensor  # [experts, width], float32
    bias: Tensor | None  # [experts], float32
    gate_up: Tensor  # [experts, 2 * inner, width]
    down: Tensor  # [experts, width, inner]
    shared: MLP | None

    def __call__(self, x: Tensor) -> Tensor:
        chosen, weights = self._route(x)
        experts, order = chosen.flatten().sort(stable=True)
        ends = torch.searchsorted(experts, torch.arange(self.sizes.count, device=x.device), right=True, out_int32=True)
        inputs = x[order // self.sizes.per_token]
        outputs = _grouped(swiglu(_grouped(inputs, self.gate_up, ends)), self.down, ends)
        by_token = torch.empty_like(outputs).index_copy_(0, order, outputs).unflatten(0, chosen.shape)
        mixed = (by_token * weights[..., None]).sum(1).to(x.dtype)
        return mixed.add_(self.shared(x)) if self.shared else mixed

    def _route(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each token's experts, and their weights."""
        logits = F.linear(x.float(), self.router)
        if self.bias is None:
            weights, chosen = logits.softmax(-1).topk(self.sizes.per_token)
            return chosen, weights
        scores = logits.sigmoid()  # The bias steers the choice only; the weights are the plain scores.
        groups = (scores + self.bias).unflatten(1, (self.sizes.groups, -1))
        best = groups.topk(2).values.sum(-1).topk(self.sizes.groups_kept).indices
        dropped = torch.ones(groups.shape[:2], dtype=torch.bool, device=x.device).scatter_(1, best, False)
        chosen = groups.masked_fill(dropped[..., None], -torch.inf).flatten(1).topk(self.sizes.per_token).indices
        weights = scores.gather(1, chosen)
        return chosen, weights / (weights.sum(-1, keepdim=True) + 1e-20) * self.sizes.scale


def _has_grouped_mm(x: Tensor) -> bool:
    if not hasattr(F, "grouped_mm"):
        return False
    return x.is_cpu or (x.is_cuda and x.dtype == torch.bfloat16 and torch.cuda.get_device_capability(x.device)[0] >= 8)


def _grouped(x: Tensor, weights: Tensor, ends: Tensor) -> Tensor:
    """Rows `ends[e - 1]:ends[e]` of x times the transpose of `weights[e]`."""
    if _has_grouped_mm(x) and all(size * x.itemsize % 16 == 0 for size in weights.shape[1:]):
        return F.grouped_mm(x, weights.mT, offs=ends)
    parts = x.tensor_split(ends[:-1].tolist())
    return torch.cat([F.linear(part, weights[expert]) for expert, part in enumerate(parts) if len(part)])

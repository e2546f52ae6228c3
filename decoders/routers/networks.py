"""The routers' forward passes, shared by training and decoding.

They are functions of plain tensors: a router runs inside the timer, where modules would cost as much as its arithmetic.
"""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from .layouts import HEADS, LAYERS, Layout

Weights = Mapping[str, Tensor]


def lbs(weights: Weights, entropy: Tensor, tokens: Tensor | None, present: Tensor | None = None) -> Tensor:
    """Logits [batch, masks] from entropies [batch, masks] and the output of `project` [batch, masks, 64].

    `present` is false at padding.
    """
    x = _linear(weights, "entropy.1", functional.gelu(_linear(weights, "entropy.0", entropy.unsqueeze(-1))))
    x = _norm(weights, "entropy.norm", x)
    x = _linear(weights, "combine", x if tokens is None else torch.cat([x, tokens], -1))
    return _encode(weights, x + weights["position"][: x.shape[1]], present, 0.0)


def project(weights: Weights, embeddings: Tensor) -> Tensor:
    """LBS's token branch, on rows of the base model's embedding table."""
    return _linear(weights, "token", embeddings.to(weights["token.weight"].device).float())


def project_table(weights: Weights, table: Tensor) -> Tensor:
    """The token branch for the whole vocabulary, in pieces, because a real table is 2 GB in float32."""
    return torch.cat([project(weights, rows) for rows in table.split(4096)])


def lps(weights: Weights, features: Tensor, present: Tensor | None = None, dropout: float = 0.0) -> Tensor:
    """Logits [batch, block] from features [batch, block, columns]."""
    x = functional.gelu(_norm(weights, "embed.norm", _linear(weights, "embed", features)))
    return _encode(weights, x, present, dropout)


def learn2pd(weights: Weights, confidence: Tensor) -> Tensor:
    """Logits [batch, block] from confidences [batch, block]."""
    return _linear(weights, "linear2", _linear(weights, "linear1", confidence).relu())


def initial(layout: Layout, seed: int, device: str) -> dict[str, Tensor]:
    """Trainable tensors, drawn as PyTorch's layers draw theirs."""
    rng = np.random.default_rng(seed)
    arrays = {}
    for name, shape in layout.items():
        layer, _, role = name.rpartition(".")
        if name == "position":
            arrays[name] = rng.normal(0, 0.02, shape)
        elif layer.endswith("norm"):
            arrays[name] = np.full(shape, role == "weight")
        else:
            arrays[name] = rng.uniform(-1, 1, shape) / np.sqrt(layout[f"{layer}.weight"][1])
    return {name: tensor.requires_grad_() for name, tensor in upload(arrays, device).items()}


def upload(arrays: Mapping[str, NDArray], device: str) -> dict[str, Tensor]:
    return {name: torch.from_numpy(array.astype(np.float32)).to(device) for name, array in arrays.items()}


def _encode(weights: Weights, x: Tensor, present: Tensor | None, dropout: float) -> Tensor:
    """Pre-norm Transformer layers and the head. Without attention weights, it is an MLP over each position."""
    batch, length, width = x.shape
    visible = None if present is None else present[:, None, None, :]
    for layer in range(LAYERS):
        if f"{layer}.qkv.weight" in weights:
            qkv = _linear(weights, f"{layer}.qkv", _norm(weights, f"{layer}.attention.norm", x))
            heads = qkv.view(batch, length, 3, HEADS, -1).permute(2, 0, 3, 1, 4)
            # On MPS, some versions of torch attend wrongly over permuted views, and raise no error.
            q, k, v = (heads.contiguous() if x.is_mps else heads).unbind()
            mixed = functional.scaled_dot_product_attention(q, k, v, visible)
            x = x + _drop(
                _linear(weights, f"{layer}.out", mixed.transpose(1, 2).reshape(batch, length, width)), dropout
            )
        hidden = functional.gelu(_linear(weights, f"{layer}.up", _norm(weights, f"{layer}.mlp.norm", x)))
        x = x + _drop(_linear(weights, f"{layer}.down", _drop(hidden, dropout)), dropout)
    return _linear(weights, "head", x).squeeze(-1)


def _linear(weights: Weights, name: str, x: Tensor) -> Tensor:
    return functional.linear(x, weights[name + ".weight"], weights[name + ".bias"])


def _norm(weights: Weights, name: str, x: Tensor) -> Tensor:
    return torch.layer_norm(x, x.shape[-1:], weights[name + ".weight"], weights[name + ".bias"])


def _drop(x: Tensor, rate: float) -> Tensor:
    return functional.dropout(x, rate) if rate else x

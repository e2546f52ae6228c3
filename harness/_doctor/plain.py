"""The forward pass in NumPy and float64, written for clarity. It shares no kernel and no layout with the engine."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .._models.architecture import Architecture, Experts

Floats = NDArray[np.float64]


class PlainModel:
    def __init__(self, sizes: Architecture, weights: Mapping[str, Tensor]) -> None:
        self._sizes = sizes
        self._weights = {name.removesuffix(".weight"): tensor.double().numpy() for name, tensor in weights.items()}

    def logits(self, ids: Sequence[int], block: int) -> Floats:
        """Row i predicts position i. `block` is the attention block, or 0 for full attention."""
        sizes, places = self._sizes, np.arange(len(ids))
        names, blocks = sizes.family.tensors, places // (block or len(ids))
        x = self._weights[names["embedding"]][list(ids)]
        for layer in range(sizes.layers):
            own = {role: name.format(layer) for role, name in names.items()}
            x = x + self._attention(own, self._norm(own["attention_norm"], x), blocks[:, None] >= blocks)
            normed = self._norm(own["mlp_norm"], x)
            if sizes.experts and sizes.sparse(layer):
                x = x + self._mixture(own["mlp"], sizes.experts, normed)
            else:
                x = x + self._mlp(own["gate"], own["up"], own["down"], normed)
        logits = self._linear(names["head"], self._norm(names["final_norm"], x))
        return logits[(places - sizes.family.shifted).clip(0)]

    def _linear(self, name: str, x: Floats) -> Floats:
        return x @ self._weights[name].T + self._weights.get(f"{name}.bias", 0)

    def _norm(self, name: str, x: Floats) -> Floats:
        return x / np.sqrt((x**2).mean(-1, keepdims=True) + self._sizes.eps) * self._weights[name]

    def _attention(self, names: Mapping[str, str], x: Floats, visible: NDArray[np.bool_]) -> Floats:
        sizes = self._sizes
        qkv = np.hstack([self._linear(names[role], x) for role in (["qkv"] if "qkv" in names else "qkv")])
        heads = qkv.reshape(len(x), -1, sizes.head_size).swapaxes(0, 1)
        q, k, v = np.split(heads, [sizes.heads, sizes.heads + sizes.kv_heads])
        if sizes.family.qk_norm:
            q, k = self._norm(names["q_norm"], q), self._norm(names["k_norm"], k)
        k, v = (part.repeat(sizes.heads // sizes.kv_heads, 0) for part in (k, v))
        scores = self._rotated(q) @ self._rotated(k).swapaxes(1, 2) / np.sqrt(sizes.head_size)
        mixed = softmax(np.where(visible, scores, -np.inf)) @ v
        return self._linear(names["out"], mixed.swapaxes(0, 1).reshape(len(x), -1))

    def _rotated(self, heads: Floats) -> Floats:
        half = self._sizes.rotary // 2
        angles = np.outer(np.arange(heads.shape[1]), self._sizes.theta ** (-np.arange(half) / half))
        first, second, rest = np.split(heads, [half, 2 * half], -1)
        turned = (first + 1j * second) * np.exp(1j * angles)
        return np.concatenate([turned.real, turned.imag, rest], -1)

    def _mlp(self, gate: str, up: str, down: str, x: Floats) -> Floats:
        gates = self._linear(gate, x)
        return self._linear(down, gates * _sigmoid(gates) * self._linear(up, x))

    def _mixture(self, name: str, experts: Experts, x: Floats) -> Floats:
        def expert(part: str) -> Floats:
            gate, up, down = (f"{name}.{part}.{role}_proj" for role in ("gate", "up", "down"))
            return self._mlp(gate, up, down, x)

        logits = self._linear(f"{name}.gate", x)
        if experts.grouped:
            groups = (_sigmoid(logits) + self._weights[f"{name}.gate.expert_bias"]).reshape(len(x), experts.groups, -1)
            kept = _best((groups * _best(groups, 2)).sum(-1), experts.groups_kept)
            ranks = np.where(kept[..., None], groups, -np.inf).reshape(logits.shape)
            shares = _sigmoid(logits) * _best(ranks, experts.per_token)
            shares *= experts.scale / shares.sum(-1, keepdims=True)
        else:
            shares = softmax(logits) * _best(logits, experts.per_token)
        routed = np.sum([shares[:, [index]] * expert(f"experts.{index}") for index in range(experts.count)], 0)
        return routed + expert("shared_experts") if experts.shared else routed


def softmax(x: Floats) -> Floats:
    powers = np.exp(x - x.max(-1, keepdims=True))
    return powers / powers.sum(-1, keepdims=True)


def _sigmoid(x: Floats) -> Floats:
    return 1 / (1 + np.exp(-x))


def _best(values: Floats, count: int) -> NDArray[np.bool_]:
    return values >= np.sort(values, -1)[..., [-count]]

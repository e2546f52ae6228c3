"""Loaded routers, as functions from arrays to probabilities. This is all of a router that runs inside the timer."""

import numpy as np
import torch
from numpy.typing import NDArray

from harness import Context

from . import networks
from .files import Arrays


class Lbs:
    """On the model's device, since it attends over the whole canvas."""

    def __init__(self, tensors: Arrays, context: Context) -> None:
        self._device = context.device
        self._weights = weights = networks.upload(tensors, context.device)
        self._table = networks.project_table(weights, context.model.embedding()) if "token.weight" in weights else None

    def __call__(self, entropy: NDArray[np.floating], tokens: NDArray[np.int64]) -> NDArray[np.floating]:
        projected = None if self._table is None else self._table[torch.from_numpy(tokens[None]).to(self._device)]
        logits = networks.lbs(self._weights, torch.from_numpy(entropy[None]).to(self._device), projected)
        return logits.sigmoid().cpu().numpy()[0]


class Lps:
    """On the host: its inputs are there already, and its few dozen tiny operations would each be a kernel launch."""

    def __init__(self, tensors: Arrays, columns: list[int]) -> None:
        self._weights, self._columns = networks.upload(tensors, "cpu"), columns

    def __call__(self, features: NDArray[np.float32]) -> NDArray[np.floating]:
        return networks.lps(self._weights, torch.from_numpy(features.take(self._columns, 1)[None])).sigmoid().numpy()[0]


class Filter:
    """A block longer than the filter is taken in pieces, and a shorter one is padded with zeros."""

    def __init__(self, tensors: Arrays) -> None:
        self._weights, self._size = networks.upload(tensors, "cpu"), len(tensors["linear1.bias"])

    def __call__(self, confidence: NDArray[np.floating]) -> NDArray[np.floating]:
        padded = np.zeros((-(-len(confidence) // self._size), self._size), np.float32)
        padded.ravel()[: len(confidence)] = confidence
        return networks.learn2pd(self._weights, torch.from_numpy(padded)).sigmoid().numpy().ravel()[: len(confidence)]

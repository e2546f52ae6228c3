"""The two crossings between host and device that a step makes."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor


def upload(array: NDArray[Any], device: torch.device) -> Tensor:
    """CUDA stages the array before returning. Elsewhere an asynchronous copy might outlive it."""
    return torch.from_numpy(array).to(device, non_blocking=device.type == "cuda")


def download(table: Tensor) -> NDArray[Any]:
    """The step's one wait for the device: a loop cannot go on without its prediction."""
    return table.cpu().numpy()

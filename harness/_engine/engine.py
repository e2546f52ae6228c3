"""A model with its weights on a device."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from .._api.errors import HarnessError, UsageError
from .._models.description import ModelDescription
from .._models.devices import (
    choose_devices,
    choose_dtype,
    keep_freed_memory,
    out_of_memory,
    require_memory,
    torch_dtype,
)
from .autoregressive import AutoregressiveDriver
from .driver import Driver
from .transformer import Window
from .weights import ShardReader, build_transformer


class Engine:
    def __init__(self, info: ModelDescription, device: str | None = None, dtype: str | None = None) -> None:
        self.description = info
        self.devices = devices = choose_devices(device)
        self.device = str(devices[0])
        self.dtype = choose_dtype(dtype or info.spec.dtype, devices[0])
        if info.architecture:  # Before a download of many gigabytes.
            require_memory(info.name, info.architecture.parameters(), self.dtype, devices)
        info.check_weights()
        tensors = info.checkpoint.tensors
        self.parameters = sum(math.prod(shape) for _, shape in tensors.values())
        self.driver: Driver | AutoregressiveDriver
        try:
            if info.architecture:
                network = build_transformer(info.architecture, ShardReader(tensors), devices, torch_dtype(self.dtype))
                self.driver = Driver(info, network, devices)
            else:
                require_memory(info.name, self.parameters, self.dtype, devices)
                self.driver = AutoregressiveDriver(info, devices, torch_dtype(self.dtype))
        except (RuntimeError, MemoryError) as error:
            if not out_of_memory(error):
                raise
            raise HarnessError(f"too little memory to load {info.name} on {self.device} in {self.dtype}") from None
        if devices[0].type == "cpu":
            keep_freed_memory()

    @torch.inference_mode()
    def logits(
        self, ids: Sequence[int], positions: Sequence[int] | None = None, *, block_length: int | None = None
    ) -> torch.Tensor:
        info = self.description
        if not isinstance(self.driver, Driver):
            raise UsageError(f"{info.name} is autoregressive; take its logits from transformers")
        info.check_fits(len(ids), 0, "the sequence")
        rows = np.arange(len(ids)) if positions is None else np.array(positions, np.int64)
        block = (block_length or info.decoder_defaults["block_length"]) if info.block_causal else 0
        window = Window(np.array(ids, np.int64), 0, (rows - info.shifted).clip(0), len(ids), None, block)
        return self.driver.transformer([window]).float()

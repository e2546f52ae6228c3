"""The operations that a step of a 32-layer LLaDA in bfloat16 sends to a GPU, counted on a stand-in device."""

import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

import torch
from random_llada import ONE_EIGHTH, config_for, write_checkpoint
from second_device import NAME, second_device
from step import Case

import harness

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, second_device() as device, torch.inference_mode():
        write_checkpoint(Path(folder), config_for(ONE_EIGHTH))
        model = harness.load_model(folder, device=NAME, dtype="bfloat16")
        for cache in ("none", "dual"):
            case = Case(model, cache, 1)
            device.launched = device.views = 0
            case.step()
            print(f"cache={cache}: {device.launched - device.views} operations, and {device.views} views")

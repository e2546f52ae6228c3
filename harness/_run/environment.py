"""The hardware and software that a timing was taken on."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import torch

from .._models.devices import device_name
from .._version import VERSION


def environment(devices: Sequence[torch.device]) -> dict[str, Any]:
    """What a timing depends on. No host name: equal machines of a cluster count as one."""
    return {
        "hardware": {
            "device": " + ".join(device_name(device) for device in devices),
            "kind": devices[0].type,
            "cpu": device_name(torch.device("cpu")),
            "threads": torch.get_num_threads() if devices[0].type == "cpu" else None,
        },
        "software": {
            "harness": VERSION,
            "python": platform.python_version(),
            "system": platform.system(),
            "torch": str(torch.__version__),
            "cuda": torch.version.cuda,
            "transformers": version("transformers"),
        },
    }

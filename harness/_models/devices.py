"""Choosing a device and a dtype, and knowing what fits there."""

import contextlib
import ctypes
import platform
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil
import torch

from .._api.errors import HarnessError, UsageError, unknown

_DTYPES = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}
_WORK_FOR_A_THREAD = 10**8


def choose_devices(name: str | None) -> list[torch.device]:
    """One device, or several joined by `+` to split the layers over them."""
    if name in (None, "auto"):
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    devices = []
    for part in str(name).split("+"):
        kind, colon, index = part.partition(":")
        if kind not in ("cpu", "cuda", "mps") or (colon and not index.isdecimal()):
            raise unknown("device", part, ("cpu", "cuda", "cuda:0", "mps"))
        count = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}[kind]
        if int(index or 0) >= count:
            raise UsageError(f"device {part} is not available: torch {torch.__version__} sees {count} of that kind")
        devices.append(torch.device("cpu") if kind == "cpu" else torch.device(kind, int(index or 0)))
    return devices


def choose_dtype(name: str | None, device: torch.device) -> str:
    if name not in (None, "auto"):
        if name not in _DTYPES:
            raise unknown("dtype", str(name), _DTYPES)
        return str(name)
    if device.type == "cuda":
        good = torch.cuda.get_device_capability(device) >= (8, 0)
    else:
        good = device.type == "mps" or torch.cpu._is_avx512_bf16_supported()
    return "bfloat16" if good else "float32"  # Never float16: these models overflow its range.


def torch_dtype(name: str) -> torch.dtype:
    return _DTYPES[name]


def synchronize(devices: Sequence[torch.device]) -> None:
    for device in devices:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        elif device.type == "mps":
            torch.mps.synchronize()


def keep_freed_memory() -> None:
    """Left alone, glibc returns each step's activations to the system and faults them in again on the next."""
    if platform.libc_ver()[0] == "glibc":
        trim_above, map_above = -1, -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_above, 2**28)
        mallopt(map_above, 2**25)


@contextlib.contextmanager
def threads_for(multiplications: int) -> Iterator[None]:
    """Use no more threads than a pass of this size can keep busy. On a small model, more are slower."""
    available = torch.get_num_threads()
    torch.set_num_threads(max(1, min(available, multiplications // _WORK_FOR_A_THREAD)))
    try:
        yield
    finally:
        torch.set_num_threads(available)


def release_memory() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()
    elif torch.backends.mps.is_available():
        torch.mps.empty_cache()


def out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in ("out of memory", "allocate memory"))


def free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # A container's limit, which the kernel enforces by killing.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def require_memory(name: str, parameters: int, dtype: str, devices: Sequence[torch.device]) -> None:
    needed = parameters * _DTYPES[dtype].itemsize
    for device in set(devices):
        share, free = needed * devices.count(device) / len(devices), free_memory(device)
        if share > free:
            smaller = "--dtype bfloat16, " if dtype == "float32" else ""
            raise HarnessError(
                f"too little memory: {name} needs {share / 1e9:.1f} GB on {device} in {dtype}, and {free / 1e9:.1f} GB "
                f"is free. Try {smaller}a larger device, or split the layers with --device cuda:0+cuda:1"
            )


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    if platform.system() == "Darwin":
        return subprocess.check_output(["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"], text=True).strip()
    return platform.processor() or platform.machine()

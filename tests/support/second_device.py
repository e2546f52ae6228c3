"""A stand-in for a GPU, for tests on a machine without one.

Inside `with second_device() as device:`, `--device meta` names a device whose tensors hold real values. It is as strict
as CUDA and MPS together: it refuses operands from the host, `.numpy()` and float64, and torch has no foreach
clipping for it. Its arithmetic is the CPU's, so it finds faults of placement and none of rounding.
"""

import contextlib
import sys
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from harness._models import devices

NAME = "meta"
DEVICE, HOST = torch.device(NAME), torch.device("cpu")
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Remote(torch.Tensor):
    """Says that it is on the device, and keeps its values in `held`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"the second device has no {held.dtype}")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        with torch.inference_mode(held.is_inference()):  # A view must be of the same kind as its base.
            self = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        raise RuntimeError("a tensor of the second device is used outside `second_device`")

    def __repr__(self):
        return f"Remote({tuple(self.shape)}, {self.dtype})"


class Kernels(TorchDispatchMode):
    """Runs every operator that touches the device.

    Attributes:
        faults: by an operator's name, `fault(operator, *args, **kwargs)` to run in its place, on host tensors.
        launched: how many operators have run on the device.
        views: how many of those only gave another view of a tensor, which needs no kernel.
    """

    def __init__(self):
        super().__init__()
        self.faults, self.launched, self.views = {}, 0, 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, operator.overloadpacket.__name__
        tensors = []
        _mapped(tensors.append, (args, tuple(kwargs.values())))
        target = kwargs.get("device")
        if name in ("to", "type_as"):  # Under inference mode these arrive whole, with the device anywhere.
            with self:
                return operator.decompose(*args, **kwargs)
        if target != DEVICE and not any(isinstance(tensor, Remote) for tensor in tensors):
            return operator(*args, **kwargs)
        _check_placement(name, tensors)
        self.launched += 1
        self.views += operator.is_view
        given = {id(_held(tensor)): tensor for tensor in tensors}
        args, kwargs = _mapped(_held, args), {key: _mapped(_held, value) for key, value in kwargs.items()}
        if target == DEVICE:
            kwargs["device"] = HOST
        fault = self.faults.get(name)
        result = fault(operator, *args, **kwargs) if fault else operator(*args, **kwargs)
        if target == HOST:
            return result
        return _mapped(lambda out: given[id(out)] if id(out) in given else Remote(out), result)


def _held(tensor):
    return tensor.held if isinstance(tensor, Remote) else tensor


def _mapped(change, value):
    """torch's own `tree_map` would take most of the tests' time."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)([_mapped(change, item) for item in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def _check_placement(name, tensors):
    """As on CUDA, a host tensor may be copied, index a device tensor, or stand for a number."""
    if name in ("copy_", "_to_copy"):
        return
    if name in _INDEXING:
        tensors = tensors[:1] if name == "index" else [tensors[0], tensors[-1]]
        if not isinstance(tensors[0], Remote):
            raise RuntimeError(f"{name}: a host tensor is indexed from the second device")
    if any(not isinstance(tensor, Remote) and tensor.dim() for tensor in tensors):
        raise RuntimeError(f"{name}: expected all tensors to be on the same device")


class _Conversions(TorchFunctionMode):
    """Python's data becomes a tensor, and back, without passing through an operator."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if name in ("tensor", "as_tensor", "asarray") and str(kwargs.get("device")) == NAME:
            return function(*args, **kwargs | {"device": HOST}).to(DEVICE)
        if not args or not isinstance(args[0], Remote):
            return function(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert a tensor of the second device to numpy; use .cpu() first")
        if name == "tolist":
            return args[0].held.tolist()
        if name == "new_tensor":
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if name in ("__getitem__", "__setitem__"):
            index = tuple(map(_on_host, args[1])) if isinstance(args[1], tuple) else _on_host(args[1])
            values = [
                torch.as_tensor(value, dtype=args[0].dtype) if np.isscalar(value) else value for value in args[2:]
            ]
            args = args[0], index, *values
        return function(*args, **kwargs)


def _on_host(index):
    return torch.tensor(index) if isinstance(index, list | np.ndarray) else index


@contextlib.contextmanager
def second_device():
    real = devices.choose_devices

    def choose(name):
        parts = str(name).split("+")
        return [DEVICE if part == NAME else real(part)[0] for part in parts] if NAME in parts else real(name)

    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("harness.") and getattr(module, "choose_devices", None) is real:
                stack.enter_context(mock.patch.object(module, "choose_devices", choose))
        stack.enter_context(_Conversions())
        yield stack.enter_context(Kernels())

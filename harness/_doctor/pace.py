"""A step's time against its floor: the same matrix products and attention calls, with nothing between them."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np
import torch
import torch.nn.functional as F

from .._api.cache import CachePolicy
from .._api.canvas import Canvas
from .._api.forward import Forward
from .._api.policies import Loop, Steps
from .._engine.driver import Driver
from .._engine.job import Job
from .._engine.layers import MLP
from .._engine.transformer import Transformer
from .._engine.weights import build_transformer
from .._models.devices import attention_kernels, free_memory, synchronize, threads_for, torch_dtype
from .findings import REPORT_IT, Finding, attempt
from .specimens import KINDS, describe_config

_PROMPT, _CANVAS, _BLOCK = 128, 256, 32
_REPEATS, _SECONDS = 8, 2.0
_SHAPES = {"cuda": (4096, 32), "mps": (1024, 32)}  # Width and layers. LLaDA-8B has the first.
_SMALL = 512, 2


def check_pace(folder: Path, device: torch.device, dtype: str) -> Iterator[Finding]:
    width, layers = _SHAPES.get(device.type, _SMALL)
    if free_memory(device) < 2 * 10**9 * torch_dtype(dtype).itemsize:
        width = min(width, 1024)

    @functools.cache
    def bench(width: int) -> _Bench:
        return _Bench(folder / f"width-{width}", width, layers, device, dtype)

    def check(title: str, cached: bool) -> Finding:
        with threads_for(10**12, device):
            # As many operations, with next to no arithmetic in them: what is left is the host's time.
            host = None if device.type == "cpu" else bench(32).step(cached)
            return judge(title, bench(width).step(cached), bench(width).floor(cached), host)

    yield Finding("ok", "timed model", f"LLaDA-8B's proportions at width {width}, with {layers} layers, in {dtype}")
    for title, cached in (("step without a cache", False), ("step with a cache", True)):
        yield attempt(title, f"{REPORT_IT}.", functools.partial(check, title, cached))


def judge(title: str, step: float, floor: float, host: float | None) -> Finding:
    """A slow machine gives true figures, so timings never fail."""
    detail = f"{1000 * step:.1f} ms, {step / floor:.2f} times its floor"
    if host is None:
        return Finding("ok", title, f"{detail}; the CPU is both host and device")
    detail += f"; the host needs {1000 * host:.1f} ms, so the {'host' if host > floor else 'device'} sets the pace"
    if host <= floor:
        return Finding("ok", title, detail)
    advice = (
        "The device waits for the host, so saving arithmetic saves less time than it could. Keep other work off the "
        "CPU while timing, and read the table's forwards and arithmetic beside its TPS. --fast fills the device."
    )
    return Finding("warn", title, detail, advice)


class _BlockOnly(CachePolicy):
    def recompute(self, canvas: Canvas, forward: Forward) -> range:
        return range(_BLOCK)


class _Stopwatch(Loop):
    """Returns its best step, which the first two are too cold to be."""

    def run(self, canvas: Canvas) -> Steps:
        canvas.block, times = np.arange(_BLOCK), list[float]()
        while _more(times):
            began = perf_counter()
            prediction = yield Forward(canvas.block, refresh=not times)
            canvas.commit([len(times)], prediction.tokens[:1])
            times.append(perf_counter() - began)
        canvas.commit(canvas.masks(), np.zeros_like(canvas.masks()))
        return min(times[2:])


def _more(times: list[float]) -> bool:
    return len(times) < 3 or (len(times) < _REPEATS and sum(times) < _SECONDS)


class _Bench:
    """All layers share one layer's random weights. At LLaDA-8B's width no GPU's cache holds even that one."""

    def __init__(self, folder: Path, width: int, layers: int, device: torch.device, dtype: str) -> None:
        config = {"hidden_size": width, "intermediate_size": 3 * width, "vocab_size": 31 * width}
        config |= {"num_attention_heads": max(1, width // 128), "head_dim": min(width, 128)}
        model = describe_config(folder, KINDS["full attention"] | config | {"num_hidden_layers": layers})
        assert model.architecture
        one = replace(model.architecture, layers=1, tied=True)
        self._device, self._dtype, shapes = device, torch_dtype(dtype), one.shapes()
        built = build_transformer(one, lambda name: self._random(*shapes[name]), [device], self._dtype)
        repeated = built.layers * layers
        self._network = Transformer(model.architecture, built.embedding, repeated, built.final_norm, built.head)
        self._driver = Driver(model, self._network, [device])

    def step(self, cached: bool) -> float:
        job = Job([0] * _PROMPT, _Stopwatch(), _CANVAS)
        [(_, outcome)] = self._driver.decode(
            [replace(job, cache="block", cache_policy=_BlockOnly()) if cached else job]
        )
        if isinstance(outcome, Exception):
            raise outcome
        return outcome.result

    @torch.inference_mode()
    def floor(self, cached: bool) -> float:
        sizes, layer = self._network.sizes, self._network.layers[0]
        assert isinstance(layer.mlp, MLP)
        rows = _BLOCK if cached else _PROMPT + _CANVAS
        narrow, wide = self._random(rows, sizes.width), self._random(rows, sizes.mlp)
        q, kv = (self._random(1, sizes.heads, count, sizes.head_size) for count in (rows, _PROMPT + _CANVAS))
        last = q[:, :, :_BLOCK], narrow[:_BLOCK], wide[:_BLOCK]  # The last layer goes on with the block alone.
        times: list[float] = []
        with attention_kernels(self._device):
            while _more(times):
                synchronize([self._device])
                began = perf_counter()
                for queries, inputs, hidden in [(q, narrow, wide)] * (sizes.layers - 1) + [last]:
                    layer.qkv(narrow)
                    F.scaled_dot_product_attention(queries, kv, kv)
                    layer.out(inputs)
                    layer.mlp.gate_up(inputs)
                    layer.mlp.down(hidden)
                self._network.head(last[1])
                synchronize([self._device])
                times.append(perf_counter() - began)
        return min(times[2:])

    def _random(self, *shape: int) -> torch.Tensor:
        return torch.empty(shape, device=self._device, dtype=self._dtype).uniform_(-0.02, 0.02)

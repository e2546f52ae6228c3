"""One decoding step against its floor: the same matrix products and attention calls with nothing between them.

The model has LLaDA-8B's proportions at one eighth of its width. A step is the engine's whole round: the forward,
the softmax, the policy and the commit. Steps and floors alternate, so that drift hits both alike.
"""

import argparse
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import torch
import torch.nn.functional as F
from random_llada import ONE_EIGHTH, config_for, write_checkpoint
from tabulate import tabulate

import harness
from harness._engine.sequence import InFlight
from harness._models.devices import device_name, synchronize
from harness._plugins.registry import Registry
from harness._plugins.specs import resolve_decoder

PROMPT, CANVAS, BLOCK = 128, 256, 32
CASES = {"no cache": ("none", 1), "dual cache": ("dual", 1), "dual cache, 8 sequences": ("dual", 8)}


class Case:
    """Sequences inside their first block. Random weights are never confident, so each step commits one token."""

    def __init__(self, model, cache: str, sequences: int) -> None:
        self.model, self.driver, self.sequences = model, model._engine.driver, sequences
        self.window = BLOCK if cache == "dual" else PROMPT + CANVAS
        decoding = resolve_decoder(Registry(), f"fast-dllm:cache={cache}", model._engine.description)
        context = decoding.context(model._engine.description, CANVAS, model.device)
        loop = decoding.ready(context)
        prompts = torch.randint(256, (sequences, PROMPT), generator=torch.Generator().manual_seed(0)).tolist()
        jobs = [decoding.job(loop, context, prompt) for prompt in prompts]
        self.active = [InFlight(job, model._engine.description, self.driver.transformer) for job in jobs]
        self.step()

    def step(self) -> None:
        assert self.driver.step(self.active) == {}

    def floor(self) -> Callable[[], None]:
        """The products of the coming step, on inputs made beforehand."""
        network, count = self.driver.transformer, self.sequences
        sizes, rows = network.sizes, len(self.active[0].questions[0].positions)

        def inputs(*shape: int) -> torch.Tensor:
            return torch.randn(shape, device=self.model.device, dtype=network.embedding.dtype)

        tokens = inputs(count * self.window, sizes.width)
        fresh = [inputs(1, 2 * sizes.heads, PROMPT + CANVAS, sizes.head_size)] * sizes.layers
        # With a cache, attention reads each layer's own keys and values from memory, in the floor as in the step.
        stores = [[kv.chunk(2, 1) for kv in sequence.windows[0].cache or fresh] for sequence in self.active]
        middle, last = (
            (inputs(1, sizes.heads, n, sizes.head_size), inputs(count * n, sizes.width), inputs(count * n, sizes.mlp))
            for n in (self.window, rows)
        )

        def run() -> None:
            for index, layer in enumerate(network.layers):
                queries, narrow, wide = last if layer is network.layers[-1] else middle
                layer.qkv(tokens)
                for store in stores:
                    F.scaled_dot_product_attention(queries, *store[index])
                layer.out(narrow)
                layer.mlp.gate_up(narrow)
                layer.mlp.down(wide)
            network.head(last[1])

        return run


@torch.inference_mode()
def timed(work: Callable[[], None], devices: list[torch.device]) -> float:
    synchronize(devices)
    began = perf_counter()
    work()
    synchronize(devices)
    return perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device")
    parser.add_argument("--dtype", default="bfloat16")
    parser.add_argument("--repeats", type=int, default=15, choices=range(1, BLOCK - 2), metavar="N")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_checkpoint(Path(folder), config_for(ONE_EIGHTH))
        model = harness.load_model(folder, device=args.device, dtype=args.dtype)
    table, devices = [], model._engine.devices
    for name, (cache, sequences) in CASES.items():
        case = Case(model, cache, sequences)
        pairs = [(timed(case.floor(), devices), timed(case.step, devices)) for _ in range(args.repeats + 1)]
        floors, steps = zip(*pairs[1:], strict=True)
        milliseconds = [1000 * statistics.median(times) / sequences for times in (steps, floors)]
        table.append([name, *milliseconds, statistics.median(step / floor for floor, step in pairs[1:])])
    print(f"{device_name(devices[0])}, {torch.get_num_threads()} threads, {model.dtype}, torch {torch.__version__}")
    print(tabulate(table, ["step", "ms a sequence", "floor", "in floors"], floatfmt=".2f"))


if __name__ == "__main__":
    main()

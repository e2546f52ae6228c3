"""Load a full LLaDA-8B of random weights (16 GB on disk, and as much memory) and decode a few steps from it."""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from random_llada import LLADA_8B, config_for, write_checkpoint

import harness

LIMIT = 1.15


def peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", type=Path, help="the published config.json, instead of its sizes")
    args = parser.parse_args()
    config = json.loads(args.config.read_text()) if args.config else config_for(LLADA_8B)
    with tempfile.TemporaryDirectory() as folder:
        # Written by another process, whose memory does not count here.
        writer = multiprocessing.get_context("spawn").Process(target=write_checkpoint, args=(Path(folder), config))
        writer.start()
        writer.join()
        began = perf_counter()
        model = harness.load_model(folder, device="cpu", dtype="bfloat16")
        seconds, peak = perf_counter() - began, peak_memory()
    weights = 2 * model._engine.description.architecture.parameters()
    print(f"weights {weights / 1e9:.2f} GB, loaded in {seconds:.0f} s")
    print(f"peak while loading {peak / 1e9:.2f} GB: {peak / weights:.3f} times the weights (limit {LIMIT})")
    prompt = list(range(128))
    full = harness.generate(model, prompt, "vanilla:steps=2", gen_length=32)
    cached = harness.generate(model, prompt, "vanilla:steps=4:cache=dual", gen_length=32)
    step = full.seconds / full.forwards
    print(f"a step over 160 positions {step:.1f} s; with a dual cache {(cached.seconds - step) / 3:.1f} s")
    print(f"peak with decoding {peak_memory() / 1e9:.2f} GB")
    return peak > LIMIT * weights


if __name__ == "__main__":
    sys.exit(main())

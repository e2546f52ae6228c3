"""Whole decodes under each cache and under DPad: their time against their arithmetic, as shares of a plain decode's.

The model is that of `step.py`. Random weights are never confident, so a schedule commits the tokens.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

import torch
from random_llada import ONE_EIGHTH, config_for, write_checkpoint
from step import CANVAS, PROMPT
from tabulate import tabulate

import harness

SPECS = ["vanilla", *(f"vanilla:cache={name}" for name in ("prefix", "dual", "dkv", "dllm")), "dpad:commit=vanilla"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device")
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--steps", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=1)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_checkpoint(Path(folder), config_for(ONE_EIGHTH))
        model = harness.load_model(folder, device=args.device, dtype=args.dtype)
    prompt = torch.randint(256, (PROMPT,), generator=torch.Generator().manual_seed(0)).tolist()
    harness.generate(model, prompt, "vanilla:steps=2:cache=dllm", gen_length=32)  # Loads the kernels.
    rounds = [
        [harness.generate(model, prompt, f"{spec}:steps={args.steps}", gen_length=CANVAS) for spec in SPECS]
        for _ in range(args.repeats)
    ]
    seconds = [statistics.median(out.seconds for out in outs) for outs in zip(*rounds, strict=True)]
    table = [
        [spec, time, time / seconds[0], out.flops / rounds[0][0].flops]
        for spec, time, out in zip(SPECS, seconds, rounds[0], strict=True)
    ]
    print(tabulate(table, ["decoder", "seconds", "time", "arithmetic"], floatfmt=".2f"))

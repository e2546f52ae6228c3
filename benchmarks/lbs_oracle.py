"""The control for LBS on `tiny`: its filters behind a perfect router, and behind a coin. The argument is a run folder.

LBS is trained to select the masks whose cross-entropy on the final answer is below 1. The oracle knows that answer.
"""

import math
import sys
from dataclasses import dataclass

import numpy as np

import harness
from harness_decoders.eb_decode import LearnedBlocks
from harness_decoders.fast_dllm import ThresholdOrFactor
from harness_tasks import TinyMath

FINAL: dict[tuple[int, ...], list[int]] = {}  # `fast-dllm`'s canvas for each prompt.


@dataclass
class OracleBlocks(LearnedBlocks):
    needs = ("entropy", "probs")

    def wanted(self, context: harness.Context) -> None:
        return None

    def select(self, canvas: harness.Canvas, prediction: harness.Prediction) -> harness.Positions:
        final = np.array(FINAL[tuple(canvas.sequence[: canvas.prompt_length].tolist())])[prediction.positions]
        likely = prediction.probs[np.arange(len(final)), final].cpu().numpy() > 1 / math.e
        self._router = lambda entropy, tokens: likely
        return super().select(canvas, prediction)


if __name__ == "__main__":
    model = harness.load_model("tiny")
    for sample in TinyMath().samples(None):
        FINAL[tuple(model.info.encode(sample.prompt))] = harness.generate(model, sample.prompt, "fast-dllm").tokens
    oracle = harness.Decoder("eb-lbs-oracle", block=OracleBlocks, commit=ThresholdOrFactor)
    decoders = ["fast-dllm", "eb-lbs", oracle, "eb-lbs:selector=random", "eb-lbs:selector=random:min_block=none"]
    out = sys.argv[1] if sys.argv[1:] else "runs/lbs-oracle"
    table = harness.run(decoders=decoders, tasks="tiny-math", limit=500, fast=1, out=out)
    print(table[["decoder", "n", "accuracy", "forwards"]].to_string(index=False))

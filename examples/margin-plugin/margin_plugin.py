"""A decoder, a task and a model for dllm-harness. docs/tutorial.md builds this file step by step."""

import re
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np

import harness


@dataclass
class Margin(harness.CommitPolicy):
    margin: float = harness.option(0.5, "commit when the best token leads the next by this much", min=0, max=1)

    needs = ("margin",)

    def commit(self, canvas: harness.Canvas, prediction: harness.Prediction) -> np.ndarray:
        return prediction.margin >= self.margin


@harness.hookimpl
def register_decoders() -> list[harness.Decoder]:
    knob = harness.Knob("margin", (0.2, 0.5, 0.8))
    return [harness.Decoder("margin", "commit clear winners", block=harness.FixedBlocks, commit=Margin, knob=knob)]


@dataclass
class Sums(harness.Task):
    """One addition in words."""

    largest: int = harness.option(9, "the largest term", min=2)

    name = "sums"
    version = 1

    def samples(self, data_dir: Path | None) -> list[harness.Sample]:
        question = "Mia has {} apples. She buys {}. How many apples does she have now?"
        terms = range(2, self.largest + 1)
        return [
            harness.Sample(f"{a}+{b}", question.format(a, b), reference=a + b, solution=f"The answer is {a + b}.")
            for a in terms
            for b in terms
        ]

    def score(self, sample: harness.Sample, response: str) -> harness.Score:
        numbers = re.findall(r"\d+", response)
        if not numbers:
            return harness.Score(harness.Verdict.NO_ANSWER)
        right = int(numbers[-1]) == sample.reference
        return harness.Score(harness.Verdict.CORRECT if right else harness.Verdict.WRONG, extracted=numbers[-1])


@harness.hookimpl
def register_tasks() -> list[type[harness.Task]]:
    return [Sums]


@harness.hookimpl
def register_models() -> list[harness.ModelSpec]:
    folder = str(files("harness") / "_tiny")  # Yours would be a Hub id, or a folder of your own.
    defaults = {"block_length": 8}
    return [harness.ModelSpec("tiny-short", folder, gen_length=32, tasks=["sums"], decoder_defaults=defaults)]

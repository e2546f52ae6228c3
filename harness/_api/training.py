"""What a policy's `train` hook is given: the user's choices, and a way to run loops on the frozen model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .generation import Generation
from .policies import Loop


@dataclass(frozen=True)
class Training:
    """
    Attributes:
        run: `run(loop, items)` decodes each (prompt, extra) with the loop, which is not yet set up and must pickle.
            It is batched, spread over any workers, greedy and without a cache, and reads `items` lazily. It yields
            (index, generation) in the order of ending. The loop finds `extra` in `canvas.extra`, and what it
            returns is `generation.result`. A prompt is a user turn or a list of token ids.
        test_prompts: the prompts of the test sets within reach, to be kept out of training.
        log: shows a line of progress.
        recipe, scale: "quick" or "paper", and a factor on its size.
        prompts, data_dir: the user's --prompts and --data-dir.
        force: train again even where the files exist.
        out: a folder to write to instead of the user's cache.
        dtype: what `run` computes in, which cached features must be keyed by.
    """

    run: Callable[[Loop, Iterable[tuple[str | list[int], Any]]], Iterator[tuple[int, Generation]]]
    test_prompts: Callable[[], list[str]]
    log: Callable[[str], None]
    recipe: str = "quick"
    scale: float = 1.0
    prompts: Path | None = None
    data_dir: Path | None = None
    seed: int = 0
    force: bool = False
    out: Path | None = None
    dtype: str = "float32"

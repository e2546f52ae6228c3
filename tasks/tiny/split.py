"""Seeded randomness and the train / validation / test split that the two tiny tasks share."""

from __future__ import annotations

import hashlib
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Literal, TypeVar

T = TypeVar("T")
Split = Literal["test", "validation", "train"]


class Dice:
    """Random choices built on `random()` alone, the only method whose stream Python keeps across versions."""

    def __init__(self, seed: str) -> None:
        self._random = random.Random(seed).random

    def chance(self, probability: float) -> bool:
        return self._random() < probability

    def between(self, low: int, high: int) -> int:
        """A whole number from `low` to `high`, both included."""
        return low + int(self._random() * (high - low + 1))

    def pick(self, options: Sequence[T]) -> T:
        return options[self.between(0, len(options) - 1)]

    def weighted(self, weights: Mapping[T, int]) -> T:
        ticket = self.between(1, sum(weights.values()))
        for option, weight in weights.items():
            ticket -= weight
            if ticket <= 0:
                return option
        raise ValueError("weights must be positive")

    def shuffled(self, items: Sequence[T]) -> list[T]:
        return sorted(items, key=lambda _: self._random())


def split_of(key: str) -> Split:
    """The split that owns a problem. `key` names the problem itself, so no rewording can move it to another split."""
    bucket = int.from_bytes(hashlib.sha256(key.encode()).digest()[:4], "big") % 10
    return "test" if bucket == 0 else "validation" if bucket == 1 else "train"


def draw_from(split: Split, draw: Callable[[Dice], T], dice: Dice) -> Iterator[T]:
    """An endless stream, with repeats, of the drawn problems that belong to `split`; `str(problem)` is the key."""
    while True:
        problem = draw(dice)
        if split_of(str(problem)) == split:
            yield problem


def first_distinct(problems: Iterator[T], count: int) -> list[T]:
    def distinct() -> Iterator[T]:
        seen: set[T] = set()
        for problem in problems:
            if problem not in seen:
                seen.add(problem)
                yield problem

    return list(islice(distinct(), count))

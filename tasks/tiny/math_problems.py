"""Word problems of one to four steps, with worked answers, for the embedded model.

The embedded weights are trained on this text: a change to it needs a new run of scripts/train_tiny.py.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from .split import Dice, Split, draw_from, first_distinct, split_of

PROBLEMS_PER_SPLIT = 1000
LARGEST_NUMBER = 40

_PEOPLE = {"Tom": "he", "Ben": "he", "Sam": "he", "Omar": "he", "Ana": "she", "Mia": "she", "Eva": "she", "Zoe": "she"}
_THINGS = ("apples", "coins", "books", "cards", "pens", "shells", "stamps", "eggs")
_EVENTS = {
    "+": ("buys {n} more", "finds {n} more", "gets {n} {things}", "wins {n}"),
    "-": ("loses {n}", "sells {n} {things}", "gives away {n}", "drops {n} of them"),
    "*": ("ends up with {n} times as many", "multiplies them by {n}"),
    "/": ("keeps one in {n}", "divides them by {n}"),
}
_QUESTIONS = ("How many {things} does {he} have now?", "How many are left?", "How many does {name} have?")

# The weights shape what a decoder meets. Where one wording leads, a confidence under 0.9 is usually still right;
# where wordings of different lengths are close, tokens committed together can come from different sentences.
_OPENINGS = {"{name} starts with {n} {things}.\n": 70, "At first {he} has {n}.\n": 18, "": 12}
_FIRST_LEADS = {"Then {he} has": 75, "Now {he} has": 15, "That makes": 10}
_LEADS = {
    "+": {"Adding gives": 42, "With more {he} has": 36, "Now {he} has": 22},
    "-": {"That leaves": 44, "{He} is left with": 38, "Now {he} has": 18},
    "*": {"Multiplying gives": 70, "Now {he} has": 30},
    "/": {"Dividing gives": 70, "Now {he} has": 30},
}
_LINE_ENDS = {".\n": 80, " {things}.\n": 20}
_CLOSINGS = {"The answer is {n}.": 72, "So the answer is {n}.": 18, "The final answer is {n}.": 10}


@dataclass(frozen=True)
class MathProblem:
    key: str
    prompt: str
    solution: str
    answer: int


@dataclass(frozen=True)
class _Step:
    operator: str
    operand: int
    result: int


@dataclass(frozen=True)
class _Calculation:
    """A problem without its wording."""

    start: int
    steps: tuple[_Step, ...]

    def __str__(self) -> str:
        return str(self.start) + "".join(f"{step.operator}{step.operand}" for step in self.steps)


def math_problems(split: Split) -> list[MathProblem]:
    """The fixed list of distinct problems of one split."""
    dice = Dice(f"tiny-math/{split}")
    calculations = first_distinct(draw_from(split, _draw_calculation, dice), PROBLEMS_PER_SPLIT)
    return [_put_in_words(calculation, dice) for calculation in calculations]


def math_training_stream(seed: str) -> Iterator[MathProblem]:
    """Endless problems of the train split, each freshly worded."""
    dice = Dice(f"tiny-math/stream/{seed}")
    return (_put_in_words(calculation, dice) for calculation in draw_from("train", _draw_calculation, dice))


def equation_stream(seed: str) -> Iterator[str]:
    """Endless bare equations such as "7 + 5 = 12", less those that are held out as one-step problems."""
    for calculation in draw_from("train", _draw_calculation, Dice(f"tiny-math/equations/{seed}")):
        value = calculation.start
        for step in calculation.steps:
            if split_of(str(_Calculation(value, (step,)))) == "train":
                yield f"{value} {step.operator} {step.operand} = {step.result}"
            value = step.result


def _draw_calculation(dice: Dice) -> _Calculation:
    start = value = dice.between(2, 20)
    length = dice.weighted({1: 12, 2: 30, 3: 33, 4: 25})
    steps: list[_Step] = []
    while len(steps) < length:
        operator = dice.weighted({"+": 30, "-": 32, "*": 18, "/": 20})
        operand = dice.between(2, 12 if operator in "+-" else 4)
        result = {"+": value + operand, "-": value - operand, "*": value * operand, "/": value // operand}[operator]
        if 2 <= result <= LARGEST_NUMBER and (operator != "/" or value % operand == 0):
            steps.append(_Step(operator, operand, result))
            value = result
    return _Calculation(start, tuple(steps))


def _put_in_words(calculation: _Calculation, dice: Dice) -> MathProblem:
    name = dice.pick(list(_PEOPLE))
    words = {"name": name, "he": _PEOPLE[name], "He": _PEOPLE[name].capitalize(), "things": dice.pick(_THINGS)}
    value = calculation.start
    prompt = f"{name} has {value} {words['things']}."
    solution = dice.weighted(_OPENINGS).format(n=value, **words)
    for index, step in enumerate(calculation.steps):
        subject = "Then {he}" if index and dice.chance(0.4) else "{He}"
        prompt += f" {subject} {dice.pick(_EVENTS[step.operator])}.".format(n=step.operand, **words)
        lead = dice.weighted(_LEADS[step.operator] if index else _FIRST_LEADS)
        line = f"{lead} {value} {step.operator} {step.operand} = {step.result}{dice.weighted(_LINE_ENDS)}"
        solution += line.format(**words)
        value = step.result
    prompt += " " + dice.pick(_QUESTIONS).format(**words)
    solution += dice.weighted(_CLOSINGS).format(n=value)
    return MathProblem(str(calculation), prompt, solution, value)

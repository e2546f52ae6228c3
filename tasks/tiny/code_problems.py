"""Small Python functions (filter, map, collect) with descriptions and asserts, for the embedded model.

The embedded weights are trained on this text: a change to it needs a new run of scripts/train_tiny.py.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from .split import Dice, Split, draw_from, first_distinct

PROBLEMS_PER_SPLIT = 500

_LARGEST_BOUND = 20
# Scored problems reach a little past the constants of training, which leaves room for a decoder to beat vanilla.
_LARGEST_SCORED = 24
# A name follows from the kind of result: a model this small is slow to learn to copy a free one from the prompt.
_FUNCTION_NAMES = {
    "list": "select",
    "sorted": "arrange",
    "set": "unique",
    "sum": "accumulate",
    "product": "multiply",
    "count": "tally",
}
_ARGUMENT_NAMES = ("nums", "values", "items", "data")
_LOOP_NAMES = {"x": 75, "n": 15, "v": 10}
# The styles are close in weight and differ in length, so that tokens committed together can come from different ones.
_STYLES = {"loop": 40, "return": 34, "assign": 26}


@dataclass(frozen=True)
class _Operation:
    """A test on a number or a change to it, with a constant `k`."""

    phrases: tuple[str, ...]
    code: str
    apply: Callable[[int, int], int]


@dataclass(frozen=True)
class _Collector:
    """What becomes of the numbers: as one expression, and as a loop's first value and update."""

    phrase: str
    expression: str
    initial: str
    update: str
    apply: Callable[[list[int]], object]
    returned: str = "{out}"


_OPERATIONS = {
    "even": _Operation(("that are even",), "{x} % 2 == 0", lambda x, _: x % 2 == 0),
    "odd": _Operation(("that are odd",), "{x} % 2 == 1", lambda x, _: x % 2 == 1),
    "multiple": _Operation(("divisible by {k}",), "{x} % {k} == 0", lambda x, k: x % k == 0),
    "other": _Operation(("not divisible by {k}",), "{x} % {k} != 0", lambda x, k: x % k != 0),
    "above": _Operation(("above {k}", "greater than {k}"), "{x} > {k}", lambda x, k: x > k),
    "below": _Operation(("below {k}", "less than {k}"), "{x} < {k}", lambda x, k: x < k),
    "times": _Operation(("times {k}", "multiplied by {k}"), "{x} * {k}", lambda x, k: x * k),
    "square": _Operation(("squared",), "{x} ** 2", lambda x, _: x * x),
    "plus": _Operation(("plus {k}", "increased by {k}"), "{x} + {k}", lambda x, k: x + k),
    "minus": _Operation(("minus {k}", "reduced by {k}"), "{x} - {k}", lambda x, k: x - k),
}
_COLLECTORS = {
    "list": _Collector("a list of", "[{each}]", "[]", "{out}.append({value})", list),
    "sorted": _Collector("a sorted list of", "sorted({each})", "[]", "{out}.append({value})", sorted, "sorted({out})"),
    "set": _Collector("the set of", "set({each})", "set()", "{out}.add({value})", set),
    "sum": _Collector("the sum of", "sum({each})", "0", "{out} += {value}", sum),
    "product": _Collector("the product of", "", "1", "{out} *= {value}", math.prod),
    "count": _Collector("the count of", "len([{each}])", "0", "{out} += 1", len),
}

_Clause = tuple[str, int]


@dataclass(frozen=True)
class CodeProblem:
    key: str
    prompt: str
    solution: str
    entry_point: str
    asserts: tuple[str, ...]


@dataclass(frozen=True)
class _Pipeline:
    """A problem without its wording, names or style."""

    filters: tuple[_Clause, ...]
    maps: tuple[_Clause, ...]
    collector: str

    def __str__(self) -> str:
        return "-".join([*(f"{name}{k or ''}" for name, k in self.filters + self.maps), self.collector])

    def run(self, numbers: list[int]) -> object:
        for name, k in self.filters:
            numbers = [x for x in numbers if _OPERATIONS[name].apply(x, k)]
        for name, k in self.maps:
            numbers = [_OPERATIONS[name].apply(x, k) for x in numbers]
        return _COLLECTORS[self.collector].apply(numbers)


def code_problems(split: Split) -> list[CodeProblem]:
    """The fixed list of distinct problems of one split."""
    dice, draw = Dice(f"tiny-code/{split}"), partial(_draw_pipeline, largest=_LARGEST_SCORED)
    pipelines = first_distinct(draw_from(split, draw, dice), PROBLEMS_PER_SPLIT)
    return [_put_in_words(pipeline, dice, _inputs(pipeline, dice)) for pipeline in pipelines]


def code_training_stream(seed: str) -> Iterator[CodeProblem]:
    """Endless problems of the train split, each freshly worded. They carry no asserts, which training never runs."""
    dice = Dice(f"tiny-code/stream/{seed}")
    return (_put_in_words(pipeline, dice, []) for pipeline in draw_from("train", _draw_pipeline, dice))


def _draw_pipeline(dice: Dice, largest: int = _LARGEST_BOUND) -> _Pipeline:
    collector = dice.weighted({"list": 24, "sorted": 14, "set": 14, "sum": 26, "product": 10, "count": 12})
    filters: list[_Clause] = []
    maps: list[_Clause] = []
    if dice.chance(0.6):
        name = dice.pick(("even", "odd", "multiple", "other"))
        filters.append((name, 0 if name in ("even", "odd") else dice.between(3, 9)))
    if dice.chance(0.7):
        filters.append((dice.pick(("above", "below")), _draw_bound(filters, dice, largest)))
    if collector != "count":
        if dice.chance(0.55):
            maps.append(("square", 0) if dice.chance(0.25) else ("times", dice.between(2, 9)))
        if dice.chance(0.55):
            maps.append((dice.pick(("plus", "minus")), dice.between(2, largest)))
    return _Pipeline(tuple(filters), tuple(maps), collector)


def _draw_bound(filters: list[_Clause], dice: Dice, largest: int) -> int:
    # Among even numbers, "above 4" and "above 5" are one function. Requiring the bound to pass the other filter
    # keeps such twins from landing in different splits.
    while True:
        bound = dice.between(2, largest)
        if all(_OPERATIONS[name].apply(bound, k) for name, k in filters):
            return bound


def _inputs(pipeline: _Pipeline, dice: Dice) -> list[list[int]]:
    numbers = dice.shuffled(range(-9, _LARGEST_SCORED + 10))
    # Short lists too: over a long one, a single zero hides every other factor of a product.
    short = [numbers[start : start + 8] for start in range(0, len(numbers), 8)]
    constants = [k + offset for _, k in pipeline.filters for offset in (-1, 0, 1)]
    return [[], numbers + numbers[::2], constants, *short]


def _put_in_words(pipeline: _Pipeline, dice: Dice, inputs: list[list[int]]) -> CodeProblem:
    function, argument = _FUNCTION_NAMES[pipeline.collector], dice.pick(_ARGUMENT_NAMES)

    def phrases(clauses: tuple[_Clause, ...]) -> list[str]:
        return [dice.pick(_OPERATIONS[name].phrases).format(k=k) for name, k in clauses]

    which = " and ".join(dice.shuffled(phrases(pipeline.filters)))
    changed = " and then ".join(phrases(pipeline.maps))
    request = dice.pick(("Write a function {}({}) that returns", "Define {}({}) to return"))
    prompt = f"{request.format(function, argument)} {_COLLECTORS[pipeline.collector].phrase} the numbers"
    prompt += (f" {which}" if which else "") + (f", each {changed}" if changed else "") + "."
    body = "".join(f"    {line}\n" for line in _body(pipeline, argument, dice))
    solution = f"```python\ndef {function}({argument}):\n{body}```"
    asserts = tuple(f"assert {function}({numbers}) == {_literal(pipeline.run(numbers))}" for numbers in inputs)
    return CodeProblem(str(pipeline), prompt, solution, function, asserts)


def _literal(value: object) -> str:
    # The order in which a set prints is not part of the language.
    return f"set({sorted(value)})" if isinstance(value, set) else repr(value)


def _body(pipeline: _Pipeline, argument: str, dice: Dice) -> list[str]:
    collector = _COLLECTORS[pipeline.collector]
    value = x = dice.weighted(_LOOP_NAMES)
    for name, k in pipeline.maps:
        value = _OPERATIONS[name].code.format(x=value, k=k)
    condition = " and ".join(_OPERATIONS[name].code.format(x=x, k=k) for name, k in pipeline.filters)
    out = dice.weighted({"total" if collector.initial.isdigit() else "out": 75, "result": 25})
    style = dice.weighted(_STYLES) if collector.expression else "loop"
    if style == "loop":
        update = collector.update.format(out=out, value=value)
        inner = [f"    if {condition}:", f"        {update}"] if condition else [f"    {update}"]
        returned = collector.returned.format(out=out)
        return [f"{out} = {collector.initial}", f"for {x} in {argument}:", *inner, f"return {returned}"]
    each = f"{value} for {x} in {argument}" + (f" if {condition}" if condition else "")
    expression = collector.expression.format(each=each)
    return [f"return {expression}"] if style == "return" else [f"{out} = {expression}", f"return {out}"]

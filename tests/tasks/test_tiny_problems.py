"""The embedded model's problems, tokenizer and files."""

import functools
import hashlib
import json
import re
from itertools import combinations, islice
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import Tokenizer

import harness
from harness import Verdict
from harness_tasks.tiny import task
from harness_tasks.tiny.code_problems import code_training_stream
from harness_tasks.tiny.math_problems import equation_stream, math_training_stream
from harness_tasks.tiny.task import TinyCode, TinyMath

math_problems, code_problems = functools.cache(task.math_problems), functools.cache(task.code_problems)
FOLDER = Path(harness.__file__).parent / "_tiny"
SPLITS = ("test", "validation", "train")


@pytest.fixture(scope="module")
def tokenizer():
    return Tokenizer.from_file(str(FOLDER / "tokenizer.json"))


def held_out(problems):
    return problems("test") + problems("validation")


def reference_function(problem):
    namespace = {}
    exec(problem.solution.removeprefix("```python").removesuffix("```"), namespace)
    return namespace[problem.entry_point]


@pytest.mark.parametrize(("problems", "count"), [(math_problems, 1000), (code_problems, 500)])
def test_no_problem_occurs_twice_in_or_across_splits(problems, count):
    keys = [{problem.key for problem in problems(split)} for split in SPLITS]
    assert [len(split) for split in keys] == [count] * 3
    assert all(first.isdisjoint(second) for first, second in combinations(keys, 2))


def test_code_problems_differ_as_functions_and_not_only_as_text():
    probes = [list(range(34, -10, -1)), *([n] for n in range(-9, 34))]
    functions = [reference_function(problem) for split in SPLITS for problem in code_problems(split)]
    assert len({repr([function(probe) for probe in probes]) for function in functions}) == len(functions)


@pytest.mark.parametrize(
    ("problems", "stream"), [(math_problems, math_training_stream), (code_problems, code_training_stream)]
)
def test_training_never_draws_a_held_out_problem(problems, stream):
    drawn = {problem.key for problem in islice(stream("weights"), 5000)}
    assert drawn.isdisjoint(problem.key for problem in held_out(problems))


def test_drills_leave_out_the_held_out_one_step_problems():
    drilled = {equation.partition("=")[0].replace(" ", "") for equation in islice(equation_stream("weights"), 10_000)}
    assert drilled & {problem.key for problem in math_problems("train")}
    assert drilled.isdisjoint(problem.key for problem in held_out(math_problems))


@pytest.mark.parametrize(("task", "digest"), [(TinyMath, "1ac3fc9f89de"), (TinyCode, "f1594cbdd79e")])
def test_the_test_split_is_the_one_that_the_published_figures_used(task, digest):
    rows = [[sample.id, sample.prompt, sample.reference, sample.solution] for sample in task().samples(None)]
    assert hashlib.sha256(json.dumps(rows).encode()).hexdigest()[:12] == digest


@pytest.mark.parametrize("task", [TinyMath, TinyCode])
def test_the_split_option_changes_the_problems(task):
    test, validation = ({sample.prompt for sample in task(split=split).samples(None)} for split in SPLITS[:2])
    assert test.isdisjoint(validation)


def test_every_math_solution_is_true_line_by_line_and_scores():
    task = TinyMath()
    for sample in task.samples(None):
        equations = re.findall(r"(\d+ [-+*/] \d+) = (\d+)", sample.solution)
        assert all(eval(left) == int(right) for left, right in equations)
        assert int(equations[-1][1]) == sample.reference
        assert task.score(sample, sample.solution).verdict == Verdict.CORRECT


def test_every_code_solution_passes_its_asserts():
    for problem in code_problems("test"):
        namespace = {problem.entry_point: reference_function(problem)}
        assert all(eval(line.removeprefix("assert "), namespace) for line in problem.asserts), problem.key


def test_asserts_catch_any_constant_that_is_off_by_one():
    for problem in code_problems("test"):
        code = problem.solution.removeprefix("```python").removesuffix("```")
        # A bound can move without changing the function: past a number that another filter drops, or that adds 0.
        if " and " in code or problem.key.endswith(("sum", "product")):
            continue
        for number in re.finditer(r"\d+", code):
            changed = f"{code[: number.start()]}{int(number[0]) + 1}{code[number.end() :]}"
            with pytest.raises(AssertionError):
                exec(changed + "\n".join(problem.asserts), {})


@pytest.mark.parametrize("task", [TinyMath(), TinyCode()], ids=lambda task: task.name)
def test_the_scorer_passes_solutions_and_fails_wrong_responses(task):
    samples = task.samples(None)[:8]
    assert {task.score(sample, sample.solution).verdict for sample in samples} == {Verdict.CORRECT}
    wrong = {task.score(samples[0], response).verdict for response in task.wrong_responses(samples[0])}
    assert wrong == {Verdict.WRONG, Verdict.NO_ANSWER}


@given(text=st.text())
def test_the_tokenizer_round_trips_any_text(tokenizer, text):
    assert tokenizer.decode(tokenizer.encode(text).ids, skip_special_tokens=False) == text


def test_numbers_and_newlines_are_tokens_of_their_own(tokenizer):
    pieces = [tokenizer.decode([token]) for token in tokenizer.encode("has 17 + 23.\n\n    return").ids[-8:]]
    assert pieces == [" 17", " +", " 23", ".", "\n", "\n", "   ", " return"]


@pytest.mark.parametrize("problems", [math_problems, code_problems])
def test_every_solution_fits_the_canvas_with_its_stop_token(tokenizer, problems):
    assert max(len(tokenizer.encode(problem.solution).ids) for problem in problems("test")) < 64


def test_router_prompts_are_not_held_out():
    lines = (FOLDER / "train_prompts.jsonl").read_text(encoding="utf-8").splitlines()
    prompts = {json.loads(line)["prompt"] for line in lines}
    assert len(prompts) > 2400
    assert prompts.isdisjoint(problem.prompt for problem in held_out(math_problems) + held_out(code_problems))


def test_the_model_with_its_routers_fits_in_five_megabytes():
    assert (FOLDER / "model.safetensors").stat().st_size <= 2_000_000
    assert sum(path.stat().st_size for path in FOLDER.rglob("*") if path.is_file()) <= 5_000_000

"""A task from the user's own data: a task file, or a data file whose columns speak for themselves."""

import dataclasses
import os
import re
import sys
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from harness import Row, Sample, Score, Task, UsageError, Verdict, option, read_table

from ..benchmarks.datasets import hub_rows
from ..scoring.code import TIMEOUT, score_code, wrong_code
from ..scoring.extraction import runnable_tests
from ..scoring.math import math_versions, score_math
from ..scoring.numbers import last_box, parse_number, score_number
from .columns import cell, cells, fill, find_column, placeholders, with_decimal_points
from .metric import Metric
from .settings import Scorer, Settings, read_settings

_TASK_FILES = (".yaml", ".yml", ".toml")
_DATA_FILES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".parquet", ".pq", ".xlsx", ".xls")
_LIKELY = {
    "id": ("id", "task_id"),
    "prompt": ("question", "prompt", "problem", "input", "query", "text"),
    "answer": ("answer", "target", "gold", "reference", "expected", "label", "output"),
    "tests": ("tests", "test", "test_list"),
    "function": ("function", "entry_point"),
}


def file_task(name: str) -> "FileTask | None":
    """A data file is not opened here: a run can be scored again without it."""
    file = Path(os.path.expanduser(name))
    if file.suffix.lower() in _TASK_FILES:
        settings = read_settings(file)
    elif file.suffix.lower() in _DATA_FILES:
        settings = Settings(file, file.name)
    else:
        return None
    return FileTask(settings.scorer, settings)


@dataclass
class FileTask(Task):
    scorer: Scorer = option("auto", "how to judge a response")  # noqa: RUF009
    _settings: Settings = dataclasses.field(default_factory=lambda: Settings(Path(), ""))

    def __post_init__(self) -> None:
        settings = self._settings
        self.name = settings.name or settings.file.stem
        self.lasting_name = os.path.abspath(settings.file)
        self.stop_strings = settings.stop
        self.parallel = self.scorer != "evaluate"  # A metric object holds state.
        if self.scorer == "evaluate" and not settings.metric:
            raise settings.error("scorer", "the scorer 'evaluate' needs `metric` in a task file: a name or a path")

    def scorer_settings(self) -> Any:
        settings = self._settings
        if self.scorer != "evaluate":
            return [settings.timeout, math_versions()]
        return [
            self._metric.source(),
            settings.metric_key,
            settings.metric_options,
            settings.at_least,
            settings.at_most,
        ]

    def samples(self, data_dir: Path | None) -> list[Sample]:
        settings, rows = self._settings, self._rows(data_dir)
        code = self.scorer == "code" or (self.scorer == "auto" and not settings.answer and self._has_tests(rows))
        gold = self._column(rows, "tests" if code else "answer", required=True)
        if settings.prompt is None:
            question = self._column(rows, "prompt", required=True)
            prompts = [cell(row, question) for row in rows]
        else:
            prompts = list(self._prompts(settings.prompt, rows, None if code else gold))
        references = self._code_references(rows, gold, prompts) if code else self._references(rows, gold)
        if self.scorer == "evaluate":
            self._metric.source()  # A metric that does not load is a usage error, not a scorer error.
        samples = []
        for row, sample_id, prompt, reference in zip(rows, self._ids(rows), prompts, references, strict=True):
            solution = cell(row, settings.solution, blank=True) or None if settings.solution else _solution(reference)
            samples.append(Sample(sample_id, prompt, reference, solution))
        return samples

    def score(self, sample: Sample, response: str) -> Score:
        reference = dict(sample.reference)
        scorer = reference.pop("scorer")
        if self.scorer not in ("auto", scorer):
            return Score(Verdict.ERROR, reason=f"the run was made for the scorer '{scorer}'; use `harness run` again")
        if scorer == "code":
            return score_code(response, **reference, timeout=self._settings.timeout or TIMEOUT)
        judge = {"numeric": score_number, "math": score_math, "exact": _score_exact}.get(scorer) or self._metric.score
        scores = [judge(response, answer) for answer in reference["answers"]]  # type: ignore[operator]
        # Of several right answers any will do, and an error with one of them must not pass for a wrong answer.
        return min(scores, key=lambda score: (score.verdict != Verdict.CORRECT, score.verdict != Verdict.ERROR))

    def wrong_responses(self, sample: Sample) -> list[str]:
        return wrong_code(sample.reference["function"]) if sample.reference["scorer"] == "code" else [""]

    @cached_property
    def _metric(self) -> Metric:
        return Metric(self._settings)

    def _rows(self, data_dir: Path | None) -> list[Row]:
        settings = self._settings
        file = settings.file.parent / os.path.expanduser(settings.data)
        if not file.is_file() and file.suffix.lower() not in _DATA_FILES:
            if not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", settings.data):
                raise settings.error("data", f"'{settings.data}' is neither a file nor a Hub id")
            copy = Path(file.name, f"{settings.split}.jsonl")
            if data_dir is None or not (file := data_dir / copy).is_file():
                advice = f"save it as DIR/{copy} and pass --data-dir DIR"
                found = hub_rows(settings.data, settings.config, settings.split, advice, settings.revision)
                if not found:
                    raise settings.error("data", f"{settings.data} has no rows")
                return [Row(row, f"{settings.data}, row {number}") for number, row in enumerate(found, 1)]
        named = [settings.id, settings.answer, settings.tests, *placeholders(settings.prompt or "")]
        expect = [*filter(None, named), *(name for names in _LIKELY.values() for name in names)]
        return read_table(file, expect, encoding=settings.encoding)

    def _column(self, rows: list[Row], setting: str, *, required: bool = False) -> str:
        name = getattr(self._settings, setting) or find_column(rows, _LIKELY[setting], setting)
        if required and not name:
            raise UsageError(
                f"{rows[0].place}: no column is named {' or '.join(_LIKELY[setting][:3])}; it has: "
                f"{', '.join(rows[0])}. Rename one, or set `{setting}` in a task file"
            )
        return name or ""

    def _has_tests(self, rows: list[Row]) -> bool:
        if (tests := self._column(rows, "tests")) and (answer := self._column(rows, "answer")):
            raise UsageError(f"{rows[0].place}: has both '{tests}' and '{answer}'; choose a scorer, as in :scorer=code")
        return bool(tests)

    def _ids(self, rows: list[Row]) -> list[str]:
        if not (column := self._column(rows, "id")):
            return [str(index) for index in range(len(rows))]
        places: dict[str, Row] = {}
        for row in rows:
            if (first := places.setdefault(row.id(column), row)) is not row:
                raise UsageError(f"{row.place}: the id '{row.id(column)}' is also at {first.place}")
        return list(places)

    def _prompts(self, template: str, rows: list[Row], answer: str | None) -> Iterator[str]:
        names, first = placeholders(template), rows[0]
        if not names:
            raise self._settings.error("prompt", "the prompt names no column, as in {question}")
        for name in names:
            if not first.column(name):
                message = (
                    f"the data has no column '{name}' (it has: {', '.join(first)}); for plain braces write \\{{{name}}}"
                )
                raise self._settings.error("prompt", message)
            if answer and first.column(name) == first.column(answer):
                raise self._settings.error("prompt", f"{{{name}}} would show the model the answer")
        for row in rows:
            if not any(cell(row, name, blank=True).strip() for name in names):
                raise UsageError(f"{row.place}: '{names[0]}' is empty")
            yield fill(template, row)

    def _references(self, rows: list[Row], column: str) -> list[dict[str, Any]]:
        answers = [[text.strip() for text in cells(row, column)] for row in rows]
        scorer = self.scorer
        if scorer in ("auto", "numeric"):
            owners = [row for row, own in zip(rows, answers, strict=True) for _ in own]
            finals = [text.rpartition("####")[2].strip() for own in answers for text in own]  # As GSM8K writes them.
            digits = [
                bool(re.fullmatch(r"[^\w\s]* ?[\d.,/ \xa0\u202f']*\d([eE][-+]?\d+)? ?\W*", text)) for text in finals
            ]
            if scorer == "numeric" or all(digits):
                numbers = with_decimal_points(owners, finals, self._settings.decimal)
                for row, written, number in zip(owners, finals, numbers, strict=True):
                    if parse_number(number) is None:
                        raise UsageError(
                            f"{row.place}: the answer '{written:.40}' is not a number. For a decimal comma set "
                            "`decimal: ','` in a task file; for text add :scorer=exact"
                        )
                rest = iter(numbers)
                return [{"scorer": "numeric", "answers": [next(rest) for _ in own]} for own in answers]
            if any(re.search(r"\\[a-z]{2}", text) for text in finals):
                scorer = "math"
            elif any(digits):
                odd = digits.index(sum(digits) * 2 < len(digits))
                raise UsageError(
                    f"{owners[odd].place}: the answer '{finals[odd]:.40}' is unlike the others: some are numbers and "
                    "some are not. Mend it, or choose with :scorer=exact or :scorer=math"
                )
            else:
                scorer = "exact"
                print(f"note: {self.name} has text answers: a response, or its box, must equal one", file=sys.stderr)
        return [{"scorer": scorer, "answers": own} for own in answers]

    def _code_references(self, rows: list[Row], column: str, prompts: list[str]) -> list[dict[str, Any]]:
        named, starter = self._column(rows, "function"), self._settings.starter
        references = []
        for row, asked in zip(rows, prompts, strict=True):
            try:
                tests, function = runnable_tests(cell(row, column), cell(row, named).strip() if named else None)
            except (SyntaxError, ValueError) as error:
                raise UsageError(f"{row.place}: the tests in '{column}' cannot be used: {error}") from None
            prompt = cell(row, starter, blank=True) if starter else ""
            if function not in asked + prompt:
                raise UsageError(f"{row.place}: the tests call {function}, a name that the prompt does not give")
            if not starter and re.search(rf"(?m)^def {re.escape(function)}\b", asked):
                prompt = asked  # The question is itself code to go on from, as in HumanEval.
            references.append({"scorer": "code", "tests": tests, "function": function, "prompt": prompt})
        return references


def _solution(reference: dict[str, Any]) -> str | None:
    if reference["scorer"] == "code":
        return None
    answer = reference["answers"][0]
    return rf"\boxed{{{answer.strip('$')}}}" if reference["scorer"] == "math" else answer


def _score_exact(response: str, gold: str) -> Score:
    """The whole response or its last box, apart from letter case, spacing and a final full stop."""

    def plain(text: str) -> str:
        text = re.sub(r"^\\text\{(.*)\}$", r"\1", text)
        return " ".join(unicodedata.normalize("NFC", text).casefold().split()).removesuffix(".")

    if not (whole := response.strip()):
        return Score(Verdict.NO_ANSWER, reason="the response is empty")
    answer = whole if plain(whole) == plain(gold) else last_box(whole) or whole
    if plain(answer) == plain(gold):
        return Score(Verdict.CORRECT, answer, f"equals {gold}")
    return Score(Verdict.WRONG, answer, f"is not {gold}")

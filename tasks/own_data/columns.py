"""Reading a user's rows as questions: prompt templates, cells as text, and numbers as their spreadsheet wrote them."""

import ast
import contextlib
import json
import math
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from harness import Row, UsageError

# A LaTeX command with its argument, an escaped placeholder, or a placeholder in single or double braces.
_PART = re.compile(
    r"\\[a-zA-Z]+(?:\{[^{}]*\})+|\\(?P<escaped>\{\w[\w -]*\})"
    r"|\{\{\s*(?P<double>[^\W\d][\w -]*?)\s*\}\}|(?<![\^_])\{(?P<single>[^\W\d][\w -]*)\}"
)
_EITHER_MARK = re.compile(r"\D*[1-9]\d{0,2}[.,]\d{3}\D*")
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""


def note(message: str) -> None:
    print(f"note: {message}", file=sys.stderr)


def names_of(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def nested(value: Any) -> Any:
    """A CSV file or a workbook holds a list or a mapping as its text: JSON, or as Python or NumPy print it."""
    if not isinstance(value, str) or not (text := value.strip()).startswith(("[", "{")):
        return value
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(text)
    # NumPy sets no commas, and Python would join the neighbouring strings into one.
    text = re.sub(rf"({_QUOTED}|\}}|\d)(\s+(?=['\"{{\d-]))?", lambda found: found[1] + "," * bool(found[2]), text)
    text = re.sub(rf"({_QUOTED})|\barray\(|,\s*dtype=[^)]+\)", lambda found: found[1] or "", text)
    with (
        contextlib.suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        return ast.literal_eval(text)
    return value


def placeholders(template: str) -> list[str]:
    return [name for part in _PART.finditer(template) if (name := part["double"] or part["single"])]


def fill(template: str, row: Row) -> str:
    def replace(part: re.Match[str]) -> str:
        name = part["double"] or part["single"]
        return cell(row, name, blank=True) if name else part["escaped"] or part[0]

    return _PART.sub(replace, template)


def find_column(rows: Sequence[Row], likely: Sequence[str], setting: str) -> str | None:
    """The one column that has a likely name. Several are a choice that only the user can make."""
    found = [name for name in likely if any(row.column(name) for row in rows[:100])]
    if len(found) > 1:
        raise UsageError(
            f"{rows[0].place}: both '{found[0]}' and '{found[1]}' could be the {setting}; "
            f"choose with `{setting}` in a task file"
        )
    return found[0] if found else None


def cells(row: Row, name: str, *, blank: bool = False) -> list[str]:
    """A cell as texts: one, or one for each item of a list."""
    if (key := row.column(name)) is None:
        raise UsageError(f"{row.place}: no column '{name}'. It has: {', '.join(row)}")
    texts = [as_text(row, key, item) for item in (row[key] if isinstance(row[key], list) else [row[key]])]
    if not blank and not (texts and all(text.strip() for text in texts)):
        raise UsageError(f"{row.place}: '{key}' is empty")
    return texts


def cell(row: Row, name: str, *, blank: bool = False) -> str:
    return "\n".join(cells(row, name, blank=blank))


def as_text(row: Row, key: str, value: Any) -> str:
    if isinstance(value, (dict, list, bytes)):
        raise UsageError(f"{row.place}: '{key}' must be a text, a number or a list of those")
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    if re.search("[\ud800-\udfff]", text):
        raise UsageError(f"{row.place}: '{key}' holds half of a Unicode character")
    # Spaces around a CSV cell are padding.
    return text.strip(" \t\xa0") if row.delimiter else text.replace("\r\n", "\n")


def with_decimal_points(rows: Sequence[Row], answers: list[str], decimal: str | None) -> list[str]:
    """Rewrite decimal commas. A file with semicolons comes from where 1,250 and 1.250 may each mean either."""
    if decimal is None and rows[0].delimiter == ";":
        clear = [answer for answer in answers if not _EITHER_MARK.fullmatch(answer)]
        marks = {found[1] for answer in clear if (found := re.fullmatch(r"[^,.]*(?:[.,]\d{3})?([.,])\d+\D*", answer))}
        # A mark that is there twice groups digits, so it tells nothing.
        marks = {mark for mark in marks if not any(answer.count(mark) > 1 for answer in clear)}
        decimal = marks.pop() if len(marks) == 1 else None
        for row, answer in zip(rows, answers, strict=True):
            if decimal is None and _EITHER_MARK.fullmatch(answer):
                raise UsageError(
                    f"{row.place}: {answer} may have a decimal mark or a thousands mark; "
                    "set `decimal` to ',' or '.' in a task file"
                )
    if decimal != ",":
        return answers
    swap = str.maketrans(",.", ".,")
    typed = [row.delimiter is None and "," not in answer for row, answer in zip(rows, answers, strict=True)]
    return [answer if keep else answer.translate(swap) for answer, keep in zip(answers, typed, strict=True)]

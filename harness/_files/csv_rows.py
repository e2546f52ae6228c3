"""Rows from CSV, with the delimiter and the header found from the file's first rows."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._api.errors import UsageError
from .rows import HEADER_WITHIN, MAX_ROWS, Row, find_header, too_many_rows, under_header
from .text import MAX_BYTES


def csv_rows(file: Path, text: str, expect: set[str], tabs_first: bool) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint.
    text = "\n" + text[declared.end() :] if declared else text
    choices = declared[1] if declared else "\t,;|" if tabs_first else ",;\t|"
    guesses = [(*_header(text, delimiter, expect), delimiter) for delimiter in choices]
    _, above, delimiter = max(guesses, key=lambda guess: guess[0])
    if text.count("\n") > MAX_ROWS:  # Counting takes a small part of the time that making the rows would.
        filled = filter(any, _reader(text, above, delimiter))
        if any(itertools.islice(filled, MAX_ROWS + 1, None)):
            raise too_many_rows(file)
    return under_header(_lines(file, _reader(text, above, delimiter, strict=True), above), delimiter)


def _reader(text: str, above: int, delimiter: str, strict: bool = False) -> Any:
    # Lines come from bytes, since a `StringIO` takes four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode(errors="surrogatepass")), "utf-8", "surrogatepass", "\n")
    return csv.reader(itertools.islice(lines, above, None), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _lines(file: Path, reader: Any, above: int) -> Iterator[tuple[str, list[str]]]:
    line = above + 1
    try:
        for cells in reader:
            if cells:
                yield f"{file}, line {line}", cells
            line = above + reader.line_num + 1
    except csv.Error as error:
        advice = 'inside quotes, write ""'
        raise UsageError(f"{file}, line {line}: a quotation mark is out of place ({error}); {advice}") from None


def _header(text: str, delimiter: str, expect: set[str]) -> tuple[tuple[int, int], int]:
    """How well the likeliest header fits, and the number of lines above it."""
    reader = _reader(text[: 1 << 20], 0, delimiter)
    head, starts, above = [], [], 0
    for cells in reader:
        if any(cell.strip() for cell in cells):
            head.append(cells)
            starts.append(above)
        above = reader.line_num
        if len(head) == HEADER_WITHIN:
            break
    fit, at = find_header(head, expect)
    return fit, starts[at] if starts else 0

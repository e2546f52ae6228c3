"""The rows of a user's JSON Lines, JSON, CSV or Parquet file. Each knows its place, for messages."""

import csv
import io
import itertools
import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from .._api.errors import UsageError, describe
from .text import MAX_BYTES, checked_file, read_text

MAX_DEPTH = 100
MAX_ROWS = 2_000_000
_HEADER_WITHIN = 30  # Rows.
_BLANK = re.compile(r"\s*")
_BETWEEN = re.compile(r"[\s,:]*")


class Row(dict[str, Any]):
    """A row whose columns are also found in another letter case or spacing. `delimiter` is its CSV file's."""

    __slots__ = ("delimiter", "place")

    def __init__(self, values: Mapping[str, Any], place: str, delimiter: str | None = None) -> None:
        super().__init__(values)
        self.place, self.delimiter = place, delimiter

    def column(self, name: str) -> str | None:
        """The row's own spelling of a column's name."""
        if name in self:
            return name
        found = [key for key in self if _fold(key) == _fold(name)]
        if len(found) > 1:
            raise UsageError(f"{self.place}: both '{found[0]}' and '{found[1]}' could be the column '{name}'")
        return found[0] if found else None

    def pick(self, names: Iterable[str]) -> dict[str, Any]:
        """The values of those of `names` that the row has, under those names."""
        return {name: self[key] for name in names if (key := self.column(name)) is not None}

    def id(self, name: str) -> str:
        """A column as a sample's id, so that 7, 7.0 and "7" are one id."""
        value = self.pick([name]).get(name)
        if isinstance(value, bool) or not isinstance(value, (str, int, float)) or not str(value).strip():
            raise UsageError(f"{self.place}: '{name}' must be a number or a text, and not empty")
        return re.sub(r"^(-?\d+)\.0+$", r"\1", str(value).strip())


def read_table(path: str | os.PathLike[str], expect: Iterable[str] = (), *, encoding: str | None = None) -> list[Row]:
    """Read a file of rows. `expect` has likely column names, by which a header is told from a title above it."""
    file = checked_file(path)
    if file.suffix.lower() in (".parquet", ".pq"):
        found = _parquet(file)
    else:
        text = read_text(file, encoding)
        suffix = file.suffix.lower()
        is_json = suffix in (".json", ".jsonl", ".ndjson") or (
            suffix not in (".csv", ".tsv") and re.match(r"\s*[\[{]", text)
        )
        found = _json(file, text) if is_json else _csv(file, text, {_fold(name) for name in expect})
    rows = list(itertools.islice(found, MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise UsageError(f"{file} has more rows than the limit of {MAX_ROWS:,}")
    if not rows:
        raise UsageError(f"{file} has no rows")
    return rows


def _fold(name: str) -> str:
    return re.sub(r"[\s_\u200b-]+", "", name).casefold()


def _parquet(file: Path) -> Iterator[Row]:
    import pyarrow
    import pyarrow.parquet

    try:
        source = pyarrow.parquet.ParquetFile(file)
        about = source.metadata
        size = sum(about.row_group(index).total_byte_size for index in range(about.num_row_groups))
        if size > MAX_BYTES or about.num_rows > MAX_ROWS:
            raise UsageError(f"{file} holds more than the limit of {MAX_BYTES >> 20} MB or {MAX_ROWS:,} rows")
        rows = source.read().to_pylist()
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise UsageError(f"{file} cannot be read as Parquet: {describe(error)}") from None
    return (Row(row, f"{file}, row {number}") for number, row in enumerate(rows, 1))


def _json(file: Path, text: str) -> Iterator[Row]:
    """Objects one after another, a list of them, or one object that wraps such a list."""
    values = _json_values(file, text)
    head = list(itertools.islice(values, 2))
    for line, at, value in itertools.chain(head, values):
        if len(head) == 1 and isinstance(value, dict) and file.suffix.lower() == ".json":
            lists = [key for key, item in value.items() if isinstance(item, list) and item and type(item[0]) is dict]
            if len(lists) > 1:
                raise UsageError(f"{file}, line {line}: both '{lists[0]}' and '{lists[1]}' could be the rows")
            if lists:
                line, at = list(_members(text, line, at))[2 * list(value).index(lists[0]) + 1]
                value = value[lists[0]]
        if isinstance(value, list):
            places = (f"line {own}, item {number}" for number, (own, _) in enumerate(_members(text, line, at), 1))
            items = list(zip(places, value, strict=True))
        else:
            items = [(f"line {line}", value)]
        for place, item in items:
            if not isinstance(item, dict):
                raise UsageError(f"{file}, {place}: a row must be a JSON object")
            yield Row(item, f"{file}, {place}")


def _members(text: str, line: int, start: int) -> Iterator[tuple[int, int]]:
    """The line and offset of each item, or each key and value, of the valid list or object at `start`."""
    decoder, end = json.JSONDecoder(), start + 1
    while text[at := _BETWEEN.match(text, end).end()] not in "]}":  # type: ignore[union-attr]
        line, start = line + text.count("\n", start, at), at
        yield line, at
        end = decoder.raw_decode(text, at)[1]


def _json_values(file: Path, text: str) -> Iterator[tuple[int, int, Any]]:
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    line, start, end = 1, 0, 0
    while (at := _BLANK.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        line, start = line + text.count("\n", start, at), at
        try:
            value, end = decoder.raw_decode(text, at)
            _check_depth(value)
        except json.JSONDecodeError as error:
            # A line that lacks its end is noticed only on the next one.
            where = line if file.suffix.lower() != ".json" and error.colno == 1 else error.lineno
            raise UsageError(f"{file}, line {where}: not valid JSON ({error.msg.removesuffix(' at')})") from None
        except RecursionError:
            raise UsageError(f"{file}, line {line}: nested deeper than the limit of {MAX_DEPTH} levels") from None
        except ValueError as error:
            raise UsageError(f"{file}, line {line}: {str(error).partition(';')[0]}") from None
        yield line, at, value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"the key '{Counter(key for key, _ in pairs).most_common(1)[0][0]}' is given twice")
    return found


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        if not (level := [item for item in level if isinstance(item, (dict, list))]):
            return
        level = [child for item in level for child in (item.values() if isinstance(item, dict) else item)]
    raise RecursionError


def _csv(file: Path, text: str, expect: set[str]) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint.
    text = "\n" + text[declared.end() :] if declared else text
    choices = declared[1] if declared else "\t,;|" if file.suffix.lower() == ".tsv" else ",;\t|"
    guesses = [(*_find_header(text, delimiter, expect), delimiter) for delimiter in choices]
    _, first_line, delimiter = max(guesses, key=lambda guess: guess[0])
    header: list[str] = []
    reader = csv.reader(
        itertools.islice(io.StringIO(text), first_line, None), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    while True:
        place = f"{file}, line {first_line + reader.line_num + 1}"
        try:
            if (cells := next(reader, None)) is None:
                return
        except csv.Error as error:
            raise UsageError(f'{place}: a quotation mark is out of place ({error}); inside quotes, write ""') from None
        names = [cell.strip() for cell in cells]
        while names and not names[-1]:
            names.pop()
        if not header:
            header = names
            if twice := [name for name, count in Counter(filter(None, names)).items() if count > 1]:
                raise UsageError(f"{place}: two columns are named '{twice[0]}'")
        elif len(names) > len(header):
            raise UsageError(
                f"{place}: {len(names)} cells under {len(header)} column names; "
                f"put quotes around a cell that holds {delimiter!r}"
            )
        elif names and names != header:  # Files that were joined repeat their header.
            yield Row({name: cell for name, cell in zip(header, cells, strict=False) if name}, place, delimiter)


def _find_header(text: str, delimiter: str, expect: set[str]) -> tuple[tuple[int, int], int]:
    """How well the likeliest header fits, and the number of lines above it."""
    reader = csv.reader(io.StringIO(text[: 1 << 20]), delimiter=delimiter, skipinitialspace=True)
    rows, above = [], 0
    for cells in reader:
        if names := [_fold(cell) for cell in cells if cell.strip()]:
            rows.append((above, names))
        above = reader.line_num
        if len(rows) == _HEADER_WITHIN:
            break
    if not rows:
        return (0, 0), 0
    usual, agreeing = Counter(len(names) for _, names in rows).most_common(1)[0]
    above, names = max(rows, key=lambda row: (len(expect.intersection(row[1])), len(row[1]) >= usual))
    return (len(expect.intersection(names)), agreeing if usual > 1 else 0), above

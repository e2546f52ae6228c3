"""Rows from JSON: objects one after another, a list of them, or a table in one object."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._api.errors import UsageError
from .json_tables import grid_rows, object_rows
from .rows import MAX_ROWS, Row, too_many_rows

MAX_DEPTH = 100
_BLANK = re.compile(r"\s*")
_BETWEEN = re.compile(r"[\s,:]*")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))


def json_rows(file: Path, text: str, expect: set[str], by_line: bool) -> Iterator[Row]:
    if _too_long(text):
        raise too_many_rows(file)
    values = _json_values(file, text, by_line)
    head = list(itertools.islice(values, 2))
    for line, at, value in itertools.chain(head, values):
        if len(head) == 1 and isinstance(value, dict) and not by_line:
            if (rows := object_rows(file, value, expect)) is not None:
                yield from rows
                return
            lists = [key for key, item in value.items() if _holds_rows(item)]
            if len(lists) > 1:
                raise UsageError(f"{file}, line {line}: both '{lists[0]}' and '{lists[1]}' could be the rows")
            if lists:
                line, at = list(_members(text, line, at))[2 * list(value).index(lists[0]) + 1]
                value = value[lists[0]]
        if isinstance(value, list):
            if len(head) == 1 and value and all(isinstance(item, list) for item in value):
                yield from grid_rows(file, value, expect)
                return
            places = (f"line {own}, item {number}" for number, (own, _) in enumerate(_members(text, line, at), 1))
            items = list(zip(places, value, strict=True))
        else:
            items = [(f"line {line}", value)]
        for place, item in items:
            if not isinstance(item, dict):
                raise UsageError(f"{file}, {place}: a row must be a JSON object")
            yield Row(item, f"{file}, {place}")


def _holds_rows(value: Any) -> bool:
    """A list of objects, unless they are the chat messages of a file's only row."""
    if not (isinstance(value, list) and value and isinstance(value[0], dict)):
        return False
    return set(value[0]) not in ({"role", "content"}, {"from", "value"})


def _too_long(text: str) -> bool:
    """Whether the file, or a list or object in its two outer levels, has too many members. Nothing is parsed."""
    if text.count(",") < MAX_ROWS and text.count("}") <= MAX_ROWS:
        return False
    import numpy as np

    marks = text.encode(errors="ignore").replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    steps = np.zeros(256, np.int8)
    steps[list(b"[{")], steps[list(b"]}")] = 1, -1
    depth, quoted, members = 0, False, [0, 1, 1]
    # A piece is shorter than the limit, so only what is open at its start or its end can be too long.
    for start in range(0, len(marks), size := MAX_ROWS // 2):
        piece = np.frombuffer(marks[start : start + size], np.uint8)
        in_quotes = np.logical_xor.accumulate(piece == ord('"')) ^ quoted
        quoted, piece = in_quotes[-1], np.where(in_quotes, 0, piece)
        depths = depth + np.cumsum(steps[piece])
        depth = depths[-1]
        for level in range(len(members)):
            counted = (depths == level) & (piece == ord(",") if level else steps[piece] < 0)
            closed = np.flatnonzero(depths < level)
            members[level] += int(counted[: closed[0] if closed.size else None].sum())
            if members[level] > MAX_ROWS:
                return True
            if closed.size:
                members[level] = 1 + int(counted[closed[-1] :].sum())
    return False


def _members(text: str, line: int, start: int) -> Iterator[tuple[int, int]]:
    """The line and offset of each item, or each key and value, of the valid list or object at `start`."""
    decoder, end = json.JSONDecoder(), start + 1
    while text[at := _BETWEEN.match(text, end).end()] not in "]}":  # type: ignore[union-attr]
        line, start = line + text.count("\n", start, at), at
        yield line, at
        end = decoder.raw_decode(text, at)[1]


def _json_values(file: Path, text: str, by_line: bool) -> Iterator[tuple[int, int, Any]]:
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    line, start, end = 1, 0, 0
    while (at := _BLANK.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        line, start = line + text.count("\n", start, at), at
        try:
            value, end = decoder.raw_decode(text, at)
            _check_depth(value)
        except json.JSONDecodeError as error:
            # A line that lacks its end is noticed only on the next one.
            where = line if by_line and error.colno == 1 else error.lineno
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

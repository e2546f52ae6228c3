"""Files that the user names. A failure is a usage error, so that the gate's exit 1 only ever means a regression."""

import json
from pathlib import Path

from .._errors import UsageError

_LARGEST = 64 * 2**20


def read_text(path: Path) -> str:
    """The text of a file that an editor or a spreadsheet may have saved."""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > _LARGEST:
        raise UsageError(f"{path} is larger than {_LARGEST >> 20} MB")
    try:
        return content.decode(json.detect_encoding(content))  # It knows UTF-8, 16 and 32, with or without a mark.
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line} is not UTF-8; save the file as UTF-8") from None


def write(path: Path, content: str | bytes) -> None:
    """In place, since the target can be a pipe or a CI system's summary file."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None

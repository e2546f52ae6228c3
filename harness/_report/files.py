"""Files that the user names. A failure is a usage error, so that the gate's exit 1 only ever means a regression."""

from pathlib import Path

from .._api.errors import UsageError
from .._files import text as user_text

_LARGEST = 64 * 2**20


def read_text(path: Path) -> str:
    """The text of a file that an editor or a spreadsheet may have saved."""
    return user_text.read_text(path, max_bytes=_LARGEST)


def write(path: Path, content: str | bytes) -> None:
    """In place, since the target can be a pipe or a CI system's summary file."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None

"""A run folder: a manifest, and JSON Lines logs that only grow. docs/runs.md describes the format."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Literal, Self

from filelock import FileLock, Timeout

from .._api.errors import HarnessError, UsageError
from .._files.paths import write_atomically
from .._version import VERSION

FORMAT = 2

Json = dict[str, Any]
Log = Literal["records", "scores", "samples", "environments"]


def score_key(scorer: str, gold: str, text: str) -> str:
    """Equal responses to one sample share a score, whichever decoders gave them."""
    # Not `digest`: quoting every answer as JSON would take a quarter of a large report's time.
    return hashlib.sha256(f"{scorer}\n{gold}\n{text}".encode(errors="surrogatepass")).hexdigest()[:20]


def read_manifest(folder: Path) -> Json:
    path = folder / "manifest.json"
    if not path.is_file():
        raise UsageError(
            f"{folder} is not a run folder: {'it has no manifest.json' if folder.is_dir() else 'not found'}"
        )
    try:
        manifest = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is damaged ({error}). Delete it and run again: the records are kept") from None
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format"), int):
        raise UsageError(f"{path} is not the manifest of a harness run")
    if manifest["format"] > FORMAT:
        raise UsageError(f"{folder} has format {manifest['format']}, newer than this harness reads; upgrade it")
    if not isinstance(manifest.get("groups"), dict) or not isinstance(manifest.get("rows"), list):
        raise UsageError(f"{path} is not the manifest of a harness run")
    return manifest


def read_log(folder: Path, log: Log, tokens: bool = True) -> Iterator[Json]:
    """The entries of a log and of its shards' logs. An unfinished last line is a write that was cut off.

    Parsing a record's `tokens` takes most of the time, so a reader that has no use for them can say so.
    """
    # The whole folder's log comes last, so that scoring it again overrides the shards' scores.
    for path in sorted(folder.glob(f"{log}*.jsonl"), key=lambda path: (path.stem == log, path.name)):
        with path.open("rb", buffering=1 << 20) as file:
            for number, line in enumerate(file, 1):
                if not line.endswith(b"\n") or line.isspace():
                    continue
                try:
                    entry = json.loads(line if tokens else _without_tokens(line))
                except (ValueError, RecursionError):
                    entry = None
                if not isinstance(entry, dict):
                    raise UsageError(f"{path}, line {number} is damaged. Delete that line and run again to redo it")
                yield entry


def _without_tokens(line: bytes) -> bytes:
    """The runner writes them last, so their name ends at the line's last quote. Any other line stays whole."""
    field = b',"tokens"'
    start = line.rfind(b'"') + 1 - len(field)
    return line[:start] + b"}" if line.startswith(field, start) and line.endswith(b"]}\n") else line


class Store:
    """The right to write to a run folder. Each shard has logs and a lock of its own."""

    def __init__(self, folder: Path, shard: tuple[int, int] | None = None) -> None:
        self.folder = folder
        self._suffix = f".shard-{shard[0]}-of-{shard[1]}" if shard else ""
        self._files: dict[str, IO[bytes]] = {}
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        if self.folder.exists() and not self.folder.is_dir():
            raise UsageError(f"{self.folder} is a file; a run needs a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self._stack.enter_context(FileLock(self.folder / f".lock{self._suffix}", timeout=0))
        except Timeout:
            raise HarnessError(f"another run is writing to {self.folder}; wait for it, or use another --out") from None
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def append(self, log: Log, entry: Mapping[str, Any]) -> None:
        path = self.folder / f"{log}{self._suffix}.jsonl"
        line = json.dumps(entry, separators=(",", ":"), allow_nan=False).encode() + b"\n"
        try:
            if log not in self._files:
                _drop_unfinished_line(path)
                self._files[log] = self._stack.enter_context(path.open("ab", buffering=0))
            while line:  # A nearly full disk takes part of a write.
                line = line[self._files[log].write(line) :]
        except OSError as error:
            self._files.pop(log, None)
            raise HarnessError(
                f"cannot write {path}: {error.strerror}. Finished records are kept; run the same command to resume"
            ) from None

    def update(self, change: Callable[[Json], None]) -> Json:
        """Apply `change` to the manifest, which all shards share."""
        path = self.folder / "manifest.json"
        with FileLock(self.folder / ".lock.manifest"):
            manifest = read_manifest(self.folder) if path.exists() else {"format": FORMAT, "groups": {}, "rows": []}
            manifest["format"], manifest["harness"] = FORMAT, VERSION
            change(manifest)
            write_atomically(path, json.dumps(manifest, indent=1) + "\n")
        return manifest


def _drop_unfinished_line(path: Path) -> None:
    if not path.exists():
        return
    with path.open("rb+") as file:
        end = file.seek(0, os.SEEK_END)
        while end:
            start = file.seek(max(0, end - 65536))
            if newline := file.read(end - start).rfind(b"\n") + 1:
                end = start + newline
                break
            end = start
        file.truncate(end)

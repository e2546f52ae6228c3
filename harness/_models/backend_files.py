"""The files of a plugin's backend, which may have any names and formats."""

import fnmatch
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from .._files.digest import digest
from .checkpoint import Checkpoint, remembered_digest

# What a person's work leaves in a folder. Hashing it would make every run's records stale for the next.
_LITTER = (".*", "__pycache__", "runs", "*.log", "*.out", "*.md")


class BackendFiles(Checkpoint):
    config_file = None
    patterns: Sequence[str] = ("*",)

    @cached_property
    def shard_names(self) -> list[str]:
        names = self._sizes or self._present()
        return sorted(name for name in names if any(fnmatch.fnmatch(name, pattern) for pattern in self.patterns))

    @cached_property
    def fingerprint(self) -> str:
        if self.on_hub:
            return super().fingerprint
        names = {*self.shard_names, *(name for name in self.small_files if (self.folder / name).is_file())}
        return digest({name: remembered_digest(self.folder / name) for name in names})

    def _present(self) -> list[str]:
        names = []
        for parent, folders, files in os.walk(self.folder, followlinks=True):
            folders[:] = [name for name in folders if _wanted(name) and not _is_run(Path(parent, name))]
            paths = [Path(parent, name) for name in filter(_wanted, files)]
            names += [path.relative_to(self.folder).as_posix() for path in paths if path.is_file()]
        return names


def _wanted(name: str) -> bool:
    return not any(fnmatch.fnmatch(name, pattern) for pattern in _LITTER)


def _is_run(folder: Path) -> bool:
    return (folder / "manifest.json").is_file() and (folder / "samples.jsonl").is_file()

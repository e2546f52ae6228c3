"""Long-lived child interpreters that answer JSON requests, so that a scorer pays for start-up once."""

import atexit
import contextlib
import json
import os
import site
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness import HarnessError

# The module is loaded under a bare package, which spares the child the import of the harness.
_START = """
import importlib, sys, types
sys.modules["_worker"] = types.ModuleType("_worker")
sys.modules["_worker"].__path__ = [sys.argv[1]]
importlib.import_module("_worker." + sys.argv[2]).serve(*sys.argv[3:])
"""
_INHERITED = ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "PYTHONHOME")  # Some interpreters cannot start without them.


class WorkerDied(HarnessError):
    def __init__(self, status: int, last_words: str) -> None:
        super().__init__(f"the scoring process ended with status {status}: {last_words}".removesuffix(": "))
        self.status = status


class Workers:
    """A pool that grows to the number of threads that use it. `module` has a function `serve(*arguments)`."""

    def __init__(self, module: str, *arguments: str) -> None:
        # -P keeps the user's folder off the path, where a `random.py` of theirs would replace the real one.
        self._command = [sys.executable, "-P", "-B", "-c", _START, str(Path(__file__).parents[1]), module, *arguments]
        self._idle: list[_Worker] = []
        atexit.register(self.close)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._idle.clear)

    def ask(self, request: Any) -> Any:
        with self._borrow() as worker:
            return worker.ask(request)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    @contextlib.contextmanager
    def _borrow(self) -> Iterator["_Worker"]:
        try:
            worker = self._idle.pop()
        except IndexError:
            worker = _Worker(self._command)
        try:
            yield worker
        except BaseException:
            worker.close()
            raise
        self._idle.append(worker)


class _Worker:
    def __init__(self, command: list[str]) -> None:
        if os.name != "posix":
            raise HarnessError("scoring code and math needs Linux or macOS; on Windows, use WSL")
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            cwd="/",
            env=_environment(),
            start_new_session=True,  # Ctrl-C must not reach it: it cleans up and leaves when its input closes.
        )

    def ask(self, request: Any) -> Any:
        process = self._process
        assert process.stdin and process.stdout
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(json.dumps(request).encode() + b"\n")
            process.stdin.flush()
        if (line := process.stdout.readline()).endswith(b"\n"):
            return json.loads(line)
        status = process.wait()
        self._errors.seek(0)
        raise WorkerDied(status, self._errors.read().decode(errors="replace").strip().rpartition("\n")[2])

    def close(self) -> None:
        try:
            self._process.communicate(timeout=5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._errors.close()


def _environment() -> dict[str, str]:
    """Nothing of the user's but what finds the interpreter's libraries."""
    environment = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    environment |= {"PATH": os.defpath, "PYTHONHASHSEED": "0", "PYTHONUTF8": "1", "TMPDIR": tempfile.gettempdir()}
    environment |= {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    if site.ENABLE_USER_SITE:
        return environment | {"PYTHONUSERBASE": site.getuserbase()}
    return environment | {"PYTHONNOUSERSITE": "1"}

"""The math scorer: math-verify, in a child process that can be stopped from any thread."""

import importlib.metadata
import signal
from typing import TYPE_CHECKING

from harness import Score, Verdict

from ..sandbox.workers import WorkerDied, Workers

if TYPE_CHECKING:  # It runs in another process; the import makes it part of the scorer's source hash.
    from . import math_worker  # noqa: F401

_WORKERS = Workers("scoring.math_worker")


def score_math(response: str, gold: str, *, timeout: float = 10.0) -> Score:
    """Judge whether a response's final answer equals `gold`, in LaTeX. `timeout` is in seconds of processor time."""
    try:
        verdict, extracted, reason = _WORKERS.ask({"response": response, "gold": str(gold), "seconds": timeout})
    except WorkerDied as error:
        if error.status == -signal.SIGPROF:
            return Score(Verdict.TIMEOUT, reason=f"math-verify ran for more than {timeout:g} s")
        return Score(Verdict.ERROR, reason=str(error))
    return Score(Verdict(verdict), extracted, reason)


def math_versions() -> list[str]:
    return [importlib.metadata.version(name) for name in ("math-verify", "latex2sympy2_extended", "sympy")]

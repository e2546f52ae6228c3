"""Errors that reach the user as one message, without a traceback."""

import difflib
from collections.abc import Iterable


class HarnessError(Exception):
    """Something failed for a reason that the message names. The command exits 1."""


class UsageError(HarnessError):
    """The request or one of its inputs is wrong. The command exits 2."""


class Unsuitable(UsageError):
    """A decoder makes no sense on a model. The plan skips that pair and gives the reason."""


class DecoderError(HarnessError):
    """A decoder broke the engine's contract."""


def unknown(kind: str, name: str, known: Iterable[str]) -> UsageError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return UsageError(f"unknown {kind} '{name}'.{hint} Known: {', '.join(names) or 'none'}")


def describe(error: BaseException) -> str:
    """One line for an error, which may come from a plugin."""
    text = " ".join(str(error).split())
    return text if isinstance(error, HarnessError) else f"{type(error).__name__}: {text}".removesuffix(": ")

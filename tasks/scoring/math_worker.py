"""Runs math-verify for `math`, in a process of its own."""

import contextlib
import json
import logging
import re
import resource
import signal
import sys

from math_verify import parse, verify

_MEMORY = 2 << 30


def serve() -> None:
    logging.disable()
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY, _MEMORY))
    replies, sys.stdout = sys.stdout, sys.stderr
    # math-verify takes any failure for a wrong answer, such as that of a parser whose runtime does not match.
    if _judge(r"\boxed{\frac{\sqrt{4}}{4}}", "0.5")[0] != "correct":
        sys.exit("math-verify cannot parse LaTeX; check that antlr4-python3-runtime has a version that it supports")
    for line in sys.stdin:
        request = json.loads(line)
        # This signal counts processor time and ends the process, even within one huge multiplication.
        signal.setitimer(signal.ITIMER_PROF, request["seconds"])
        outcome = _judge(request["response"], request["gold"])
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(json.dumps(outcome), file=replies, flush=True)


def _judge(response: str, gold: str) -> tuple[str, str | None, str]:
    expected = parse(rf"\boxed{{{gold}}}", parsing_timeout=0)
    if not expected:
        return "error", None, f"math-verify cannot read the reference answer {gold!r}"
    # An empty box repeats the prompt's instruction. An open one is the answer, which math-verify would pass over.
    response = re.sub(r"\\boxed\s*\{\s*\}", "", response)
    response = re.sub(r"\\boxed\{[^{}\n<]*\w(?=[^{}]*\Z)", r"\g<0>}", response)
    found = parse(response, parsing_timeout=0)
    if not found:
        return "no_answer", None, "no mathematical expression"
    extracted = next((item for item in found if isinstance(item, str)), None)
    if verify(expected, found, timeout_seconds=0):
        return "correct", extracted, f"equals {gold}"
    return "wrong", extracted, f"is not {gold}"

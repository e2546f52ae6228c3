"""The lead-time table and the predictions at the canvas's tail."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from tabulate import tabulate

from .record import TAIL, TOP, Trace

_LEADS = (1, 3, 5, 10)


def lead_times(trace: Trace) -> list[int]:
    """Steps to each answer token's commit from its block's opening, or from when it became final if later."""
    final = trace["tokens"]
    opened: dict[int, int] = {}
    settled: dict[int, int] = {}
    leads = {}
    for number, step in enumerate(trace["steps"]):
        for position in step["block"]:
            opened.setdefault(position, number)
        for position, token in zip(step["positions"], step["tokens"], strict=True):
            if position < len(final) and token == final[position]:
                settled.setdefault(position, number)
            else:
                settled.pop(position, None)
        for position in step["committed"]:
            leads[position] = number - max(opened.pop(position, number), settled.pop(position, number))
    return [leads[position] for position in range(trace["answer_tokens"]) if position in leads]


def lead_table(traces: Mapping[str, Sequence[Trace]]) -> str:
    rows = []
    for decoder, own in traces.items():
        leads = np.array([lead for trace in own for lead in lead_times(trace)])
        figures = [f"{leads.mean():.1f}", *(f"{(leads >= k).mean():.1%}" for k in _LEADS)] if leads.size else []
        rows.append([decoder, len(leads), *figures])
    table = tabulate(rows, ["decoder", "tokens", "mean steps", *(f">= {k}" for k in _LEADS)], disable_numparse=True)
    return f"Lead time: steps for which an answer token was right, and in an open block, but not committed\n{table}"


def tail_table(traces: Mapping[str, Sequence[Trace]]) -> str:
    rows = []
    for decoder, own in traces.items():
        mass: defaultdict[str, float] = defaultdict(float)
        seen: Counter[str] = Counter()
        count = 0
        for trace in own:
            for step in trace["steps"]:
                for tokens, probs in zip(step["tail_tokens"], step["tail_probs"], strict=True):
                    count += 1
                    for token, prob in zip(tokens, probs, strict=True):
                        name = f"{trace['vocabulary'][str(token)]!r} ({token})"
                        mass[name] += prob
                        seen[name] += 1
        for name in sorted(mass, key=mass.__getitem__, reverse=True)[:3]:
            rows.append([decoder, name, f"{mass[name] / count:.1%}", f"{seen[name] / count:.1%}"])
    table = tabulate(rows, ["decoder", "token", "mean probability", f"in the top {TOP}"], disable_numparse=True)
    return f"Predictions at the last {TAIL} positions, over all steps at which they were masked\n{table}"

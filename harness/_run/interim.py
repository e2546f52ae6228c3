"""What a run shows between its rounds: the table so far, and a warning if the baseline gets nothing right."""

import sys
from time import monotonic

from tqdm import tqdm

from .._api.task import Verdict
from .._report.analysis.pairing import baseline_of
from .._store.reading import load
from .plan import Plan

_FIRST_TABLE_SECONDS = 5
_WORK_PER_TABLE = 50  # Times as long as the last table took to make.
_NEAR_ZERO = 0.05
# Fewer samples than these, of one task and of several together, are all wrong too often by chance.
_ENOUGH, _ENOUGH_TOGETHER = 8, 4


def table(plan: Plan) -> str:
    from .._report.render.terminal import render_run

    return render_run(plan.request.out, plan.cells())


class Interim:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._due = monotonic() + _FIRST_TABLE_SECONDS
        self._unjudged = {group.id: group for group in plan.groups() if group.items}

    def show(self, always: bool = False) -> None:
        if always or monotonic() >= self._due:
            began = monotonic()
            tqdm.write(f"\nThe table so far:\n\n{table(self._plan)}\n", file=sys.stderr)
            self._due = monotonic() + max(_FIRST_TABLE_SECONDS, _WORK_PER_TABLE * (monotonic() - began))

    def warn(self) -> None:
        """Judges each group once, as soon as there are samples enough."""
        if not self._unjudged:
            return
        counts = {}
        for group in load([self._plan.request.out]).groups:
            scored = [row for row in group.rows if (row.verdicts != "").any()]
            if group.id in self._unjudged and scored:
                row = baseline_of(scored[0]) or scored[0]
                judged = (row.verdicts != "") & (row.verdicts != Verdict.ERROR.value)
                counts[group.id] = row.label, int(row.correct.sum()), int(judged.sum())
        for model in self._plan.models:
            own = {group.id: counts[group.id] for group in model.groups if group.id in counts}
            total = sum(count for _, _, count in own.values())
            if len(own) == len(model.groups) > 1 and total >= _ENOUGH_TOGETHER and not any(c[1] for c in own.values()):
                _warn(next(iter(own.values()))[0], 0, total, f"{model.info.name}, over all its tasks")
                self._unjudged = {name: group for name, group in self._unjudged.items() if name not in own}
                continue
            for name, (label, right, count) in own.items():
                if count >= min(_ENOUGH, len(self._unjudged[name].items)) or right:
                    where = f"{model.info.name}, {self._unjudged.pop(name).label}"
                    if count >= _ENOUGH_TOGETHER and right <= _NEAR_ZERO * count:
                        _warn(label, right, count, where)


def _warn(label: str, right: int, count: int, where: str) -> None:
    tqdm.write(
        f"warning: the baseline scores near zero: {label} has {right} of {count} right on {where}. If that lasts, "
        "decoders cannot be compared by accuracy. Check --gen-length, the chat template and the task, and read the "
        "answers with 'harness report DIR --format html'",
        file=sys.stderr,
    )

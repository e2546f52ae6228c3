"""Between a run and a baseline: make one from the other, or pair their rows for the gate."""

from collections.abc import Sequence

from ..._api.errors import UsageError
from ..._api.options import show, split_spec
from ..._store.reading import Runs
from ..analysis.results import Result, summarise
from .baseline import BaselineGroup, BaselineRow
from .rules import Check

Found = list[tuple[BaselineGroup, dict[str, Result]]]


def make_baseline(runs: Runs) -> list[BaselineGroup]:
    """Skipped rows are left out. Any other row without a result is refused, or it would drop out of the gate unseen."""
    found = _found(runs)
    for group, results in found:
        for row in (result.row for result in results.values() if result.row.status not in ("ok", "skipped")):
            raise UsageError(
                f"no baseline was written: {row.label} on {group.model}, {group.task} has no result "
                f"({row.status.replace('_', ' ')}: {row.reason})"
            )
    if not (groups := [group for group, _ in found if group.rows]):
        raise UsageError("no baseline was written: the run has no finished rows")
    return groups


def match(baseline: Sequence[BaselineGroup], runs: Runs) -> list[Check]:
    """A check for each row of the baseline, and for each row that only the run has."""
    found = _found(runs)
    spare = [group for group, _ in found if not any(_fits(old, group) for old in baseline)]
    everything = [*baseline, *spare]
    checks, refused = [], []
    for old in baseline:
        name = _name(old, everything)
        if fitting := next((pair for pair in found if _fits(old, pair[0])), None):
            checks += _pair_rows(name, old, *fitting)
        elif near := [new for new in spare if (new.model, _stem(new)) == (old.model, _stem(old))]:
            nearest = min(near, key=lambda new: (new.task != old.task, new.settings != old.settings))
            refused.append(nearest)
            checks += [Check(name, row.decoder, row, obstacles=[str(old.mismatch(nearest))]) for row in old.rows]
        else:
            checks += [Check(name, row.decoder, row, regressions=["missing from the run"]) for row in old.rows]
    for new in spare:
        if not any(new is other for other in refused):
            checks += [Check(_name(new, everything), row.decoder, None, row) for row in new.rows]
    return checks


def _found(runs: Runs) -> Found:
    """Each group of the run in a baseline's form, with the results of all its rows by SPEC."""
    results = summarise(runs, intervals=False)
    found: Found = []
    for group in runs.groups:
        own = {result.row.decoder: result for result in results if result.row.group is group}
        new = BaselineGroup.of(group, [BaselineRow.of(each, runs) for each in own.values() if each.row.status == "ok"])
        if len(own) < len(group.rows) or any(_fits(other, new) for other, _ in found):
            raise UsageError(f"these folders hold different runs of {group.model} on {group.task}; check one at a time")
        found.append((new, own))
    return found


def _pair_rows(name: str, old: BaselineGroup, new: BaselineGroup, results: dict[str, Result]) -> list[Check]:
    rows = {row.decoder: row for row in new.rows}
    checks = []
    for before in old.rows:
        check = Check(name, before.decoder, before, rows.get(before.decoder), old.ids, old.timing == new.timing)
        checks.append(check)
        if before.decoder not in results:
            check.regressions.append("missing from the run")
        elif (row := results[before.decoder].row).status != "ok":
            # With no verdicts the decoder may be fine; with no answers it is not.
            faults = check.obstacles if row.decoded else check.regressions
            faults.append(f"{row.status.replace('_', ' ')}: {row.reason}")
    known = {row.decoder for row in old.rows}
    return checks + [Check(name, row.decoder, None, row) for row in new.rows if row.decoder not in known]


def _fits(old: BaselineGroup, new: BaselineGroup) -> bool:
    return old.model == new.model and not old.mismatch(new)


def _stem(group: BaselineGroup) -> str:
    return split_spec(group.task)[0]


def _name(group: BaselineGroup, others: Sequence[BaselineGroup]) -> str:
    twins = [other for other in others if (other.model, other.task) == (group.model, group.task)]
    settings = [
        f", {name}={show(value)}"
        for name, value in group.settings.items()
        if any(twin.settings.get(name) != value for twin in twins)
    ]
    return f"{group.model}{''.join(settings)}: {group.task} (n={len(group.ids)})"

"""The gate's rules: is a row worse than its baseline by more than the tolerance, and by more than chance?"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..analysis import stats
from ..analysis.pairing import REFERENCE
from .baseline import BaselineRow

# Together, at most a 5% chance of a false alarm on an unchanged table of any size.
ACCURACY_ALPHA = 0.04
FORWARDS_ALPHA = 0.01

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Limits:
    """Accuracy in points, the others in percent. A limit of None is not checked."""

    accuracy_drop: float = 1.0
    forwards_rise: float = 5.0
    speedup_drop: float | None = None
    tps_drop: float | None = None


@dataclass
class Check:
    """One row's outcome. It has no `old` if the row is new, and no `new` if the run gave nothing to compare."""

    group: str
    decoder: str
    old: BaselineRow | None
    new: BaselineRow | None = None
    ids: Sequence[str] = ()
    same_timing: bool = True
    regressions: list[str] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)  # Why it cannot be compared.
    excused: bool = False  # It is past a limit, but by no more than chance explains.
    detectable: float | None = None

    @property
    def outcome(self) -> str:
        if self.regressions:
            return "regression"
        return "cannot compare" if self.obstacles else "pass" if self.old else "new"


def exit_code(checks: Sequence[Check]) -> int:
    """A regression comes first, lest it be lost when the baseline is updated for another row's sake."""
    outcomes = {check.outcome for check in checks}
    return 1 if "regression" in outcomes else 2 if "cannot compare" in outcomes else 0


def judge(checks: Sequence[Check], limits: Limits) -> None:
    """Fill in the outcome of each check that has both rows."""
    pairs = [(check, check.old, check.new) for check in checks if check.old and check.new]
    flips = [_flips(old, new) for _, old, new in pairs]
    accuracy = stats.holm([stats.mcnemar_worse(len(lost), gained) for lost, gained in flips])
    forwards = stats.holm([_forwards_p_value(old, new, limits) for _, old, new in pairs])
    for (check, old, new), (lost, gained), p_accuracy, p_forwards in zip(pairs, flips, accuracy, forwards, strict=True):
        total = len(old.verdicts)
        drop = 100 * (len(lost) - gained) / total
        worse, costlier = drop > limits.accuracy_drop + _ROUNDING, _too_costly(old, new, limits)
        if worse and p_accuracy <= ACCURACY_ALPHA:
            examples = ", ".join(check.ids[place] for place in lost[:5]) + ", ..." * (len(lost) > 5)
            check.regressions.append(
                f"accuracy fell {drop:.1f} points: {len(lost)} lost, {gained} gained, p = {p_accuracy:.2g} ({examples})"
            )
        # A handful of samples can never be significant, but rounding does not make every one of them costlier.
        unanimous = all(after > before for before, after in zip(old.forwards, new.forwards, strict=True))
        if costlier and (p_forwards <= FORWARDS_ALPHA or unanimous):
            check.regressions.append(f"forwards rose from {np.mean(old.forwards):.1f} to {np.mean(new.forwards):.1f}")
        _judge_speed(check, old, new, limits)
        check.excused = (worse or costlier) and check.outcome == "pass"


def add_sensitivity(checks: Sequence[Check], limits: Limits) -> None:
    """The drop in accuracy that each row's check would catch, so that a pass on few samples is not taken for proof."""
    pairs = [(check, check.old, check.new) for check in checks if check.old and check.new]
    for check, old, new in pairs:
        lost, gained = _flips(old, new)
        # `detectable` is two-sided. Only flips that cancel out count as noise.
        size = stats.detectable(len(old.verdicts), 2 * min(len(lost), gained), 2 * ACCURACY_ALPHA / len(pairs))
        if size is not None and size <= old.verdicts.count("c") / len(old.verdicts):
            check.detectable = max(size, limits.accuracy_drop / 100)


def _flips(old: BaselineRow, new: BaselineRow) -> tuple[list[int], int]:
    """The places of the samples that are no longer correct, and how many became correct."""
    before, after = (np.frombuffer(row.verdicts.encode(), "S1") == b"c" for row in (old, new))
    return np.flatnonzero(before & ~after).tolist(), int((after & ~before).sum())


def _too_costly(old: BaselineRow, new: BaselineRow, limits: Limits) -> bool:
    return sum(new.forwards) > sum(old.forwards) * (1 + limits.forwards_rise / 100 + _ROUNDING)


def _forwards_p_value(old: BaselineRow, new: BaselineRow, limits: Limits) -> float:
    return stats.signed_rank_rise(np.subtract(new.forwards, old.forwards)) if _too_costly(old, new, limits) else 1.0


def _judge_speed(check: Check, old: BaselineRow, new: BaselineRow, limits: Limits) -> None:
    for name, limit, before, after in (
        ("speed-up", limits.speedup_drop, old.speedup, new.speedup),
        ("TPS", limits.tps_drop, old.tps, new.tps),
    ):
        if limit is None:
            continue
        if not check.same_timing:
            check.obstacles.append(f"{name}: the batch size or the timed samples differ from the baseline's")
        elif name == "TPS" and (not old.hardware or old.hardware != new.hardware):
            check.obstacles.append("TPS: the hardware differs from the baseline's")
        elif before is None or after is None:
            if check.decoder != REFERENCE or name == "TPS":  # A reference row never has a speed-up.
                check.obstacles.append(f"{name}: the {'baseline' if before is None else 'run'} has none")
        elif after < before * (1 - limit / 100 - _ROUNDING):
            check.regressions.append(f"{name} fell from {before:.4g} to {after:.4g}")

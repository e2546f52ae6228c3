"""From a metric's value to a verdict."""

from harness import Verdict


def verdict_of(name: str, value: float, at_least: float | None, at_most: float | None) -> tuple[Verdict, str]:
    """Without a bound the value must be 0 or 1: rounding any other would give an accuracy that means nothing."""
    if at_least is None and at_most is None:
        if value not in (0, 1):
            advice = "set at_least (or at_most) to the value from which a response counts as correct"
            return Verdict.ERROR, f"{name} is {value:.4g}, not 0 or 1; {advice}"
        passed = value == 1
    else:
        passed = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    return Verdict.CORRECT if passed else Verdict.WRONG, f"{name} is {value:.4g}"

"""Which row another is measured against, and on which samples their timings may form a ratio."""

from dataclasses import dataclass

import numpy as np

from ..._api.options import show, split_spec
from ..._store.stored import Mask, StoredRow
from .stats import Floats

BASELINE = "vanilla"

# With these options changed, vanilla still spends one uncached forward on each token.
_SAME_COST = {"block_length", "temperature", "order"}
# With one of these changed it is another method. Any other option, such as guidance, must only match the row's.
_METHOD = {"steps", "cache", "block", "commit"}


def baseline_of(row: StoredRow, against: str | None = None) -> StoredRow | None:
    rows = row.group.rows
    if against:
        candidates = [other for other in rows if is_named(other, against)]
    else:
        candidates = [other for other in rows if other.name == BASELINE and _stands_in(other, row)]

    def distance(other: StoredRow) -> tuple[bool, bool, int, bool, bool]:
        unlike = sum(row.options.get(name, other.options.get(name)) != other.options.get(name) for name in _SAME_COST)
        return bool(_changes(other)), not other.n, unlike, other is not row, not other.folders & row.folders

    return min(candidates, key=distance, default=None)


def _stands_in(vanilla: StoredRow, row: StoredRow) -> bool:
    changed = _changes(vanilla).keys() - _SAME_COST
    return not changed & _METHOD and all(row.options.get(name) == vanilla.options.get(name) for name in changed)


def steps_asked(row: StoredRow) -> int | None:
    """The number of forwards that the row's label promises, if it uses vanilla's schedule."""
    steps = row.options.get("steps")
    return steps if _changes(row).get("commit", row.name) == BASELINE and isinstance(steps, int) else None


def is_named(row: StoredRow, spec: str) -> bool:
    """Whether `spec` names the row, with its options in any order and its defaults spelled out or not."""
    if spec in (row.label, row.decoder):
        return True
    name, given = split_spec(spec)
    return (
        name == row.name
        and _changes(row).keys() <= given.keys()
        and all(key in row.options and _same(text, row.options[key]) for key, text in given.items())
    )


def _changes(row: StoredRow) -> dict[str, str]:
    return split_spec(row.decoder)[1]


def _same(text: str, value: object) -> bool:
    try:
        return text == show(value) or float(text) == value
    except ValueError:
        return False


@dataclass
class Timing:
    """The samples that give a row's TPS, and those that give its speed-up. All were timed in one environment."""

    row: StoredRow
    baseline: StoredRow | None
    env: int
    own: Mask
    paired: Mask

    @classmethod
    def of(cls, row: StoredRow, baseline: StoredRow | None) -> "Timing":
        env, timed = row.records["env"], row.timed
        shared = timed & baseline.timed & (env == baseline.records["env"]) if baseline else np.zeros_like(timed)
        chosen = int(np.bincount(env[shared if shared.any() else timed], minlength=1).argmax())
        return cls(row, baseline, chosen, timed & (env == chosen), shared & (env == chosen))

    def rate_terms(self) -> Floats:
        """Tokens, seconds, and two terms that cancel: TPS in the form that `ratio` takes."""
        records, ones = self.row.records, np.ones(len(self.own))
        return np.array([records["answer_tokens"], records["seconds"], ones, ones]) * self.own

    def speedup_terms(self, seconds: str = "seconds") -> Floats:
        ours, theirs = self.row.records, (self.baseline or self.row).records
        return np.array([ours["answer_tokens"], ours[seconds], theirs["answer_tokens"], theirs[seconds]]) * self.paired


def ratio(terms: Floats) -> float | None:
    a, b, c, d = terms.sum(axis=1)
    return float((a / b) / (c / d)) if b and c and d else None

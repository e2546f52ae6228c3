"""Which rows a report shows, and in which order."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from ..._api.errors import UsageError, unknown
from ..._api.options import split_spec
from ..._store.stored import Runs, StoredRow
from .pairing import is_named


@dataclass(frozen=True)
class Filter:
    """The names given to --models, --tasks and --decoders. With none, everything is kept."""

    models: Sequence[str] = ()
    tasks: Sequence[str] = ()
    decoders: Sequence[str] = ()

    def rows(self, runs: Runs) -> list[StoredRow]:
        everything = [row for group in runs.groups for row in group.rows]
        kept = set(everything)
        kept &= _named("model", self.models, everything, lambda row: row.group.model, _is_model)
        kept &= _named("task", self.tasks, everything, lambda row: row.group.task, _is_task)
        kept &= _named("decoder", self.decoders, everything, lambda row: row.label, _is_decoder)
        if everything and not kept:
            raise UsageError("no row has that model, task and decoder together")
        return [row for row in everything if row in kept]


def _named(
    kind: str,
    names: Sequence[str],
    rows: Sequence[StoredRow],
    label: Callable[[StoredRow], str],
    fits: Callable[[StoredRow, str], bool],
) -> set[StoredRow]:
    """A bare name that is no row's stands for its variants with options."""
    found = set() if names else set(rows)
    for name in names:
        own = [row for row in rows if fits(row, name)] or [row for row in rows if split_spec(label(row))[0] == name]
        if not own:
            raise unknown(f"{kind} in this run:", name, {label(row) for row in rows})
        found.update(own)
    return found


def _is_model(row: StoredRow, name: str) -> bool:
    return name in (row.group.model, row.group.source)


def _is_task(row: StoredRow, name: str) -> bool:
    return name == row.group.task


def _is_decoder(row: StoredRow, spec: str) -> bool:
    return spec in ("all", row.series) or is_named(row, spec)


def as_asked(runs: Runs, asked: Collection[tuple[str, str]]) -> tuple[Runs, list[StoredRow]]:
    """One command's view: the rows with these group ids and SPECs, on the samples that it asked for."""
    groups, rows = [], []
    ids = list(dict.fromkeys(name for name, _ in asked))
    found = [(group, [scope for scope in group.scopes if scope.id in ids]) for group in runs.groups]
    for group, scopes in sorted((pair for pair in found if pair[1]), key=lambda pair: ids.index(pair[1][0].id)):
        groups.append(group.within(scopes[0]) if len(scopes) == 1 else group)
        specs = [spec for name, spec in asked if any(scope.id == name for scope in scopes)]
        rows += sorted((row for row in groups[-1].rows if row.decoder in specs), key=lambda r: specs.index(r.decoder))
    return dataclasses.replace(runs, groups=groups), rows


def in_knob_order(rows: Sequence[StoredRow]) -> list[StoredRow]:
    """Each sweep's rows together, by rising value. An unset knob sets no limit, so it leads and the values fall."""
    sweeps: dict[object, list[StoredRow]] = defaultdict(list)
    for row in rows:
        sweeps[(row.group, row.series, row.knob) if row.knob else row].append(row)
    ordered = []
    for sweep in sweeps.values():
        values = {row: row.options.get(row.knob or "") for row in sweep}
        numbers = {row: value for row, value in values.items() if isinstance(value, int | float)}
        unset = [row for row in sweep if values[row] is None]
        words = [row for row in sweep if row not in numbers and row not in unset]
        ordered += [*unset, *sorted(numbers, key=numbers.__getitem__, reverse=bool(unset)), *words]
    return ordered

"""What is left to decode, and in which order."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from .._store.folder import read_log
from .plan import FAST_BATCH, Plan, PlannedGroup
from .rows import PlannedRow
from .samples import Item
from .worker import Order, Program, Unit

# Batches in a unit. Fewer would leave the batch part empty more often; more would let drift hit one decoder alone.
_REFILLS = 16


@dataclass
class Stored:
    """What the folder holds for one row key: the batch sizes of each prompt's records, and their totals."""

    batches: dict[str, tuple[int, ...]]
    count: int = 0
    forwards: int = 0
    seconds: float = 0.0


def read_stored(folder: Path) -> dict[str, Stored]:
    stored: dict[str, Stored] = {}
    prompts: dict[str, str] = {}  # One copy of each hash, however many rows have it.
    for record in read_log(folder, "records"):
        row = stored.setdefault(record["row"], Stored({}))
        prompt = prompts.setdefault(record["prompt"], record["prompt"])
        row.batches[prompt] = (*row.batches.get(prompt, ()), record["batch"])
        row.count += 1
        row.forwards += record["forwards"]
        row.seconds += record["seconds"]
    return stored


class Schedule:
    """The missing records of a group, for this shard."""

    def __init__(self, group: PlannedGroup, stored: dict[str, Stored]) -> None:
        self._group = group
        index, count = group.request.shard or (1, 1)
        self._items = list(enumerate(group.items))[index - 1 :: count]
        self._timed = None if group.timed is None else set(group.timed)
        usable = {} if group.request.fresh else stored
        self._stored = [usable.get(group.key(row) or "", Stored({})).batches for row in group.rows]

    def left(self, row: PlannedRow) -> int:
        number = self._group.rows.index(row)
        return sum(self._missing(number, item) for _, item in self._items)

    def units(self) -> Iterator[Unit]:
        """Made lazily, so that a row that fails gets no more work. An order's tag is (row, sample, batch size)."""
        group = self._group
        timed = [entry for entry in self._items if self._is_timed(entry[1])]
        yield from self._units(timed, group.batch_size, timed=True)
        rest = [entry for entry in self._items if not self._is_timed(entry[1])]
        asked = group.request.batch_size
        yield from self._units(rest, asked if asked > 1 else FAST_BATCH, timed=False)

    def _units(self, items: list[tuple[int, Item]], batch_size: int, timed: bool) -> Iterator[Unit]:
        group, request = self._group, self._group.request
        rules = group.gen_length, request.stop, tuple(group.task.stop_strings), request.seed
        programs = [
            (number, Program(key, row.decoding, *rules))
            for number, row in enumerate(group.rows)
            if row.decoding and (key := group.key(row))
        ]
        size = 1 if batch_size == 1 else batch_size * (_REFILLS if timed else 2)
        for turn, start in enumerate(range(0, len(items), size)):
            first = turn % max(1, len(programs))  # The decoders take turns at going first.
            orders = [
                Order((number, index, batch_size), program, item.sample.prompt)
                for number, program in programs[first:] + programs[:first]
                for index, item in items[start : start + size]
                if self._missing(number, item)
            ]
            if orders:
                yield Unit(orders, batch_size, timed)

    def _is_timed(self, item: Item) -> bool:
        return self._timed is None or item.sample.id in self._timed

    def _missing(self, row: int, item: Item) -> bool:
        if self._group.rows[row].status != "planned":
            return False
        batches = self._stored[row].get(item.prompt, ())
        return self._group.batch_size not in batches if self._is_timed(item) else not batches


def schedules(plan: Plan, stored: dict[str, Stored]) -> dict[str, Schedule]:
    return {group.id: Schedule(group, stored) for model in plan.models for group in model.groups}

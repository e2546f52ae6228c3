"""Names for groups: the model and the task, with whatever sets one group apart from another."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from ..._api.options import show
from ..._store.stored import OWN_BACKEND, StoredGroup


@dataclass(frozen=True)
class Label:
    model: str
    settings: tuple[str, ...]  # As `name=value`, only those in which the groups differ.
    task: str

    @property
    def column(self) -> str:
        return ", ".join((self.model, *self.settings))

    def __str__(self) -> str:
        return f"{self.column}: {self.task}"


def label_groups(groups: Iterable[StoredGroup]) -> dict[StoredGroup, Label]:
    groups = list(dict.fromkeys(groups))
    settings = {group: {**group.settings, "batch_size": group.batch_size} for group in groups}
    names = dict.fromkeys(name for values in settings.values() for name in values)
    varying = [name for name in names if len({show(values.get(name)) for values in settings.values()}) > 1]
    labels = {}
    for group in groups:
        shown = [f"{name}={show(settings[group].get(name))}" for name in varying]
        if _differ([other for other in groups if _model(other) == _model(group)], lambda other: other.weights):
            shown.append(f"weights={str(group.weights)[:6]}")
        task = f"n={len(group.samples)}"
        if _differ([other for other in groups if other.task == group.task], lambda other: other.task_version):
            task += f", version {group.task_version}"
        labels[group] = Label(_model(group), tuple(shown), f"{group.task} ({task})")
    plain = list(labels.values())
    for number, (group, label) in enumerate(zip(groups, plain, strict=True)):
        if plain.count(label) > 1:  # Other samples, or another scorer.
            labels[group] = Label(label.model, label.settings, f"{label.task} #{plain[:number].count(label) + 1}")
    return labels


def _model(group: StoredGroup) -> str:
    named = group.backend == OWN_BACKEND or f"backend={group.backend}" in group.model or group.rows[0].is_reference
    return group.model if named else f"{group.model} ({group.backend} backend)"


def _differ(groups: Sequence[StoredGroup], value: Callable[[StoredGroup], object]) -> bool:
    return len({str(value(group)) for group in groups}) > 1

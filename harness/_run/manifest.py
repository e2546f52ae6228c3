"""Writing a plan into a run folder's manifest, beside what earlier runs left there."""

from .._scoring.judge import scorer_digest
from .._store.folder import Json, Store, read_log
from .plan import Plan, PlannedGroup
from .rows import PlannedRow


def save_plan(store: Store, plan: Plan) -> None:
    """Earlier rows stay, unless this plan runs their model and task under other settings."""
    groups = {group.id: _group(group) for model in plan.models for group in model.groups}
    pairs = {(group["model"], group["task"]) for group in groups.values()}
    rows = {(group.id, row.label): _row(group, row) for group, row in plan.rows()}

    def merge(manifest: Json) -> None:
        kept = {key: old for key, old in manifest["groups"].items() if (old["model"], old["task"]) not in pairs}
        manifest["groups"] = kept | groups
        earlier = {(row["group"], row["decoder"]): row for row in manifest["rows"] if row["group"] in kept | groups}
        manifest["rows"] = list((earlier | rows).values())

    store.update(merge)


def save_samples(store: Store, plan: Plan) -> None:
    """With these the folder can be scored again, and browsed, without the data sets."""
    known = {entry["gold"] for entry in read_log(store.folder, "samples")}
    for item in (item for model in plan.models for group in model.groups for item in group.items):
        if item.gold not in known:
            known.add(item.gold)
            sample = item.sample
            entry = {"gold": item.gold, "id": sample.id, "prompt": sample.prompt, "reference": sample.reference}
            store.append("samples", entry)


def _group(group: PlannedGroup) -> Json:
    return {
        "model": group.model.name,
        "task": group.label,
        "source": group.model.spec.source,
        "weights": group.model.fingerprint,
        "task_spec": group.task_spec,
        "task_version": group.task.version,
        "scorer": scorer_digest(group.task),
        "settings": group.settings,
        "batch_size": group.batch_size,
        "timed": group.timed,
        "samples": [{"id": item.sample.id, "prompt": item.prompt, "gold": item.gold} for item in group.items],
    }


def _row(group: PlannedGroup, row: PlannedRow) -> Json:
    plain = [] if group.model.tokenizer.chat_template else [f"{group.model.name} has no chat template: plain prompts"]
    return {
        "group": group.id,
        "decoder": row.label,
        "name": row.label.partition(":")[0],
        "options": dict(row.decoding.options) if row.decoding else {},
        "key": group.key(row),
        "notes": row.notes + plain,
        "status": row.status,
        "reason": row.reason,
        "series": row.series,
        "knob": row.knob,
    }

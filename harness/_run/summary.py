"""The plan in words: a few lines before a run, or every row with its cost for --dry-run."""

from collections.abc import Iterator

from tabulate import tabulate

from .._api.errors import HarnessError
from .._models.devices import choose_devices, out_of_memory, require_memory
from .estimate import memory_bytes, probe_forward
from .plan import FAST_BATCH, ModelPlan, Plan, PlannedGroup
from .rows import PlannedRow
from .schedule import Schedule, Stored


def brief(plan: Plan, stored: dict[str, Stored]) -> str:
    lines = []
    for model in plan.models:
        lines.append(_heading(model, plan))
        for group in model.groups:
            schedule = Schedule(group, stored)
            rows = [row for row in group.rows if row.status == "planned"]
            left = sum(schedule.left(row) for row in rows)
            lines.append(f"  {_title(group)} x {len(rows)} decoders, {left} decodes to do")
        lines += (f"  {line}" for line in _remarks(model))
    return "\n".join(lines)


def dry_run(plan: Plan, stored: dict[str, Stored]) -> str:
    lines = []
    seconds: list[float | None] = []
    for model in plan.models:
        lines.append(_heading(model, plan))
        lines += (f"  {line}" for line in (*_remarks(model), *_memory(model, plan)))
        for group in model.groups:
            schedule, per_forward = Schedule(group, stored), _probe(group)
            table = []
            for row in group.rows:
                left = schedule.left(row)
                seen = stored.get(group.key(row) or "")
                forwards = left * (seen.forwards / seen.count if seen else group.gen_length)
                time = left * seen.seconds / seen.count if seen else per_forward and forwards * per_forward
                seconds.append(time if left else 0.0)
                basis = "its records" if seen else "a forward for each token"
                table.append([row.label, _state(row), left, f"{forwards:,.0f}", _duration(seconds[-1]), basis])
            headers = ["decoder", "state", "to do", "forwards", "time", "estimated from"]
            lines += ["", _title(group), tabulate(table, headers, disable_numparse=True)]
        lines.append("")
    known = [time for time in seconds if time is not None]
    total = _duration(sum(known) if len(known) == len(seconds) else None)
    lines.append(f"Decoding on one device at batch size 1: {total}, not counting any training.")
    lines.append(
        "A row without records is costed like vanilla, from a probe of one layer; most decoders need far less.\n"
        "For a close estimate run once with --limit 2, whose records the full run reuses, and ask again."
    )
    return "\n".join(lines)


def _heading(model: ModelPlan, plan: Plan) -> str:
    placement = plan.request.placement
    device = f"the cluster at {placement.ray}" if placement.ray else placement.device or choose_devices(None)[0]
    return f"{model.info.name} ({model.info.family}) in {model.dtype} on {device}, into {plan.request.out}"


def _title(group: PlannedGroup) -> str:
    timed = f" ({len(group.timed)} timed)" if group.timed else ""
    return f"{group.label} at length {group.gen_length}: {len(group.items)} samples{timed}"


def _state(row: PlannedRow) -> str:
    return row.status if row.status != "planned" else "train first" if row.missing else "ready"


def _remarks(model: ModelPlan) -> list[str]:
    info = model.info
    lines = [f"leaves out {row.label}: {row.reason}" for row in model.left_out]
    if not info.checkpoint.downloaded():
        lines.append(f"will download the weights of {info.spec.source}")
    if info.family == "autoregressive":
        lines.append(
            "is autoregressive: it gets one reference row from transformers' generate, and no diffusion decoder"
        )
    for row in (row for group in model.groups for row in group.rows):
        if row.status == "planned":
            lines += (f"missing, will be trained with the quick recipe: {asset.note}" for asset in row.missing)
        else:
            lines.append(f"{row.status} {row.label}: {row.reason}")
    return list(dict.fromkeys(lines))


def _lengths(group: PlannedGroup) -> list[int]:
    return [len(group.model.encode(item.sample.prompt)) + group.gen_length for item in group.items]


def _memory(model: ModelPlan, plan: Plan) -> Iterator[str]:
    request, sizes = plan.request, model.info.architecture
    if not sizes:
        return
    longest = max((length for group in model.groups for length in _lengths(group)), default=0)
    batch = FAST_BATCH if request.fast and request.batch_size == 1 else request.batch_size
    weights, work = memory_bytes(sizes, model.dtype, longest, max(group.gen_length for group in model.groups), batch)
    yield f"memory: {weights / 1e9:.3g} GB of weights, and up to {work / 1e9:.2g} GB to decode in batches of {batch}"
    try:
        if not request.placement.ray:
            require_memory(model.info.name, sizes.parameters(), model.dtype, choose_devices(request.placement.device))
    except HarnessError as error:
        yield str(error)


def _probe(group: PlannedGroup) -> float | None:
    sizes, placement = group.model.architecture, group.request.placement
    if not sizes or placement.ray or not group.items:
        return None
    lengths = _lengths(group)
    # A block-causal model computes little more than its active block.
    positions = (
        group.model.decoder_defaults["block_length"] if group.model.block_causal else sum(lengths) // len(lengths)
    )
    try:
        return probe_forward(sizes, placement.device, group.dtype, positions)
    except (RuntimeError, MemoryError) as error:
        if not out_of_memory(error):
            raise
        return None


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "unknown"
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 3600 else f"{seconds / 3600:.1f} hours"

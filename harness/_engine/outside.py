"""Model calls that a plugin makes by itself, in the middle of a decode. They are added to that decode's counts."""

from contextvars import ContextVar

# The counts of the sample whose plugin code is running.
running: ContextVar[dict[str, int] | None] = ContextVar("running", default=None)


def count_outside(forwards: int, positions: int, flops: int) -> None:
    if (counts := running.get()) is not None:
        counts["outside"] += forwards
        counts["forwards"] += forwards
        counts["positions"] += positions
        counts["flops"] += flops

"""What the user asked `harness run` for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic


@dataclass(frozen=True)
class Placement:
    """Where decodes run. `workers` or `ray` (a cluster's address) moves them out of this process."""

    device: str | None = None
    dtype: str | None = None
    workers: int | None = None
    ray: str | None = None

    @property
    def distributed(self) -> bool:
        return self.ray is not None or (self.workers or 1) > 1


@dataclass(frozen=True)
class Request:
    """Each field is the flag of the same name. An empty `tasks` or `gen_length` means the model's own."""

    decoders: Sequence[str]
    models: Sequence[str]
    tasks: Sequence[str]
    limit: int | None
    gen_length: Sequence[int]
    stop: str
    seed: int
    data_dir: Path | None
    sweep: Sequence[str]
    batch_size: int
    fast: int | None
    shard: tuple[int, int] | None
    out: Path
    fresh: bool
    no_train: bool
    train_scale: float
    sandbox: str
    placement: Placement
    budget: float | None = None
    dry_run: bool = False
    began: float = field(default_factory=monotonic, init=False)  # The budget counts from here.

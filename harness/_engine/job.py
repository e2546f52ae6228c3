"""What the engine is asked to decode."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._api.cache import CachePolicy
from .._api.policies import Loop


@dataclass(frozen=True)
class Job:
    """One decode. `loop` is set up already. It and `cache_policy` are copied before use.

    With `all_masks`, each prediction also covers every mask that its forward computes anyway.
    """

    prompt: Sequence[int]
    loop: Loop
    gen_length: int
    stop: str = "canvas"
    stop_strings: Sequence[str] = ()
    seed: int = 0
    cache: str = "none"
    temperature: float = 0.0
    attention_block: int = 0
    extra: Any = None
    cache_policy: CachePolicy | None = None
    guidance: float = 0.0
    ban_eos: bool = False
    defer_eos: bool = False
    all_masks: bool = False

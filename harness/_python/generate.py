"""Decoding one prompt from Python."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Literal

from .._api.errors import UsageError
from .._api.generation import Generation
from .._models.description import Prompt
from .._plugins.decoders import check_stop, default_decoder
from .._plugins.registry import Registry
from .._plugins.specs import resolve_decoder
from .model import Model, engine_of


def generate(
    model: Model,
    prompt: Prompt,
    decoder: str | None = None,
    *,
    gen_length: int | None = None,
    stop: Literal["canvas", "answer"] = "canvas",
    stop_strings: Sequence[str] = (),
    seed: int = 0,
    plugins: Iterable[str | os.PathLike[str]] = (),
) -> Generation:
    """Decode one user turn (or a list of chat messages, or token ids) with a decoder SPEC, by default vanilla."""
    engine = engine_of(model)
    info = engine.description
    check_stop(stop)
    if gen_length is not None and gen_length < 1:
        raise UsageError(f"gen_length must be at least 1, not {gen_length}")
    decoding = resolve_decoder(Registry(plugins), decoder or default_decoder(info), info)
    context = decoding.context(info, gen_length or info.spec.gen_length, model.device)
    stop_strings = [stop_strings] if isinstance(stop_strings, str) else stop_strings
    loop = decoding.ready(context)
    job = decoding.job(loop, context, info.encode(prompt), stop=stop, stop_strings=stop_strings, seed=seed)
    [(_, outcome)] = engine.driver.decode([job])
    if isinstance(outcome, Exception):
        raise outcome
    return outcome

"""A model of any architecture, as a plugin brings it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import torch

    from .model import ModelSpec


class Backend:
    """Turns token ids into logits. Subclass it, write `load` and `logits`, and name the class in a `ModelSpec`.

    It is made when a run is planned, and again on each worker, so `__init__` must not load weights. An attribute
    that is left unset is taken from config.json and the tokenizer in `folder`.

    Attributes:
        folder: the spec's `source`, or its snapshot in the Hub's cache.
        mask_id: the mask token.
        stop_ids: the tokens that end an answer, with end-of-text first.
        shift: position i is predicted by row i - 1. Return the rows as they are; the engine shifts them.
        block_size: the attention block of a block-causal model, which writes `block_causal_logits` instead.
        vocab_size: the number of logits at a position.
        width: the number of columns of `embedding`, where that is costly to read.
        context: the longest sequence that it was trained on.
        extrapolates: whether it can take a longer one.
        tokenizer: a transformers tokenizer, in place of the one in `folder`.
        files: patterns for the files in `folder` that it reads. They are downloaded, and they key its records.
        version: raise it when the logits change for a reason outside these files and the plugin's source.
    """

    mask_id: int | None = None
    stop_ids: Sequence[int] = ()
    shift: bool = False
    block_size: int | None = None
    vocab_size: int | None = None
    width: int | None = None
    context: int | None = None
    extrapolates: bool = False
    tokenizer: Any = None
    files: Sequence[str] = ("*",)
    version: int = 1

    def __init__(self, spec: ModelSpec, folder: Path) -> None:
        self.spec, self.folder = spec, folder

    def load(self, device: torch.device, dtype: torch.dtype) -> None:
        """Put the weights on the device. Any `torch.nn.Module` that is kept in an attribute is then set to `eval`."""

    def logits(self, ids: torch.Tensor) -> torch.Tensor:
        """[sequences, length, vocabulary] for ids of [sequences, length], under full attention. Nothing is padded."""
        raise NotImplementedError(f"{type(self).__name__} has no method logits")

    def block_causal_logits(self, ids: torch.Tensor, visible: torch.Tensor) -> torch.Tensor:
        """As `logits`, where position i attends to position j only if `visible[i, j]`."""
        raise NotImplementedError(f"{type(self).__name__} has no method block_causal_logits")

    def embedding(self) -> torch.Tensor | None:
        """The token embedding table, [vocabulary, width], for routers that read it. It is called without `load`."""
        return None

"""The view of a model that plugins are handed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._api.model import ModelSpec
from .description import ModelDescription, Prompt

if TYPE_CHECKING:
    import torch


class ModelInfo:
    """What can be known about a model without loading its weights.

    Attributes:
        family: "llada", "llada-moe", "dream", "sdar", "llada2", "a2d-qwen2", "a2d-qwen3", "autoregressive" or
            "diffusiongemma". Any other model has its config's `model_type`, or "plugin" on a plugin's backend.
        width: columns of the embedding table; 0 if its backend offers none.
        vocab_size: rows of the output head, which may exceed the tokenizer's length.
        stop_ids: end of text (`eos_id`) and end of turn.
        shifted: position i is predicted by row i - 1, as in Dream.
        block_causal: a position attends only to its own and earlier blocks.
        context: the longest prompt plus canvas that it was trained for.
        tokenizer: transformers' tokenizer.
    """

    def __init__(self, spec: ModelSpec | ModelDescription) -> None:
        self._model = model = spec if isinstance(spec, ModelDescription) else ModelDescription(spec)
        self.spec, self.name, self.family, self.tokenizer = model.spec, model.name, model.family, model.tokenizer
        self.vocab_size, self.width, self.context = model.vocab_size, model.width, model.context
        self.mask_id, self.eos_id, self.stop_ids = model.mask_id, model.eos_id, model.stop_ids
        self.shifted, self.block_causal = model.shifted, model.block_causal

    @property
    def fingerprint(self) -> str:
        """A hash of the weights, config, tokenizer and chat template, and of any adapter, backend and stated option."""
        return self._model.fingerprint

    def encode(self, prompt: Prompt) -> list[int]:
        """Token ids of one user turn or of a list of chat messages, through the chat template. Ids pass as they are."""
        return self._model.encode(prompt)

    def decode(self, tokens: Sequence[int]) -> str:
        """Text without special tokens."""
        return self._model.decode(tokens)

    def embedding(self) -> torch.Tensor:
        """The token embedding table, read from disk, on the CPU and in its stored dtype.

        Raises `Unsuitable` if `width` is 0.
        """
        return self._model.embedding()

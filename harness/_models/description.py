"""Everything about a model that can be known without loading its weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._api.errors import UsageError, describe
from .architecture import Architecture, read_architecture
from .families import FAMILIES
from .checkpoint import Checkpoint
from .._api.model import ModelSpec
from .tokenizer import load_tokenizer, mask_id, stop_ids

if TYPE_CHECKING:
    import torch

Prompt = str | Sequence[Mapping[str, str]] | Sequence[int]


class ModelInfo:
    """
    Attributes:
        family: "llada", "dream", "sdar", "llada2", "a2d-qwen2", "a2d-qwen3" or "autoregressive".
        vocab_size: rows of the output head, which may exceed the tokenizer's length.
        stop_ids: end of text (`eos_id`) and end of turn.
        shifted: position i is predicted by row i - 1, as in Dream.
        block_causal: a position attends only to its own and earlier blocks.
        context: the longest prompt plus canvas.
        tokenizer: transformers' tokenizer.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.name = spec, spec.name
        self._checkpoint = checkpoint = Checkpoint(spec)
        config = checkpoint.json("config.json")
        where = str(checkpoint.folder / "config.json")
        classes = config.get("architectures")
        family = FAMILIES.get(str(classes[0])) if isinstance(classes, list) and classes else None
        self._architecture: Architecture | None = None
        self._decoder_defaults: dict[str, Any] = {}
        if family is None:
            self.family, self.shifted, self.block_causal = "autoregressive", False, False
            self.vocab_size, self.width, context = _causal_sizes(checkpoint, config, where)
        else:
            if family.name.startswith("a2d") and "bd3lm" in spec.source.lower():
                raise UsageError(f"{spec.source}: bd3lm checkpoints need a block-causal mask, which is not supported")
            self._architecture = sizes = read_architecture(family, config, where)
            self.family, self.shifted, self.block_causal = family.name, family.shifted, family.block_causal
            self.vocab_size, self.width, context = sizes.vocab, sizes.width, sizes.context
            self._decoder_defaults |= family.decoder_defaults
            if family.block_causal:
                self._decoder_defaults["block_length"] = config.get("block_size") or 32
        self._decoder_defaults |= spec.decoder_defaults
        self.context = min(context, spec.context or context)
        self.tokenizer = load_tokenizer(checkpoint, family is None)
        stops = stop_ids(checkpoint, self.tokenizer)
        self.eos_id, self.stop_ids = stops[0], frozenset(stops)
        self.mask_id = mask_id(checkpoint, self.tokenizer, self.vocab_size) if family else -1

    @property
    def fingerprint(self) -> str:
        """A hash of the weights, config, tokenizer and chat template."""
        return self._checkpoint.fingerprint

    def encode(self, prompt: Prompt) -> list[int]:
        """Token ids of one user turn or of a list of chat messages, through the chat template. Ids pass as they are."""
        turns: list[Any] = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else list(prompt)
        if not turns or not isinstance(turns[0], Mapping):
            return [int(token) for token in turns]
        try:
            if not self.tokenizer.chat_template:
                return self.tokenizer.encode("\n\n".join(turn["content"] for turn in turns), verbose=False)
            text = self.tokenizer.apply_chat_template(
                turns, tokenize=False, add_generation_prompt=True, **self.spec.template_options
            )
            return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)
        except Exception as error:  # A broken template, or text that is not valid Unicode.
            raise UsageError(f"{self.name} cannot encode a prompt: {describe(error)}") from None

    def decode(self, tokens: Sequence[int]) -> str:
        """Text without special tokens."""
        return self.tokenizer.decode(list(tokens), skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def embedding(self) -> torch.Tensor:
        """The token embedding table, read from disk, on the CPU and in its stored dtype."""
        from safetensors import safe_open

        assert self._architecture
        name = f"{self._architecture.family.tensors['embedding']}.weight"
        with safe_open(self._checkpoint.tensors[name][0], "pt") as shard:
            return shard.get_tensor(name)

    def _check_weights(self) -> None:
        """Find a missing, truncated or foreign shard from the headers alone."""
        if sizes := self._architecture:
            self._checkpoint.require(sizes.shapes(), spare=f"{sizes.family.tensors['head']}.weight")
        elif not self._checkpoint.tensors:
            raise UsageError(f"{self._checkpoint.folder} holds no tensors")

    def _check_fits(self, prompt_length: int, gen_length: int, what: str = "the prompt") -> None:
        if prompt_length + gen_length > self.context:
            raise UsageError(
                f"{what} has {prompt_length} tokens, and with a canvas of {gen_length} exceeds the context of "
                f"{self.name} ({self.context}); lower --gen-length or shorten the prompt"
            )


def _causal_sizes(checkpoint: Checkpoint, config: Mapping[str, Any], where: str) -> tuple[int, int, int]:
    from transformers import AutoConfig
    from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

    # The class must be transformers' own: a diffusion model that borrows a `model_type` must not pass for causal.
    classes, causal = config.get("architectures"), MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.get(str(config.get("model_type")))
    if causal is None or classes != [causal]:
        raise UsageError(
            f"{where}: architectures = {classes} is not supported; "
            f"use {', '.join(FAMILIES)} or a causal language model that transformers ships"
        )
    try:
        text = AutoConfig.from_pretrained(checkpoint.folder, trust_remote_code=False).get_text_config()
        return text.vocab_size, text.hidden_size, getattr(text, "max_position_embeddings", None) or 2**31
    except Exception as error:
        raise UsageError(f"{where}: {describe(error)}") from None

"""Everything about a model that can be known without loading its weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._api.errors import UsageError, describe
from .._api.model import ModelSpec
from .architecture import Architecture, read_architecture
from .checkpoint import Checkpoint
from .families import FAMILIES
from .tokenizer import load_tokenizer, mask_id, stop_ids

if TYPE_CHECKING:
    import torch

Prompt = str | Sequence[Mapping[str, str]] | Sequence[int]


class ModelDescription:
    """The attributes of `ModelInfo`, which is the view that plugins get, and what only the harness needs.

    Attributes:
        architecture: the sizes of a model that runs on our own transformer.
        backend: what computes its logits. "harness" is our own transformer.
        offers: what its forward pass can do besides giving logits: "cache", "layout" and "attention".
        extrapolates: whether it can decode past its stated `context`.
        reference: the label of its only decoder, if it is run by transformers' `generate`.
        notes: what a reader of its tables must know.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.name = spec, spec.name
        self.checkpoint = checkpoint = Checkpoint(spec)
        config = checkpoint.json("config.json")
        where = str(checkpoint.folder / "config.json")
        classes = config.get("architectures")
        family = FAMILIES.get(str(classes[0])) if isinstance(classes, list) and classes else None
        self.architecture: Architecture | None = None
        self.decoder_defaults: dict[str, Any] = {}
        if family is None:
            self.family, self.shifted, self.block_causal = "autoregressive", False, False
            self.vocab_size, self.width, context, self.extrapolates = _causal_sizes(checkpoint, config, where)
        else:
            if family.name.startswith("a2d") and "bd3lm" in spec.source.lower():
                raise UsageError(f"{spec.source}: bd3lm checkpoints need a block-causal mask, which is not supported")
            self.architecture = sizes = read_architecture(family, config, where)
            self.family, self.shifted, self.block_causal = family.name, family.shifted, family.block_causal
            self.vocab_size, self.width, context = sizes.vocab, sizes.width, sizes.context
            self.extrapolates = True
            self.decoder_defaults |= family.decoder_defaults
            if family.block_causal:
                self.decoder_defaults["block_length"] = config.get("block_size") or 32
        self.decoder_defaults |= spec.decoder_defaults
        self.backend = "harness"
        self.offers = frozenset({"cache", "layout", "attention"} if family else ())
        self.reference = None if family else "autoregressive"
        self.notes: list[str] = []
        self.context = (spec.context or context) if self.extrapolates else min(context, spec.context or context)
        self.checkpoints = [checkpoint]
        self.tokenizer = load_tokenizer(checkpoint, family is None)
        stops = stop_ids(checkpoint, self.tokenizer)
        self.eos_id, self.stop_ids = stops[0], frozenset(stops)
        self.mask_id = mask_id(checkpoint, self.tokenizer, self.vocab_size) if family else -1

    @property
    def fingerprint(self) -> str:
        return self.checkpoint.fingerprint

    def encode(self, prompt: Prompt) -> list[int]:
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
        return self.tokenizer.decode(list(tokens), skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def embedding(self) -> torch.Tensor:
        from safetensors import safe_open

        assert self.architecture
        name = f"{self.architecture.family.tensors['embedding']}.weight"
        with safe_open(self.checkpoint.tensors[name][0], "pt") as shard:
            return shard.get_tensor(name)

    def check_weights(self) -> None:
        """Find a missing, truncated or foreign shard from the headers alone."""
        if sizes := self.architecture:
            self.checkpoint.require(sizes.shapes(), spare=f"{sizes.family.tensors['head']}.weight")
        elif not self.checkpoint.tensors:
            raise UsageError(f"{self.checkpoint.folder} holds no tensors")

    def check_fits(self, prompt_length: int, gen_length: int, what: str = "the prompt") -> None:
        """Rotary positions go on past the stated context; a table of learned positions ends there."""
        if not self.extrapolates and prompt_length + gen_length > self.context:
            raise UsageError(
                f"{what} has {prompt_length} tokens, and with a canvas of {gen_length} exceeds the context of "
                f"{self.name} ({self.context}); lower --gen-length or shorten the prompt"
            )


def _causal_sizes(checkpoint: Checkpoint, config: Mapping[str, Any], where: str) -> tuple[int, int, int, bool]:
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
        context = getattr(text, "max_position_embeddings", None) or 2**31
        return text.vocab_size, text.hidden_size, context, bool(getattr(text, "rope_parameters", None))
    except Exception as error:
        raise UsageError(f"{where}: {describe(error)}") from None

"""Small checkpoints of random weights, one for each kind of forward pass."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import save_file

from .._api.model import ModelSpec
from .._models.description import ModelDescription
from .._models.families import FAMILIES

_TINY = Path(__file__).parents[1] / "_tiny"

# The heads have the published models' size, since that decides which attention kernel runs.
_SIZES = {
    "hidden_size": 256,
    "intermediate_size": 512,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "head_dim": 128,
    "max_position_embeddings": 4096,
    "rope_theta": 1e4,
    "rms_norm_eps": 1e-6,
}
_GROUPED = {"num_attention_heads": 4, "num_key_value_heads": 2}
_EXPERTS = {"num_experts": 8, "num_experts_per_tok": 2, "moe_intermediate_size": 64}
_ROUTING = {"num_shared_experts": 1, "first_k_dense_replace": 0, "n_group": 2, "topk_group": 1}

KINDS: dict[str, dict[str, Any]] = {
    "full attention": {"architectures": ["LLaDAModelLM"]},
    "grouped heads": {"architectures": ["DreamModel"], **_GROUPED},
    "block-causal mask": {"architectures": ["SDARForCausalLM"], **_GROUPED, "block_size": 4},
    "experts": {"architectures": ["LLaDAMoEModel"], **_EXPERTS},
    "experts in groups": {"architectures": ["LLaDA2MoeModelLM"], **_GROUPED, **_EXPERTS, **_ROUTING}
    | {"routed_scaling_factor": 2.5, "partial_rotary_factor": 0.5, "block_size": 4},
}


def describe_config(folder: Path, config: dict[str, Any]) -> ModelDescription:
    """A model without weights. `config` has transformers' usual keys, whatever the family calls them."""
    tiny = json.loads((_TINY / "config.json").read_text())
    config = _SIZES | {name: tiny[name] for name in ("vocab_size", "eos_token_id", "mask_token_id")} | config
    keys = FAMILIES[config["architectures"][0]].keys
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps({keys.get(name, name): value for name, value in config.items()}))
    for name in ("tokenizer.json", "tokenizer_config.json"):
        shutil.copyfile(_TINY / name, folder / name)
    return ModelDescription(ModelSpec(folder.name, str(folder)))


def write_specimen(folder: Path, kind: str) -> tuple[ModelDescription, dict[str, torch.Tensor]]:
    """The weights are exact in every dtype's precision, so that only the arithmetic differs between dtypes."""
    model = describe_config(folder / kind.replace(" ", "-"), KINDS[kind])
    assert model.architecture
    rng = np.random.default_rng(0)
    embedding = f"{model.architecture.family.tensors['embedding']}.weight"
    weights = {
        name: torch.from_numpy(_draw(rng, name, shape, name == embedding)).bfloat16()
        for name, shape in model.architecture.shapes().items()
    }
    save_file(weights, folder / model.name / "model.safetensors")
    return model, weights


def _draw(rng: np.random.Generator, name: str, shape: tuple[int, ...], embedding: bool) -> NDArray[np.float32]:
    """Every layer changes its input by about as much as the input holds, so that no fault is drowned."""
    values = rng.standard_normal(shape, np.float32)
    if len(shape) == 1:
        return values * 0.1 + (0 if name.endswith("bias") else 1.2)
    return values * (0.3 if embedding else shape[1] ** -0.5)

"""One table row for each family of checkpoints: its config keys, tensor names and habits."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Family:
    """
    Attributes:
        keys: config keys, where they differ from transformers' usual ones.
        switches: the values that our forward pass implements. An absent key passes.
        tensors: role -> tensor name without `.weight`; `{}` is the layer.
        shifted: position i is predicted by row i - 1.
        twin: a class of transformers that computes the same under an explicit attention mask.
    """

    name: str
    tensors: Mapping[str, str]
    keys: Mapping[str, str] = field(default_factory=dict)
    switches: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    qkv_bias: bool = False
    qk_norm: bool = False
    shifted: bool = False
    block_causal: bool = False
    twin: str | None = None


def _under(prefix: str, **names: str) -> dict[str, str]:
    return {role: prefix + name for role, name in names.items()}


_OFF, _ON = (False, None), (True,)

_LLADA = Family(
    "llada",
    tensors=_under("model.transformer.", embedding="wte", final_norm="ln_f", head="ff_out")
    | _under("model.transformer.blocks.{}.", attention_norm="attn_norm", q="q_proj", k="k_proj", v="v_proj")
    | _under("model.transformer.blocks.{}.", out="attn_out", mlp_norm="ff_norm")
    | _under("model.transformer.blocks.{}.", gate="ff_proj", up="up_proj", down="ff_out"),
    keys={
        "hidden_size": "d_model",
        "num_hidden_layers": "n_layers",
        "num_attention_heads": "n_heads",
        "num_key_value_heads": "n_kv_heads",
        "intermediate_size": "mlp_hidden_size",
        "max_position_embeddings": "max_sequence_length",
        "tie_word_embeddings": "weight_tying",
    },
    switches={
        "activation_type": ("silu",),
        "block_type": ("llama",),
        "layer_norm_type": ("rms",),
        "block_group_size": (1,),
        "clip_qkv": (None,),
        **dict.fromkeys(("layer_norm_with_affine", "rope", "rope_full_precision"), _ON),
        **dict.fromkeys(("alibi", "scale_logits", "input_emb_norm", "attention_layer_norm"), _OFF),
        **dict.fromkeys(("include_bias", "include_qkv_bias", "bias_for_layer_norm", "multi_query_attention"), _OFF),
    },
)

_QWEN2 = Family(
    "a2d-qwen2",
    tensors={"embedding": "model.embed_tokens", "final_norm": "model.norm", "head": "lm_head"}
    | _under("model.layers.{}.", attention_norm="input_layernorm", mlp_norm="post_attention_layernorm")
    | _under("model.layers.{}.self_attn.", q="q_proj", k="k_proj", v="v_proj", out="o_proj")
    | _under("model.layers.{}.self_attn.", q_norm="q_norm", k_norm="k_norm")
    | _under("model.layers.{}.mlp.", gate="gate_proj", up="up_proj", down="down_proj"),
    switches={"hidden_act": ("silu",), "use_sliding_window": _OFF, "use_mrope": _OFF},
    qkv_bias=True,
    twin="Qwen2ForCausalLM",
)

_QWEN3 = replace(
    _QWEN2,
    name="a2d-qwen3",
    qkv_bias=False,
    qk_norm=True,
    switches={**_QWEN2.switches, "attention_bias": _OFF},
    twin="Qwen3ForCausalLM",
)

_LLADA_MOE = Family(
    "llada-moe",
    tensors={**_QWEN2.tensors, "mlp": "model.layers.{}.mlp"},
    keys={"intermediate_size": "dense_intermediate_size", "moe_intermediate_size": "expert_intermediate_size"},
    switches={
        **_QWEN3.switches,
        "qk_layernorm": _ON,
        "partial_rotary_factor": (1,),
        "moe_router_enable_expert_bias": _OFF,
        **dict.fromkeys(("shared_expert_intermediate_size", "clip_qkv"), (None,)),
    },
    qk_norm=True,
)

_LLADA2 = Family(
    "llada2",
    tensors={**_QWEN2.tensors, "embedding": "model.word_embeddings", "mlp": "model.layers.{}.mlp"}
    | _under("model.layers.{}.attention.", qkv="query_key_value", out="dense")
    | _under("model.layers.{}.attention.", q_norm="query_layernorm", k_norm="key_layernorm"),
    switches={
        **_QWEN2.switches,
        "score_function": ("sigmoid",),
        "router_dtype": ("fp32",),
        **dict.fromkeys(("use_qk_norm", "use_rmsnorm", "norm_topk_prob", "moe_router_enable_expert_bias"), _ON),
        **dict.fromkeys(("use_bias", "use_qkv_bias", "norm_head", "norm_softmax"), _OFF),
        "using_split_qkv_in_self_attention": _OFF,
    },
    qk_norm=True,
    block_causal=True,
)

# Keyed by `architectures`, because `model_type` is ambiguous: LLaDA-MoE also says "llada".
FAMILIES = {
    "LLaDAModelLM": _LLADA,
    "LLaDAMoEModel": _LLADA_MOE,
    "LLaDAMoEModelLM": _LLADA_MOE,
    "DreamModel": replace(_QWEN2, name="dream", shifted=True),
    "SDARForCausalLM": replace(_QWEN3, name="sdar", block_causal=True),
    "LLaDA2MoeModelLM": _LLADA2,
    "A2DQwen2LMHeadModel": _QWEN2,
    "A2DQwen3LMHeadModel": _QWEN3,
}

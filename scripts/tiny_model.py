"""LLaDA's architecture at the embedded model's size, arranged for fast training on one CPU core."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

WIDTH = 96
LAYERS = 4
HEADS = 4
MLP_WIDTH = 256
HEAD_WIDTH = WIDTH // HEADS
# LLaDA's 500,000 would leave most of a 24-wide head nearly unrotated over a hundred positions.
ROPE_THETA = 1000.0
NORM_EPS = 1e-5


def _linear(inputs: int, outputs: int) -> nn.Linear:
    return nn.Linear(inputs, outputs, bias=False)


def _rotate(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """Half-split RoPE. `sin` carries the sign of each half."""
    return x * cos + x.roll(HEAD_WIDTH // 2, -1) * sin


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.attn_norm = nn.RMSNorm(WIDTH, NORM_EPS)
        self.q_proj = _linear(WIDTH, WIDTH)
        self.k_proj = _linear(WIDTH, WIDTH)
        self.v_proj = _linear(WIDTH, WIDTH)
        self.attn_out = _linear(WIDTH, WIDTH)
        self.ff_norm = nn.RMSNorm(WIDTH, NORM_EPS)
        self.ff_proj = _linear(WIDTH, MLP_WIDTH)
        self.up_proj = _linear(WIDTH, MLP_WIDTH)
        self.ff_out = _linear(MLP_WIDTH, WIDTH)
        nn.init.zeros_(self.attn_out.weight)
        nn.init.zeros_(self.ff_out.weight)

    def forward(self, x: Tensor, cos: Tensor, sin: Tensor, rows: Tensor | None) -> Tensor:
        batch, length, _ = x.shape
        normed = self.attn_norm(x)
        q, k, v = (p(normed).view(batch, length, HEADS, HEAD_WIDTH) for p in (self.q_proj, self.k_proj, self.v_proj))
        q, k = _rotate(q, cos, sin), _rotate(k, cos, sin)
        mixed = F.scaled_dot_product_attention(q.transpose(1, 2), k.transpose(1, 2), v.transpose(1, 2))
        mixed = mixed.transpose(1, 2).reshape(batch, length, WIDTH)
        if rows is not None:
            x, mixed = x[rows], mixed[rows]
        x = x + self.attn_out(mixed)
        normed = self.ff_norm(x)
        return x + self.ff_out(F.silu(self.ff_proj(normed)) * self.up_proj(normed))


class TinyLLaDA(nn.Module):
    """Its parameter names are LLaDA's, less the prefix `model.transformer.`."""

    def __init__(self, vocab_size: int) -> None:
        super().__init__()
        self.wte = nn.Embedding(vocab_size, WIDTH)
        self.blocks = nn.ModuleList(Block() for _ in range(LAYERS))
        self.ln_f = nn.RMSNorm(WIDTH, NORM_EPS)
        self.ff_out = _linear(WIDTH, vocab_size)

    @torch.no_grad()
    def order_numbers(self, number_ids: dict[int, int]) -> None:
        """Start the tokens of whole numbers on circles, where addition is a rotation and so is learnt early."""
        periods = torch.tensor([2.0, 3, 4, 5, 7, 10, 14, 20, 30, 45, 70, 120])
        for number, token in number_ids.items():
            angles = 2 * torch.pi * number / periods
            features = torch.cat([angles.cos(), angles.sin()])
            self.wte.weight[token] *= 0.3
            self.wte.weight[token, : len(features)] = 2 * features
            self.wte.weight[token, len(features) : len(features) + 8] = 1.5
            self.ff_out.weight[token, -len(features) :] = 0.15 * features

    def forward(self, tokens: Tensor, rows: Tensor) -> Tensor:
        """Logits at the positions where `rows` is true. The last MLP and the head run on those alone."""
        frequencies = ROPE_THETA ** (-torch.arange(0, HEAD_WIDTH, 2) / HEAD_WIDTH)
        angles = torch.arange(tokens.shape[1])[:, None, None] * frequencies
        cos, sin = torch.cat([angles.cos(), angles.cos()], -1), torch.cat([-angles.sin(), angles.sin()], -1)
        x = self.wte(tokens)
        for index, block in enumerate(self.blocks):
            x = block(x, cos, sin, rows if index == LAYERS - 1 else None)
        return self.ff_out(self.ln_f(x))


def llada_config(vocab_size: int, mask_id: int, eos_id: int) -> dict[str, object]:
    return {
        "activation_type": "silu",
        "alibi": False,
        "architectures": ["LLaDAModelLM"],
        "attention_layer_norm": False,
        "bias_for_layer_norm": False,
        "block_group_size": 1,
        "block_type": "llama",
        "d_model": WIDTH,
        "embedding_size": vocab_size,
        "eos_token_id": eos_id,
        "include_bias": False,
        "include_qkv_bias": False,
        "input_emb_norm": False,
        "layer_norm_type": "rms",
        "layer_norm_with_affine": True,
        "mask_token_id": mask_id,
        "max_sequence_length": 4096,
        "mlp_hidden_size": MLP_WIDTH,
        "model_type": "llada",
        "n_heads": HEADS,
        "n_kv_heads": HEADS,
        "n_layers": LAYERS,
        "pad_token_id": eos_id,
        "rms_norm_eps": NORM_EPS,
        "rope": True,
        "rope_full_precision": True,
        "rope_theta": ROPE_THETA,
        "scale_logits": False,
        "torch_dtype": "bfloat16",
        "vocab_size": vocab_size,
        "weight_tying": False,
    }

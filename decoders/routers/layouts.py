"""The names and shapes of each router's tensors. They are part of the file format, and need no torch."""

from collections.abc import Mapping
from typing import Any

Layout = dict[str, tuple[int, ...]]

LAYERS = 2
HEADS = 4


def lbs(architecture: Mapping[str, Any], span: int, base_width: int) -> Layout:
    """`span` is the most masks that the router can take at once."""
    tokens = architecture["selector"] == "router"
    layout = _linear("entropy.0", 1, 64) | _linear("entropy.1", 64, 64) | _norm("entropy.norm", 64)
    if tokens:
        layout |= _linear("token", base_width, 64)
    layout |= _linear("combine", 128 if tokens else 64, 128) | {"position": (span, 128)}
    # The paper's entropy-only router is "of comparable size": wider layers make up for the token branch.
    return layout | _encoder(128, 256 if tokens else 768, attention=True)


def lps_columns(architecture: Mapping[str, Any]) -> list[int]:
    """Which of confidence, entropy, gap, mask ratio and position the router reads."""
    return [0, *([1, 2, 3] if architecture["lps_features"] else []), *([4] if architecture["lps_position"] else [])]


def lps(architecture: Mapping[str, Any]) -> Layout:
    embedding = _linear("embed", len(lps_columns(architecture)), 32) | _norm("embed.norm", 32)
    return embedding | _encoder(32, 64, attention=architecture["lps_network"] == "transformer")


def learn2pd(architecture: Mapping[str, Any]) -> Layout:
    size = architecture["block_length"]
    return _linear("linear1", size, size) | _linear("linear2", size, size)


def _encoder(width: int, hidden: int, *, attention: bool) -> Layout:
    layout: Layout = {}
    for layer in range(LAYERS):
        if attention:
            layout |= _norm(f"{layer}.attention.norm", width) | _linear(f"{layer}.qkv", width, 3 * width)
            layout |= _linear(f"{layer}.out", width, width)
        layout |= _norm(f"{layer}.mlp.norm", width) | _linear(f"{layer}.up", width, hidden)
        layout |= _linear(f"{layer}.down", hidden, width)
    return layout | _linear("head", width, 1)


def _linear(name: str, inputs: int, outputs: int) -> Layout:
    return {f"{name}.weight": (outputs, inputs), f"{name}.bias": (outputs,)}


def _norm(name: str, width: int) -> Layout:
    return {f"{name}.weight": (width,), f"{name}.bias": (width,)}

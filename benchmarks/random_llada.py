"""A checkpoint of random weights in LLaDA's layout, with `tiny`'s tokenizer."""

import json
import math
import shutil
from pathlib import Path

import torch
from safetensors.torch import save_file

import harness
from harness._models.architecture import read_architecture
from harness._models.families import FAMILIES

TINY = Path(harness.__file__).parent / "_tiny"
LLADA_8B = {"d_model": 4096, "n_heads": 32, "mlp_hidden_size": 12288, "vocab_size": 126464, "mask_token_id": 126336}
ONE_EIGHTH = {"d_model": 512, "n_heads": 4, "mlp_hidden_size": 1536, "vocab_size": 15808}


def config_for(sizes: dict[str, int]) -> dict:
    config = json.loads((TINY / "config.json").read_text()) | {"n_layers": 32, "rope_theta": 500000.0} | sizes
    return config | {"n_kv_heads": config["n_heads"], "embedding_size": config["vocab_size"]}


def write_checkpoint(folder: Path, config: dict, shard_bytes: float = 3e9) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.json").write_text(json.dumps(config))
    for name in ("tokenizer.json", "tokenizer_config.json"):
        shutil.copy(TINY / name, folder)
    shapes = read_architecture(FAMILIES["LLaDAModelLM"], config, "config").shapes()
    shards: list[list[str]] = [[]]
    for name in shapes:
        if sum(2 * math.prod(shapes[each]) for each in [*shards[-1], name]) > shard_bytes:
            shards.append([])
        shards[-1].append(name)
    generator = torch.Generator().manual_seed(0)

    def random(shape: tuple[int, ...]) -> torch.Tensor:
        if len(shape) == 1:
            return torch.ones(shape, dtype=torch.bfloat16)
        bound = shape[1] ** -0.5
        return torch.empty(shape, dtype=torch.bfloat16).uniform_(-bound, bound, generator=generator)

    weight_map = {}
    for number, names in enumerate(shards, 1):
        file = f"model-{number:05}-of-{len(shards):05}.safetensors"
        save_file({name: random(shapes[name]) for name in names}, folder / file, {"format": "pt"})
        weight_map |= dict.fromkeys(names, file)
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": weight_map}))

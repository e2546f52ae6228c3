"""A LoRA adapter in peft's format, merged into each weight as that is read."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

from .._api.errors import UsageError
from .architecture import Architecture
from .checkpoint import Checkpoint

if TYPE_CHECKING:
    from torch import Tensor

_READ = ("peft_type", "r", "lora_alpha", "rank_pattern", "alpha_pattern", "use_rslora")
# These describe the training, or say which tensors the file holds.
_HARMLESS = (
    *("task_type", "auto_mapping", "peft_version", "base_model_name_or_path", "revision", "inference_mode"),
    *("target_modules", "exclude_modules", "layers_to_transform", "layers_pattern", "lora_dropout"),
    *("megatron_core", "qalora_group_size", "runtime_config", "eva_config"),
)
# The other ways to start an adapter, such as PiSSA, also change the base weights, and do not save them.
_ALLOWED = {"bias": ("none",), "init_lora_weights": (True, False, "gaussian", "eva", "orthogonal")}
_TENSOR = re.compile(r"base_model\.model\.(.+)\.(lora_[AB]|lora_embedding_[AB]|base_layer)(?:\.default)?(?:\.weight)?")


class AdapterFiles(Checkpoint):
    kind, config_file, weights_file = "an adapter", "adapter_config.json", "adapter_model.safetensors"
    small_files = (config_file,)

    def _instead(self) -> str:
        return "adapter=FOLDER"


class Adapter:
    def __init__(self, files: AdapterFiles, base: Architecture) -> None:
        self.files, self._base = files, base
        self._config = config = files.json(files.config_file)
        self._where = where = files.folder / files.config_file
        if config.get("peft_type") != "LORA":
            raise UsageError(f"{where}: peft_type = {json.dumps(config.get('peft_type'))} cannot be merged; LORA can")
        for key, value in config.items():
            # A switch that peft adds later is refused too, unless it is off.
            if key not in (*_READ, *_HARMLESS) and (value not in _ALLOWED[key] if key in _ALLOWED else value):
                raise UsageError(f"{where}: {key} = {json.dumps(value)} cannot be merged; only plain LoRA can")
        self.trained_on = str(config.get("base_model_name_or_path") or "")

    def check(self) -> None:
        """Find, from the header alone, any tensor that does not fit the model."""
        if not self._modules:
            raise UsageError(f"{self.files.folder}: the adapter holds no tensors")
        shapes, roles = self._base.shapes(), self._base.family.tensors
        for module, parts in self._modules.items():
            refused = f"{self.files.folder}: {min(parts.values())} cannot be merged"
            if self._base.tied and module in (roles["embedding"], roles["head"]):
                raise UsageError(f"{refused}: the model's embedding and head are one tensor")
            if len(shape := shapes.get(f"{module}.weight", ())) != 2:
                raise UsageError(f"{refused}: the model has no matrix {module}.weight")
            rank, _ = self._rank_and_scale(module)
            kind, (outputs, inputs) = (
                ("lora_embedding", shape[::-1]) if module == roles["embedding"] else ("lora", shape)
            )
            expected = {f"{kind}_A": (rank, inputs), f"{kind}_B": (outputs, rank)}
            if absent := expected.keys() - parts.keys():
                raise UsageError(f"{refused}: its {min(absent)} is missing")
            for part, name in parts.items():
                if (found := self.files.tensors[name][1]) != (wanted := expected.get(part, shape)):
                    raise UsageError(
                        f"{self.files.folder}: {name} has shape {list(found)}; "
                        f"the model and a rank of {rank} imply {list(wanted)}"
                    )

    def merged(self, read: Callable[[str], Tensor]) -> Callable[[str], Tensor]:
        """`read`, with the adapter added in float32."""

        def read_merged(name: str) -> Tensor:
            module = name.removesuffix(".weight")
            if module not in self._modules:
                return read(name)
            parts = {part: self.files.read(tensor).float() for part, tensor in self._modules[module].items()}
            # peft saves the base's embedding and head beside their adapters, and loads them from there.
            weight = parts["base_layer"] if "base_layer" in parts else read(name).float()
            _, scale = self._rank_and_scale(module)
            if "lora_A" in parts:
                return weight.addmm(parts["lora_B"], parts["lora_A"], alpha=scale)
            return weight.addmm(parts["lora_embedding_A"].T, parts["lora_embedding_B"].T, alpha=scale)

        return read_merged

    @cached_property
    def _modules(self) -> dict[str, dict[str, str]]:
        """For each adapted module, the names of its parts in the file."""
        modules: dict[str, dict[str, str]] = {}
        for name in self.files.tensors:
            if not (match := _TENSOR.fullmatch(name)):
                raise UsageError(f"{self.files.folder}: the tensor {name} cannot be merged; only LoRA's A and B can")
            modules.setdefault(match[1], {})[match[2]] = name
        return modules

    def _rank_and_scale(self, module: str) -> tuple[int, float]:
        rank, alpha = self._setting("r", "rank_pattern", module), self._setting("lora_alpha", "alpha_pattern", module)
        return rank, alpha / (math.sqrt(rank) if self._config.get("use_rslora") else rank)

    def _setting(self, key: str, patterns: str, module: str) -> Any:
        """As in peft, the first pattern that matches the end of the module's name wins, and the default is 8."""
        try:
            table = (self._config.get(patterns) or {}).items()
            matches = [value for pattern, value in table if re.fullmatch(rf"(.*\.)?({pattern})", module)]
        except (AttributeError, re.error):
            raise UsageError(f"{self._where}: {patterns} must map regular expressions to numbers") from None
        value = matches[0] if matches else self._config.get(key, 8)
        if type(value) not in (int, float) or not 0 < value < math.inf:
            raise UsageError(f"{self._where}: {key} must be a positive number, not {json.dumps(value)}")
        return value

"""A checkpoint's files, in a folder or in the Hub's cache. Weights are downloaded only when they are needed."""

from __future__ import annotations

import contextlib
import json
import shutil
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._api.errors import HarnessError, UsageError, describe
from .._api.model import ModelSpec
from .._files.digest import digest, file_digest
from .._files.paths import cache_dir, write_atomically

if TYPE_CHECKING:
    import torch

_METADATA = ("config.json", "generation_config.json", "model.safetensors.index.json")
_TOKENIZER = (
    *("tokenizer.json", "tokenizer_config.json", "tokenizer.model", "chat_template.jinja"),
    *("vocab.json", "merges.txt", "added_tokens.json", "special_tokens_map.json"),
)


class Checkpoint:
    kind, weights_file = "a model", "model.safetensors"
    config_file: str | None = "config.json"
    small_files: Sequence[str] = (*_METADATA, *_TOKENIZER)

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        local = Path(spec.source).expanduser()
        self.on_hub = not local.is_dir()
        if not self.on_hub and spec.revision:
            raise UsageError(f"{spec.name}: revision applies to a Hub id, and {local} is a folder")
        self.folder = self._download(list(self.small_files), spec.revision) if self.on_hub else local
        if self.config_file and not (self.folder / self.config_file).is_file():
            adapter = (self.folder / "adapter_config.json").is_file() or "lora" in spec.source.lower()
            advice = f". If it is a LoRA adapter, pass BASE:adapter={spec.source}" * (
                adapter and self.kind == "a model"
            )
            raise UsageError(f"{self.folder} is not {self.kind} folder: it has no {self.config_file}{advice}")

    def fetch(self, patterns: list[str]) -> list[Path]:
        """Further small files, such as code, which are not downloaded unless they are asked for."""
        if self.on_hub:
            self._download(patterns, self.folder.name)
        return [path for pattern in patterns for path in self.folder.glob(pattern) if path.is_file()]

    def json(self, name: str) -> dict[str, Any]:
        """A JSON file of the checkpoint; empty if there is none."""
        path = self.folder / name
        if not path.is_file():
            return {}
        try:
            content = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise UsageError(f"{path} is not valid JSON: {error}") from None
        if not isinstance(content, dict):
            raise UsageError(f"{path} must hold a JSON object")
        return content

    @cached_property
    def shard_names(self) -> list[str]:
        index = self.json("model.safetensors.index.json")
        if not index:
            return [self.weights_file]
        files = index.get("weight_map")
        if not isinstance(files, dict) or not all(isinstance(name, str) for name in files.values()):
            raise UsageError(f"{self.folder / 'model.safetensors.index.json'} has no weight_map of file names")
        return sorted(set(files.values()))

    def downloaded(self) -> bool:
        return not self.on_hub or all((self.folder / name).is_file() for name in self.shard_names)

    def bytes_to_download(self) -> int | None:
        """The size of the weight files that the Hub's cache lacks. None if neither the Hub nor the index says."""
        if self.downloaded():
            return 0
        missing = [name for name in self.shard_names if not (self.folder / name).is_file()]
        if all(name in self._sizes for name in missing):
            return sum(self._sizes[name] for name in missing)
        metadata = self.json("model.safetensors.index.json").get("metadata")
        total = metadata.get("total_size") if isinstance(metadata, dict) else None
        if not isinstance(total, int):
            return None
        here = sum((self.folder / name).stat().st_size for name in self.shard_names if name not in missing)
        return max(total - here, 0)

    @cached_property
    def _sizes(self) -> dict[str, int]:
        """The size of each file in the repository; empty without the Hub."""
        from huggingface_hub import HfApi

        if not self.on_hub:
            return {}
        try:
            files = list(HfApi().list_repo_tree(self._spec.source, recursive=True, revision=self.folder.name))
        except Exception:  # Whatever is wrong, the download will name it.
            return {}
        return {file.path: file.size for file in files if hasattr(file, "size")}

    def download(self) -> None:
        """Fetch the weights that are missing. The Hub's client shows the progress on stderr."""
        if self.downloaded():
            return
        require_disk_space([self])
        self._download(self.shard_names, self.folder.name)
        if not self.downloaded():  # Offline, the Hub's client returns whatever part of a snapshot it has.
            raise self._unavailable("the Hub cannot be reached or has no safetensors weights, and none are cached")

    @cached_property
    def tensors(self) -> dict[str, tuple[Path, tuple[int, ...]]]:
        """Each tensor's file and shape, from the shards' headers. Downloads the shards if need be."""
        from safetensors import SafetensorError, safe_open

        self.download()
        found: dict[str, tuple[Path, tuple[int, ...]]] = {}
        for path in (self.folder / name for name in self.shard_names):
            if not path.is_file():
                raise UsageError(f"the weight file {path} is missing (only safetensors files are read)")
            try:
                with safe_open(path, "numpy") as shard:
                    found |= {name: (path, tuple(shard.get_slice(name).get_shape())) for name in shard.keys()}  # noqa: SIM118
            except SafetensorError as error:
                raise UsageError(f"the weight file {path} is truncated or damaged ({error}); fetch it again") from None
        return found

    def read(self, name: str) -> torch.Tensor:
        from safetensors import safe_open

        with safe_open(self.tensors[name][0], "pt") as shard:
            return shard.get_tensor(name)

    def require(self, shapes: Mapping[str, tuple[int, ...]], spare: str) -> None:
        """Check that the shards hold exactly these tensors, and perhaps `spare`."""
        for name, shape in shapes.items():
            if name not in self.tensors:
                raise UsageError(f"{self.folder}: the tensor {name} is missing")
            if (found := self.tensors[name][1]) != shape:
                raise UsageError(f"{self.folder}: {name} has shape {list(found)}; config.json implies {list(shape)}")
        if extra := self.tensors.keys() - shapes.keys() - {spare}:
            raise UsageError(f"{self.folder}: the tensor {min(extra)} is not supported")

    @cached_property
    def fingerprint(self) -> str:
        """Changes when the weights, config, tokenizer or chat template do."""
        if self.on_hub:
            return digest(self._spec.source, self.folder.name)  # A snapshot's folder is named after its commit.
        small = [self.folder / name for name in self.small_files if (self.folder / name).is_file()]
        shards = sorted({path for path, _ in self.tensors.values()})
        return digest([file_digest(path) for path in small], [remembered_digest(path) for path in shards])

    def _download(self, names: list[str], revision: str | None) -> Path:
        from huggingface_hub import errors, snapshot_download

        source = self._spec.source
        try:
            return Path(snapshot_download(source, revision=revision, allow_patterns=names))
        except errors.GatedRepoError:
            cause = "it is gated: accept its terms on the Hub and log in with `hf auth login`"
        except errors.RevisionNotFoundError:
            cause = f"it has no revision {revision}"
        except (errors.RepositoryNotFoundError, errors.HFValidationError):
            cause = "it is no folder here, and no repository that you can read on the Hub"
        except (errors.LocalEntryNotFoundError, errors.OfflineModeIsEnabled):
            cause = "it is no folder here, the Hub cannot be reached, and the local cache lacks its files"
        except Exception as error:  # The Hub's client lets its transport's errors through.
            if isinstance(error, OSError) and error.errno == 28:
                raise HarnessError(f"the disk is full while downloading {source}; set HF_HOME elsewhere") from None
            cause = describe(error)
        raise self._unavailable(cause)

    def _unavailable(self, cause: str) -> UsageError:
        return UsageError(f"cannot get {self._spec.source}: {cause}. To use a downloaded copy, pass {self._instead()}")

    def _instead(self) -> str:
        name = self._spec.name
        return "the model as FOLDER" if name == self._spec.source else f"the model as {name}:source=FOLDER"


def require_disk_space(checkpoints: Iterable[Checkpoint]) -> None:
    """Check that everything that these still have to download fits in the Hub's cache together."""
    sizes = {checkpoint.folder: checkpoint.bytes_to_download() or 0 for checkpoint in checkpoints}
    if not (needed := sum(sizes.values())):
        return
    cache = max(sizes, key=sizes.__getitem__).parents[2]  # CACHE/REPOSITORY/snapshots/COMMIT
    if needed > (free := shutil.disk_usage(cache).free):
        raise HarnessError(
            f"too little disk space: the weights to download take {needed / 1e9:.1f} GB, and {cache} has "
            f"{free / 1e9:.1f} GB free. Make room, or set HF_HOME to a folder on a larger disk"
        )


def remembered_digest(path: Path) -> str:
    """Hashing 16 GB takes many seconds, so the hash of a large file is kept until the file changes."""
    stat = path.stat()
    if stat.st_size < 2**26:
        return file_digest(path)
    memo = cache_dir() / "digests" / digest(str(path.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
    if memo.is_file():
        return memo.read_text()
    value = file_digest(path)
    with contextlib.suppress(OSError):
        write_atomically(memo, value)
    return value

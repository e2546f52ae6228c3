"""A run as a TOML or YAML file, whose keys are the flags of `harness run`."""

import os
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .._errors import UsageError, unknown
from .._options import show, split_spec

SHIPPED = Path(__file__).parents[1] / "_configs"
_REPEATED = ("plugin", "sweep")
_PATHS = ("plugin", "data-dir", "models", "tasks")


def shipped_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}


def read_config(path: Path) -> dict[str, Any]:
    import yaml

    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        content = yaml.safe_load(text) if path.suffix.lower() in (".yaml", ".yml", ".json") else tomllib.loads(text)
    except UnicodeError:
        raise UsageError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise UsageError(f"cannot read {path}: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict) or not content:
        raise UsageError(f"{path} must hold settings, such as decoders and models")
    return content


def config_arguments(name: str, flags: Collection[str]) -> list[str]:
    """The command line that a config stands for. Paths in it count from the file's folder."""
    path = Path(name) if Path(name).is_file() else shipped_configs().get(name)
    if path is None:
        raise UsageError(f"{name} does not exist") if Path(name).suffix else unknown("config", name, shipped_configs())
    arguments = []
    for written, value in read_config(path).items():
        key = str(written).strip().lower().replace("_", "-")
        if key == "description":
            continue
        if key not in flags:
            raise unknown(f"setting in {path}:", key, flags)
        values = value if isinstance(value, list) else [value]
        if not values or any(item is None or isinstance(item, dict | list) for item in values):
            raise UsageError(f"{path}: {written} must be a value or a list of values")
        if isinstance(value, bool):
            arguments += [f"--{key}"] * value
            continue
        words = [_located(show(item), path.parent) if key in _PATHS else show(item) for item in values]
        arguments += [f"--{key}={word}" for word in (words if key in _REPEATED else [",".join(words)])]
    return arguments


def _located(spec: str, folder: Path) -> str:
    name = split_spec(spec)[0]
    looks_like_path = "/" in name or "." in name or os.sep in name
    found = os.path.isdir(folder / name) or (looks_like_path and os.path.exists(folder / name))
    return str(folder / name) + spec.strip()[len(name) :] if name and found else spec

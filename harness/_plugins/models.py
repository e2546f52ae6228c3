"""From a model's SPEC to the checkpoint that it names."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path

from .._api.errors import UsageError, unknown
from .._api.model import ModelSpec
from .._api.options import Option, parse_options, split_spec

_MODEL_OPTIONS = {name: Option(name, str, None) for name in ("revision", "source")} | {
    "context": Option("context", int, None, min=2)
}


def resolve_model(models: Mapping[str, ModelSpec], spec: str, trust_remote_code: bool = False) -> ModelSpec:
    """A registered name, a folder or a Hub id, with its options applied."""
    name, given = split_spec(spec)
    changes = parse_options(_MODEL_OPTIONS, given, name)
    folder = Path(name).expanduser()
    if name in models:
        model = models[name]
    elif name and folder.is_dir():
        model = ModelSpec(Path(folder).resolve().name, str(folder.resolve()))
    elif re.fullmatch(r"\w[\w.-]*/[\w.-]+", name):
        known = [model for model in models.values() if model.source == name]
        model = dataclasses.replace(known[0], name=name) if known else ModelSpec(name, name)
    elif "/" in name or "\\" in name:
        raise UsageError(f"model folder {name} does not exist")
    else:
        raise unknown("model", name, models)
    if "source" in changes:
        changes.setdefault("revision", None)
    return dataclasses.replace(model, **changes, trust_remote_code=trust_remote_code)

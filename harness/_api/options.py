"""Typed options: dataclass fields, from which parsing, validation and help all come."""

import dataclasses
import math
import re
import types
import typing
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

from .errors import UsageError, unknown

T = TypeVar("T")

_BOOLEANS = {"true": True, "on": True, "yes": True, "1": True, "false": False, "off": False, "no": False, "0": False}


def option(default: T, help: str = "", *, min: float | None = None, max: float | None = None, added: bool = False) -> T:
    """A dataclass field with help and inclusive bounds. A plain field is an option too.

    Mark an option as `added` if it came after a release and its default gives the earlier behaviour. Stored records
    then stay valid while it has that value.
    """
    return dataclasses.field(default=default, metadata={"help": help, "min": min, "max": max, "added": added})


@dataclasses.dataclass(frozen=True)
class Option:
    name: str
    type: Any
    default: Any
    help: str = ""
    min: float | None = None
    max: float | None = None
    added: bool = False

    def parse(self, value: Any, owner: str) -> Any:
        """Convert a value as typed, or as a config file holds it, to the option's type."""
        text, kind = show(value), self.type
        if typing.get_origin(kind) in (typing.Union, types.UnionType):
            if type(None) in typing.get_args(kind) and text.lower() == "none":
                return None
            kind = typing.get_args(kind)[0]
        if typing.get_origin(kind) is Literal:
            choices = {show(choice): choice for choice in typing.get_args(kind)}
            if text not in choices:
                raise unknown(f"{self.name} for {owner}:", text, choices)
            return choices[text]
        if kind is bool:
            if text.lower() not in _BOOLEANS:
                raise UsageError(f"{owner}: {self.name} must be true or false, not '{text}'")
            return _BOOLEANS[text.lower()]
        if kind in (int, float):
            return self._number(kind, text, owner)
        if kind is not str:
            raise UsageError(f"{owner}: option {self.name} must be typed int, float, bool, str or Literal")
        return text

    def _number(self, kind: type[float], text: str, owner: str) -> float:
        try:
            number = kind(text)
            finite = math.isfinite(number)
        except (ValueError, OverflowError):
            finite = False
        if not finite:
            raise UsageError(f"{owner}: {self.name} must be a {'whole ' if kind is int else ''}number, not '{text}'")
        if self.min is not None and number < self.min:
            raise UsageError(f"{owner}: {self.name} must be at least {self.min}, not {text}")
        if self.max is not None and number > self.max:
            raise UsageError(f"{owner}: {self.name} must be at most {self.max}, not {text}")
        return number


def options_of(cls: Any) -> dict[str, Option]:
    """The options of a dataclass: its public fields that `__init__` takes."""
    if not dataclasses.is_dataclass(cls):
        return {}
    found = {}
    for field in dataclasses.fields(cls):
        if not field.init or field.name.startswith("_"):
            continue
        if field.default is dataclasses.MISSING:
            raise UsageError(f"option '{field.name}' of {cls.__name__} needs a default")  # type: ignore[union-attr]
        kind = typing.get_type_hints(cls)[field.name] if isinstance(field.type, str) else field.type
        extra = {key: field.metadata[key] for key in ("help", "min", "max", "added") if key in field.metadata}
        found[field.name] = Option(field.name, kind, field.default, **extra)
    return found


def parse_options(known: Mapping[str, Option], given: Mapping[str, Any], owner: str) -> dict[str, Any]:
    for name in given:
        if name not in known:
            raise unknown(f"option of {owner}:", name, known)
    return {name: known[name].parse(value, owner) for name, value in given.items()}


def split_spec(spec: str) -> tuple[str, dict[str, str]]:
    """Split `name[:option=value]...`. Other colons stay, as in `lm-eval:gsm8k` or a Windows path."""
    name, *pairs = re.split(r":(?=[\w-]+=)", spec.strip())
    given: dict[str, str] = {}
    for pair in pairs:
        key, _, value = pair.partition("=")
        key = key.replace("-", "_")
        if key in given:
            raise UsageError(f"'{spec}' sets {key} twice")
        given[key] = value
    return name, given


def join_spec(name: str, options: Mapping[str, Any]) -> str:
    return ":".join([name, *(f"{key}={show(value)}" for key, value in options.items())])


def show(value: Any) -> str:
    """A value as it is written in a SPEC."""
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)

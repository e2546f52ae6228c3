"""The right form for a flag that other tools have, and that is an option of a SPEC here."""

import argparse
import contextlib
from collections.abc import Collection, Iterable, Iterator, Sequence

from .._api.errors import UsageError, unknown
from .._api.options import options_of
from .._plugins.decoders import BASELINE, Shared
from .._plugins.registry import Registry

# What lm-eval and the papers' scripts call our options.
_SYNONYMS = {
    **dict.fromkeys(("num_fewshot", "num_shots", "fewshot", "n_shot"), "shots"),
    **dict.fromkeys(("cfg", "cfg_scale"), "guidance"),
    "block_size": "block_length",
    "logits_eos_inf": "ban_eos",
    "confidence_eos_eot_inf": "defer_eos",
}


def unknown_flag(word: str, extra: Sequence[str], args: argparse.Namespace, flags: Collection[str]) -> UsageError:
    flag, _, value = word.partition("=")
    following = extra[extra.index(word) + 1 :]
    value = value or (following[0] if following and not following[0].startswith("--") else "VALUE")
    name = flag[2:].replace("-", "_")
    name = _SYNONYMS.get(name, name)
    if flag.replace("_", "-") not in flags:
        for kind, owners, usual in _owners(Registry(getattr(args, "plugin", ())), name):
            if owners and (target := next((each for each in (f"--{kind}s", f"--{kind}") if each in flags), None)):
                typed = [spec for spec in _typed(getattr(args, target[2:], None)) if spec.partition(":")[0] in owners]
                spec = (typed or [usual if usual in owners else owners[0]])[0]
                return UsageError(
                    f"{flag} is no flag; {name} is an option of a {kind}. Write {target} {spec}:{name}={value}"
                )
    return unknown("flag", flag, flags)


def _owners(registry: Registry, option: str) -> Iterator[tuple[str, list[str], str]]:
    """For each kind of SPEC, the names that take the option, and the one to prefer as an example."""
    parts = {name: (each.block, each.commit, each.loop, Shared) for name, each in registry.decoders.items()}
    yield "decoder", [name for name in parts if _has(parts[name], option)], BASELINE
    yield (
        "decoder",
        [f"{BASELINE}:cache={name}" for name, each in registry.caches.items() if _has([each.policy], option)],
        "",
    )
    yield "task", [name for name, task in registry.tasks.items() if _has([task], option)], ""


def _has(classes: Iterable[type | None], option: str) -> bool:
    with contextlib.suppress(Exception):  # A plugin's broken options are reported where it is used.
        return any(option in options_of(cls) for cls in classes)
    return False


def _typed(value: str | list[str] | None) -> list[str]:
    return value.split(",") if isinstance(value, str) else value or []

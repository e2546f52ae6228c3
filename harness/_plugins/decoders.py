"""From a decoder's SPEC to its resolved options, its label, its loop and its jobs."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from .._api.errors import Unsuitable, UsageError, unknown
from .._api.loop import BlockLoop
from .._api.options import Option, join_spec, option, options_of, parse_options, split_spec
from .._api.policies import Context, Decoder, Loop
from .._files.digest import digest
from .._files.source import released, source_digest
from .._models.info import ModelInfo
from .registry import Registry

if TYPE_CHECKING:
    from .._engine.sequence import Job
    from .._models.description import ModelDescription

AUTOREGRESSIVE = "autoregressive"
REFERENCES = (AUTOREGRESSIVE, "generate")  # The rows of models that only their own `generate` can decode.
STOP_RULES = ("canvas", "answer")
PAPER = ("vanilla", "fast-dllm", "adablock", "learn2pd", "eb-lbs", "eb-decode")


@dataclass
class Shared:
    """The options that the engine gives every decoder."""

    cache: Literal["none", "prefix", "dual"] = option("none", "which keys and values to reuse within a block")
    temperature: float = option(0.0, "sample at this temperature; 0 is greedy", min=0)


@dataclass(frozen=True)
class Decoding:
    """A decoder with every option settled. `label` is its SPEC without the options that are at their default."""

    label: str
    decoder: Decoder
    parts: tuple[type, ...]
    options: Mapping[str, Any]
    version: tuple[int, ...]
    attention_block: int = 0

    def identity(self) -> dict[str, Any]:
        """All that decides its outputs besides the model and its assets. The order is part of stored keys."""
        known = [option for part in (*self.parts, Shared) for option in options_of(part).values()]
        silent = {option.name for option in known if option.added and self.options[option.name] == option.default}
        silent -= {option.name for option in known if not option.added}
        return {
            "name": self.decoder.name,
            "policies": [part.__qualname__ for part in self.parts],
            "version": list(self.version),
            "source": source_digest(*self.parts),
            "options": {name: value for name, value in self.options.items() if name not in silent},
        }

    def context(self, model: ModelDescription, gen_length: int, device: str = "cpu") -> Context:
        return Context(ModelInfo(model), gen_length, self.options, device)

    def build(self) -> Loop:
        policies = [part(**{name: self.options[name] for name in options_of(part)}) for part in self.parts]
        return BlockLoop(*policies) if len(policies) == 2 else policies[0]

    def checked(self, context: Context) -> Loop:
        """The loop, not yet set up, if it suits the model."""
        if context.model.block_causal and self.options["cache"] != "none":
            raise Unsuitable(f"{context.model.name} is block-causal, and always has an exact cache of finished blocks")
        loop = self.build()
        loop.check(context)
        return loop

    def ready(self, context: Context) -> Loop:
        """The loop, set up and fit to decode."""
        loop = self.checked(context)
        for asset in loop.assets(context):
            if not asset.path.is_file():
                raise UsageError(
                    f"{self.label} is not trained for {context.model.name} at length {context.gen_length}; "
                    f"run: harness train --decoder {self.label} --model MODEL --gen-length {context.gen_length}"
                )
        loop.setup(context)
        return loop

    def job(
        self,
        loop: Loop,
        context: Context,
        prompt: Sequence[int],
        *,
        stop: str = "canvas",
        stop_strings: Sequence[str] = (),
        seed: int = 0,
        extra: Any = None,
    ) -> Job:
        """The sample's seed comes from the run's and its prompt, so order, batch and worker cannot change it."""
        from .._engine.sequence import Job

        model, options = context.model, self.options
        if not prompt or min(prompt) < 0 or max(prompt) >= model.vocab_size:
            raise UsageError(f"a prompt needs at least one token, and ids below {model.vocab_size}")
        block = self.attention_block
        own_seed = int(digest(seed, list(prompt)), 16)
        cache, temperature = options["cache"], options["temperature"]
        return Job(prompt, loop, context.gen_length, stop, stop_strings, own_seed, cache, temperature, block, extra)


def default_decoder(model: ModelDescription) -> str:
    return model.reference or "vanilla"


def check_stop(stop: str) -> None:
    if stop not in STOP_RULES:
        raise unknown("stop rule", stop, STOP_RULES)


def resolve_decoder(registry: Registry, spec: str, model: ModelDescription | None = None) -> Decoding:
    """Settle a SPEC. A later default wins: the field's, the decoder's, the model's, then what the SPEC says."""
    name, given = split_spec(spec)
    if model and model.reference != (spec if spec in REFERENCES else None):
        need = f"only the decoder '{model.reference}'" if model.reference else "a diffusion decoder"
        raise Unsuitable(f"{model.name} takes {need}, not '{spec}'")
    if spec in REFERENCES:
        return Decoding(spec, Decoder(spec, loop=Loop), (Loop,), dataclasses.asdict(Shared()), (1,))
    decoder = _find(registry, name)
    borrowed = {role: given.pop(role) for role in ("block", "commit") if role in given}
    owners = {role: _find(registry, borrowed.get(role, name)) for role in ("block", "commit")}
    if decoder.loop and not borrowed:
        owners = {"loop": decoder}
    elif whole := [owner.name for owner in (decoder, *owners.values()) if owner.loop]:
        raise UsageError(f"{whole[0]} is a whole loop, with no block or commit policy to combine")

    parts = [(getattr(owner, role), owner) for role, owner in owners.items()]
    known = decoder_options([*parts, (Shared, decoder)], model.decoder_defaults if model else {})
    values = {key: option.default for key, option in known.items()} | parse_options(known, given, name)
    changed = {role: owners[role].name for role in owners if owners[role] is not decoder}
    changed |= {key: value for key, value in values.items() if value != known[key].default}
    classes = tuple(part for part, _ in parts)
    versions = (*(_version(owner, values) for _, owner in parts), *_inherited(registry, parts, values))
    block = values.get("block_length", model.decoder_defaults["block_length"]) if model and model.block_causal else 0
    return Decoding(join_spec(name, changed), decoder, classes, values, versions, block)


def decoder_options(parts: Sequence[tuple[type, Decoder]], model_defaults: Mapping[str, Any]) -> dict[str, Option]:
    """The options of all parts. Parts that name the same option share its value."""
    known: dict[str, Option] = {}
    for part, owner in parts:
        for name, found in options_of(part).items():
            default = owner.defaults.get(name, found.default)
            default = model_defaults.get(f"{owner.name}.{name}", model_defaults.get(name, default))
            known.setdefault(name, dataclasses.replace(found, default=found.parse(default, owner.name)))
    for _, owner in parts:
        own = {name for part in (owner.block, owner.commit, owner.loop, Shared) for name in options_of(part)}
        if stray := owner.defaults.keys() - own:
            raise unknown(f"option in the defaults of {owner.name}:", min(stray), own)
    return known


def _version(decoder: Decoder, options: Mapping[str, Any]) -> int:
    return decoder.same_as(options) if decoder.same_as else decoder.version


def _inherited(registry: Registry, parts: Sequence[tuple[type, Decoder]], options: Mapping[str, Any]) -> Iterator[int]:
    """The raised versions of other plugins' released decoders whose classes the parts are built on."""
    for other in registry.decoders.values():
        plugin = registry.owners["decoder", other.name]
        own = [cls for cls in (other.block, other.commit, other.loop) if cls]
        bases = tuple(cls for cls in own if released(cls.__module__.partition(".")[0]) is not None)
        foreign = [part for part, owner in parts if registry.owners["decoder", owner.name] != plugin]
        if any(issubclass(part, bases) for part in foreign) and (version := _version(other, options)) != 1:
            yield version


def _find(registry: Registry, name: str) -> Decoder:
    if name not in registry.decoders:
        if name.partition(":")[0] in registry.decoders:
            raise UsageError(f"cannot read the decoder '{name}'; write name:option=value:option=value")
        raise unknown("decoder", name, registry.decoders)
    return registry.decoders[name]

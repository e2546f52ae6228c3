"""The built-in decoders. Each is a choice of where to decode and when to commit; docs/decoders.md has the rules."""

from harness import Decoder, hookimpl

from .adablock import ADABLOCK
from .dsb import DSB
from .entropy_bound import ENTROPY_BOUND
from .fast_dllm import FAST_DLLM
from .klass import KLASS
from .vanilla import VANILLA


@hookimpl
def register_decoders() -> list[Decoder]:
    return [VANILLA, FAST_DLLM, ADABLOCK, DSB, KLASS, ENTROPY_BOUND]

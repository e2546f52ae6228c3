"""The built-in decoders. Each is a choice of where to decode and when to commit; docs/decoders.md has the rules."""

from harness import Decoder, hookimpl

from ._released import HARNESS_RELEASED as HARNESS_RELEASED
from .adablock import ADABLOCK
from .dsb import DSB
from .eb_decode import EB_DECODE, EB_LBS
from .entropy_bound import ENTROPY_BOUND
from .fast_dllm import FAST_DLLM
from .klass import KLASS
from .learn2pd import LEARN2PD
from .vanilla import VANILLA


@hookimpl
def register_decoders() -> list[Decoder]:
    return [VANILLA, FAST_DLLM, ADABLOCK, LEARN2PD, EB_LBS, EB_DECODE, DSB, KLASS, ENTROPY_BOUND]

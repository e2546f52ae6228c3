"""`harness verify`"""

import argparse

from .._plugins.registry import Registry
from .._plugins.verify import run_checks
from . import _common as common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("decoder", metavar="SPEC")
    parser.add_argument("--model", default="tiny", help="the model to check it on (default: tiny)")
    parser.add_argument("--trust-remote-code", action="store_true", help="let that model run its own code")
    common.add_plugin(parser)


def main(args: argparse.Namespace) -> int:
    status = 0
    for check, fault in run_checks(Registry(args.plugin, args.trust_remote_code), args.decoder, args.model):
        print(f"FAIL  {check}: {fault}" if fault else f"ok    {check}", flush=True)
        status |= fault is not None
    return status

"""`harness doctor`"""

import argparse

from .._plugins.registry import Registry
from . import _common as common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--models",
        action="append",
        default=[],
        metavar="M,...",
        help="also check access, disk and memory for these, and their logits if the weights are here",
    )
    common.add_device(parser)
    common.add_plugin(parser)


def main(args: argparse.Namespace) -> int:
    from .._doctor.examine import examine

    registry = Registry(args.plugin, args.trust_remote_code)
    models = list(dict.fromkeys(name.strip() for names in args.models for name in names.split(",") if name.strip()))
    failed = []
    for finding in examine(registry, models, args.device, args.dtype):
        print(finding, flush=True)
        if finding.status == "FAIL":
            failed.append(finding)
    print(f"\nNot ready: {len(failed)} check{'s' * (len(failed) > 1)} failed." if failed else "\nReady.")
    return int(bool(failed))

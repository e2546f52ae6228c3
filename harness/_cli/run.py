"""`harness run`"""

import argparse
import dataclasses
import re
import sys
from pathlib import Path

from .._api.errors import HarnessError, UsageError
from .._plugins.decoders import STOP_RULES
from .._plugins.registry import Registry
from .._run.config import config_arguments
from .._run.request import Placement, Request
from .._store.folder import Store, read_manifest
from . import _common as common

TIMED_SAMPLES = 16


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",") if name.strip()]
    if not names:
        raise argparse.ArgumentTypeError("is empty")
    return names


def _lengths(text: str) -> list[int]:
    return [common.positive(length) for length in _names(text)]


def _shard(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise argparse.ArgumentTypeError(f"must be I/N with I from 1 to N, not '{text}'")
    return int(found[1]), int(found[2])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--decoders",
        type=_names,
        default=["all"],
        metavar="SPEC,...",
        help="all (default), paper, or name:option=value",
    )
    add("--models", type=_names, default=["tiny"], metavar="M,...", help="names, Hub ids or folders (default: tiny)")
    add("--tasks", type=_names, default=[], metavar="T,...", help="names, files or lm-eval:NAME (default: the model's)")
    add("--config", metavar="FILE", help="read flags from a TOML or YAML file, or a shipped config; flags override it")
    add("--var", action="append", default=[], metavar="NAME=VALUE", help="set one of the config's variables")
    add("--limit", type=common.positive, metavar="N", help="a seeded subset of each task, the same for every decoder")
    add("--gen-length", type=_lengths, default=[], metavar="N,...", help="canvas lengths (default: 512; tiny: 64)")
    add("--stop", choices=STOP_RULES, default="canvas", help="fill the canvas (default), or end at the answer")
    add("--seed", type=common.natural, default=0, metavar="N", help="for subsets and sampling (default: 0)")
    add(
        "--sweep",
        action="append",
        nargs="?",
        const="",
        default=[],
        metavar="OPTION=V,...",
        help="sweep an option; with no value, each decoder's natural one",
    )
    add("--batch-size", type=common.positive, default=1, metavar="N", help="sequences in a forward pass (default: 1)")
    add(
        "--fast",
        type=common.positive,
        nargs="?",
        const=TIMED_SAMPLES,
        metavar="N",
        help=f"decode in batches, and take TPS from N samples (default: {TIMED_SAMPLES}) at batch size 1",
    )
    common.add_device(parser)
    common.add_workers(parser)
    add("--shard", type=_shard, metavar="I/N", help="decode only every Nth sample, from the Ith; I counts from 1")
    common.add_data_dir(parser)
    common.add_plugin(parser)
    add("--sandbox", choices=["auto", "require"], default="auto", help="require: never run code without OS isolation")
    add("--no-train", action="store_true", help="skip decoders whose routers are missing")
    add("--train-scale", type=common.factor, default=1.0, metavar="F", help="shrink or grow the quick recipe")
    add("--out", type=Path, default=Path("runs/default"), metavar="DIR", help="the run folder (default: runs/default)")
    add("--fresh", action="store_true", help="decode again even where records exist")
    add("--dry-run", action="store_true", help="check and print the plan with its cost; load no weights, write nothing")
    parser.set_defaults(parser=parser)


def _with_config(args: argparse.Namespace) -> argparse.Namespace:
    parser = args.parser
    flags = [flag[2:] for flag in parser._option_string_actions if flag not in ("-h", "--help", "--config", "--var")]
    arguments = config_arguments(args.config, flags, args.var)
    try:
        stated = parser.parse_args(arguments)
    except UsageError as error:
        raise UsageError(f"{args.config}: {error}") from None
    if args.sweep:
        stated.sweep = []
    return parser.parse_args(args.argv, stated)


def main(args: argparse.Namespace) -> int:
    from .._run.plan import make_plan

    if args.config:
        args = _with_config(args)
    elif args.var:
        raise UsageError("--var needs --config")
    args.placement = Placement(args.device, args.dtype, args.workers, args.ray)
    args.out = args.out.expanduser()
    request = Request(**{field.name: getattr(args, field.name) for field in dataclasses.fields(Request)})
    if (request.out / "manifest.json").exists():
        read_manifest(request.out)
    plan = make_plan(request, Registry(args.plugin))

    from .._report.render.terminal import render_run
    from .._run import summary
    from .._run.runner import Runner
    from .._run.schedule import read_stored

    scorer_errors = 0
    if args.dry_run:
        print(summary.dry_run(plan, read_stored(request.out)))
    else:
        with Store(request.out, request.shard) as store:
            stored = read_stored(request.out)
            print(summary.brief(plan, stored), file=sys.stderr)
            scorer_errors = Runner(plan, store, stored).run()
        print(render_run(request.out, [(group.id, row.label) for group, row in plan.rows()]))
    if failed := [row for _, row in plan.rows() if row.status == "failed"]:
        raise HarnessError(f"{len(failed)} of the rows failed; the first is {failed[0].label}: {failed[0].reason}")
    if scorer_errors:
        raise HarnessError(f"the scorer failed on {scorer_errors} responses; mend it and run the same command again")
    return 0

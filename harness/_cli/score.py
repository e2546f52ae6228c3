"""`harness score`: grade a file of responses, or score a run folder again."""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path
from statistics import fmean

from .._api.errors import HarnessError, UsageError
from .._api.task import Verdict
from .._plugins.registry import Registry
from .._scoring.judge import judge_all, prove_scorer, score_entry
from .._scoring.response_files import read_responses
from .._scoring.run_folder import score_folder
from .._store.folder import Json
from ._common import add_data_dir, add_plugin


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", type=Path, metavar="FILE|DIR", help="rows with id and response, an lm-eval sample log, or a run folder")
    add("--task", metavar="SPEC", help="the task of a file; for a folder, score only this one")
    add("--format", choices=["table", "json"], default="table")
    add("--sandbox", choices=["auto", "require"], default="auto", help="require: never run code without OS isolation")
    add_data_dir(parser)
    add_plugin(parser)


def main(args: argparse.Namespace) -> int:
    path = args.path.expanduser()
    if not path.exists():
        raise UsageError(f"{path} does not exist")
    errors = (_score_folder if path.is_dir() else _score_file)(path, Registry(args.plugin), args)
    if errors:
        raise HarnessError(f"the scorer failed on {errors} responses, so there is no accuracy")
    return 0


def _score_file(file: Path, registry: Registry, args: argparse.Namespace) -> int:
    if not args.task:
        raise UsageError("name the task of these responses with --task")
    label, task = registry.task(args.task)
    samples = list(task.samples(args.data_dir))
    if not samples:
        raise UsageError(f"the task {label} has no samples")
    responses = read_responses(file, label, samples)
    prove_scorer(label, task, samples, require_sandbox=args.sandbox == "require")
    scores = dict(judge_all(((sample.id, task, sample, text) for sample, text in responses), len(responses)))
    counts = Counter(score.verdict for score in scores.values())
    # A mean over only some of the samples would not be the task's figure.
    shared = [name for name in scores[responses[0][0].id].metrics if all(name in s.metrics for s in scores.values())]
    result: Json = {
        "task": label,
        "n": len(scores),
        "missing": len(samples) - len(scores),
        "accuracy": None if counts[Verdict.ERROR] else counts[Verdict.CORRECT] / len(scores),
        "metrics": {name: fmean(score.metrics[name] for score in scores.values()) for name in shared},
        "verdicts": {verdict.value: counts[verdict] for verdict in Verdict},
        "samples": [
            {"id": name, "correct": None if s.verdict is Verdict.ERROR else s.verdict is Verdict.CORRECT}
            | score_entry(s)
            for name, s in scores.items()
        ],
    }
    print(json.dumps(result, indent=1) if args.format == "json" else _table(result))
    if failed := next((sample for sample in result["samples"] if sample["correct"] is None), None):
        print(f"sample {failed['id']}: {failed['reason']}", file=sys.stderr)
    return counts[Verdict.ERROR]


def _table(result: Json) -> str:
    accuracy = "none" if result["accuracy"] is None else f"{result['accuracy']:.2%}"
    lines = {"task": result["task"], "responses": result["n"], "accuracy": accuracy}
    lines |= {name: f"{value:.4f}" for name, value in result["metrics"].items()}
    lines |= {name.replace("_", " ").replace("error", "scorer error"): n for name, n in result["verdicts"].items()}
    width = max(map(len, lines))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in lines.items())


def _score_folder(folder: Path, registry: Registry, args: argparse.Namespace) -> int:
    from .._report.render.terminal import render_run

    rows, errors = score_folder(folder, registry, args.task, args.sandbox == "require")
    if args.format == "json":
        from . import _dispatch

        _dispatch(["report", str(folder), "--format", "json"])
    else:
        print(render_run(folder, rows))
    return errors

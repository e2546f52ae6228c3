"""Time and peak memory of `harness report` and `harness check` on a large synthetic run folder.

    python benchmarks/report.py [--records 200000] [--rows 50] [--keep DIR] [--beside PYTHON]

Records have the size of real ones: a canvas of 512 tokens and an answer of about 1,000 characters, no two alike.
Each command runs in a process of its own, and with --beside also in another installation, such as the last release.
The exit code is 1 if one of them misses a target.
"""

import argparse
import os
import random
import sys
import tempfile
import time
from pathlib import Path

from tabulate import tabulate

from harness._files.digest import digest
from harness._store.folder import Store, score_key

TARGET_SECONDS = 15
TARGET_BYTES = 10**9
DECODERS_IN_GROUP = 10


def write_run(folder: Path, records: int, rows: int) -> None:
    rng = random.Random(0)
    words = ["".join(rng.choices("etaoinshrdlu0123456789", k=rng.randint(1, 7))) for _ in range(2000)]
    canvases = [[rng.randrange(126_000) for _ in range(512)] for _ in range(50)]
    settings = {"gen_length": 512, "stop": "canvas", "dtype": "bfloat16", "seed": 0}
    manifest: dict = {"format": 1, "groups": {}, "rows": []}  # Which earlier releases read too.
    with Store(folder) as store:
        store.append("environments", {"key": "env", "hardware": {"device": "synthetic"}, "software": {}})
        for first in range(0, rows, DECODERS_IN_GROUP):
            task = f"task{first // DECODERS_IN_GROUP}"
            samples = [
                {"id": str(i), "prompt": digest(task, i), "gold": digest(task, i, 0)} for i in range(records // rows)
            ]
            manifest["groups"][task] = {
                **{"model": "synthetic", "task": task, "source": "none", "weights": "none", "task_spec": task},
                **{"task_version": 1, "scorer": "none", "settings": settings, "batch_size": 1, "timed": None},
                "samples": samples,
            }
            count = min(DECODERS_IN_GROUP, rows - first)
            decoders = ["vanilla", *(f"fast-dllm:threshold=0.{100 - 5 * step}" for step in range(1, count))]
            for decoder in decoders:
                name, _, threshold = decoder.partition(":threshold=")
                sweep = {"knob": "threshold", "series": name, "options": {"threshold": threshold}} if threshold else {}
                row = {"group": task, "decoder": decoder, "name": name, "key": digest(task, decoder), "options": {}}
                manifest["rows"].append(row | {"notes": [], "status": "planned", "reason": ""} | sweep)
            for sample in samples:
                prompt, opening = (" ".join(rng.choices(words, k=size)) for size in (60, 100))
                store.append("samples", {**sample, "prompt": prompt, "reference": "42"})
                solvable = rng.random() < 0.8
                for step, decoder in enumerate(decoders):
                    text = " ".join([opening, *rng.choices(words, k=100)])
                    forwards = round(512 / (1 + step * rng.uniform(0.7, 1.3)))
                    seconds = forwards * rng.uniform(0.02, 0.03)
                    record = {
                        **{"row": digest(task, decoder), "prompt": sample["prompt"], "id": sample["id"], "batch": 1},
                        **{"env": "env", "run": "run", "time": 1e9, "text": text, "answer_tokens": 300},
                        **{"finished": True, "forwards": forwards, "positions": 600 * forwards, "seconds": seconds},
                        **{"answer_forwards": forwards // 2, "answer_seconds": seconds / 2},
                        **{"block_seconds": seconds / 50, "commit_seconds": seconds / 40, "flops": 10**13 * forwards},
                    }
                    store.append("records", record | {"tokens": rng.choice(canvases)})
                    correct = solvable != (rng.random() < 0.005 * step)
                    score = {"key": score_key("none", sample["gold"], text), "extracted": "42", "reason": ""}
                    verdict = {"verdict": "correct" if correct else "wrong", "metrics": {"lm_eval_accuracy": 1.0}}
                    store.append("scores", score | verdict)
        store.update(lambda stored: stored.update(manifest))


def measure(python: str, arguments: list[str]) -> tuple[float, float, int]:
    """Wall seconds, CPU seconds and peak bytes of one command."""
    start = time.perf_counter()
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    child = os.posix_spawn(python, [python, "-P", "-m", "harness", *arguments], os.environ, file_actions=quiet)
    _, status, usage = os.wait4(child, 0)
    if status:
        sys.exit(f"failed: harness {' '.join(arguments)}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--records", type=int, default=200_000)
    parser.add_argument("--rows", type=int, default=50)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the run and the page here, and reuse that run")
    parser.add_argument("--beside", metavar="PYTHON", help="the interpreter of another installation to compare with")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        run, baseline, page = folder / "run", folder / "baseline.json", folder / "report.html"
        if not (run / "manifest.json").exists():
            write_run(run, args.records, args.rows)
        commands = {
            "report": ["report", run],
            "report --format json": ["report", run, "--format", "json"],
            "report --format html": ["report", run, "--format", "html", "--out", page],
            "check --update": ["check", run, "--baseline", baseline, "--update"],
            "check": ["check", run, "--baseline", baseline],
        }
        table = []
        for name, arguments in commands.items():
            words = [str(word) for word in arguments]
            wall, cpu, peak = measure(sys.executable, words)
            met = "met" if wall < TARGET_SECONDS and peak < TARGET_BYTES else "MISSED"
            table.append([name, wall, cpu, *(measure(args.beside, words)[1:2] if args.beside else ()), peak / 1e6, met])
        size = sum(path.stat().st_size for path in run.iterdir())
        print(f"The run takes {size / 1e6:.0f} MB, its page {page.stat().st_size / 1e6:.1f} MB.")
    print(
        tabulate(
            table,
            ["command", "seconds", "CPU seconds", *["beside"] * bool(args.beside), "peak MB", "15 s and 1 GB"],
            floatfmt=".1f",
        )
    )
    return int(any(line[-1] != "met" for line in table))


if __name__ == "__main__":
    sys.exit(main())

"""Time the scoring of MBPP's 500 reference solutions. The target is under 30 s on two cores.

python benchmarks/scoring.py [--data-dir DIR]
"""

import argparse
import os
import sys
import time

from harness import HarnessError, Verdict
from harness._cli._common import add_data_dir
from harness._plugins.registry import Registry
from harness._scoring.judge import judge_all

TARGET_SECONDS = 30


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_dir(parser)
    data_dir = parser.parse_args().data_dir
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    _, task = Registry().task("mbpp")
    samples = task.samples(data_dir)
    began = time.perf_counter()  # Starting the sandbox is part of the cost.
    scores = [score for _, score in judge_all((sample.id, task, sample, sample.solution or "") for sample in samples)]
    seconds = time.perf_counter() - began
    passed = sum(score.verdict is Verdict.CORRECT for score in scores)
    print(
        f"{passed} of {len(scores)} MBPP reference solutions passed in {seconds:.1f} s "
        f"(sandbox: {scores[0].sandbox}; target: under {TARGET_SECONDS} s)"
    )
    return 0 if passed == len(scores) and seconds < TARGET_SECONDS else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except HarnessError as error:
        sys.exit(f"error: {error}")

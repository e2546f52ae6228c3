"""Train EB-Decode's routers on ten times the prompts, and fail if memory grows with them.

`tiny`'s features are too small to show in the process's size, so the verdict is on the traced heap (Python objects and
NumPy arrays), whose growth is compared with that of the features on disk.
"""

import contextlib
import dataclasses
import io
import multiprocessing
import os
import resource
import sys
import tempfile
import tracemalloc
from pathlib import Path

PROMPTS = 160  # Enough to fill the buffer in which traces are shuffled.
MOST_KEPT = 0.1


def measure(prompts: int) -> tuple[float, float, float]:
    """Peak resident size, peak heap while training, and features on disk, in MB."""
    from harness._cli import main
    from harness_decoders.routers import recipes

    def train(count: int, cache: str) -> None:
        os.environ["HARNESS_CACHE"] = cache
        quick = recipes.RECIPES["quick"]
        quick.update({kind: dataclasses.replace(recipe, prompts=count, epochs=2) for kind, recipe in quick.items()})
        log = io.StringIO()
        with contextlib.redirect_stdout(log), contextlib.redirect_stderr(log):
            code = main(["train", "--decoder", "eb-decode", "--gen-length", "32", "--device", "cpu", "--force"])
        if code:
            raise RuntimeError(log.getvalue())

    with tempfile.TemporaryDirectory() as warm_up, tempfile.TemporaryDirectory() as cache:
        train(4, warm_up)  # So that imports are not traced.
        tracemalloc.start()
        train(prompts, cache)
        heap = tracemalloc.get_traced_memory()[1]
        disk = sum(file.stat().st_size for file in Path(cache).rglob("*.sqlite"))
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return resident / 1e6, heap / 1e6, disk / 1e6


if __name__ == "__main__":
    print("prompts  resident MB  heap MB  on disk MB")
    rows = []
    for prompts in (PROMPTS, 10 * PROMPTS):
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # A peak belongs to a whole process.
            rows.append(pool.apply(measure, [prompts]))
        print("{:7}  {:11.0f}  {:7.1f}  {:10.1f}".format(prompts, *rows[-1]), flush=True)
    kept = (rows[1][1] - rows[0][1]) / (rows[1][2] - rows[0][2])
    print(f"The heap grew by {kept:.0%} of the added features (target: under {MOST_KEPT:.0%}).")
    sys.exit(kept >= MOST_KEPT)

"""Fail unless `eb-decode` saves forwards on `tiny-math` and keeps its accuracy. The argument is a run folder."""

import json
import subprocess
import sys

LEAST_GAIN = 1.25
MOST_POINTS_LOST = 3

if __name__ == "__main__":
    out, harness = sys.argv[1] if sys.argv[1:] else "runs/eb-decode", [sys.executable, "-m", "harness"]
    decoders = "fast-dllm,fast-dllm:threshold=0.8,fast-dllm:threshold=0.7,learn2pd,eb-lbs,eb-decode"
    settings = ["--tasks", "tiny-math", "--limit", "500", "--batch-size", "16", "--no-train", "--out", out]
    subprocess.run([*harness, "run", "--decoders", decoders, *settings], check=True)
    report = subprocess.check_output([*harness, "report", out, "--format", "json"])
    rows = {row["decoder"]: row for row in json.loads(report)}
    gain = rows["fast-dllm"]["forwards"] / rows["eb-decode"]["forwards"]
    lost = 100 * (rows["fast-dllm"]["accuracy"] - rows["eb-decode"]["accuracy"])
    print(f"{gain:.2f} times fewer forwards (target {LEAST_GAIN}), {lost:.1f} points lost (at most {MOST_POINTS_LOST})")
    sys.exit(gain < LEAST_GAIN or lost > MOST_POINTS_LOST)

"""Running the command on `tiny`, and reading what it stored."""

import json
import subprocess
import sys
import time

from harness._store.folder import read_log, read_manifest, score_key

SMALL = ["--tasks", "tiny-math", "--device", "cpu"]


def records(folder):
    return list(read_log(folder, "records"))


def outcomes(folder):
    """Tokens, forwards and verdict for each decoder and sample."""
    manifest = read_manifest(folder)
    verdicts = {score["key"]: score["verdict"] for score in read_log(folder, "scores")}
    found = {}
    for row in manifest["rows"]:
        group = manifest["groups"][row["group"]]
        golds = {sample["prompt"]: sample["gold"] for sample in group["samples"]}
        for record in records(folder):
            if record["row"] == row["key"] and record["prompt"] in golds:
                verdict = verdicts[score_key(group["scorer"], golds[record["prompt"]], record["text"])]
                found[row["decoder"], record["id"]] = record["tokens"], record["forwards"], verdict
    return found


def report(cli, *folders, **settings):
    """The JSON report's rows that have those settings, by decoder."""
    code, out, err = cli("report", *folders, "--format", "json")
    assert out, (code, err)
    return {row["decoder"]: row for row in json.loads(out) if settings.items() <= row["settings"].items()}


def start(*argv, **options):
    command = [sys.executable, "-m", "harness", *map(str, argv)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def wait_for(path, process):
    deadline = time.monotonic() + 300
    while not path.exists():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.05)

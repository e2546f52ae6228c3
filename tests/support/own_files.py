"""Users' files, written for tests."""

import csv
import io
import json

from harness._plugins.registry import Registry
from harness._scoring.judge import prove_scorer

REGISTRY = Registry()  # Making one takes longer than reading a small file.


def as_csv(rows, delimiter=","):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), delimiter=delimiter, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def loader(folder):
    """A function that writes files, and gives the task that the first is with its samples."""

    def load(files, options=""):
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        label, task = REGISTRY.task(f"{folder / next(iter(files))}{options}")
        samples = task.samples(None)
        prove_scorer(label, task, samples, require_sandbox=False)
        return task, samples

    return load

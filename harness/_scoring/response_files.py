"""Matches a file of responses to a task's samples. A response is never graded against the wrong problem."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._api.errors import UsageError
from .._api.task import Sample
from .._files.digest import digest
from .._files.tables import Row, read_table

_IDS = ("id", "task_id", "doc_id")
_RESPONSES = ("response", "completion", "generation", "output", "text")
_QUESTIONS = ("question", "problem")


def read_responses(file: Path, label: str, samples: Sequence[Sample]) -> list[tuple[Sample, str]]:
    """Each response with its sample, in the file's order."""
    rows, by_id = read_table(file, (*_IDS, *_RESPONSES)), {sample.id: sample for sample in samples}
    if len(by_id) < len(samples):
        raise UsageError(f"the task {label} has several samples with one id")
    found: dict[str, tuple[Row, str]] = {}
    for row in rows:
        logged = "resps" in row and "doc_id" in row
        sample_id, response, doc = _from_lm_eval(row, by_id) if logged else _plain(row)
        if sample_id not in by_id:
            known = f"Its ids go from '{samples[0].id}' to '{samples[-1].id}'"
            raise UsageError(f"{row.place}: {label} has no sample '{sample_id}'. {known}")
        if not _asks_the_same(doc, by_id[sample_id]):
            raise UsageError(f"{row.place}: its question is not that of sample '{sample_id}' of {label}")
        # A run's records hold a hash of their prompt, and may be those of several tasks that count alike.
        if "answer_tokens" in row and "row" in row and row.get("prompt") != digest(sample_id, by_id[sample_id].prompt):
            raise UsageError(f"{row.place}: this record answers another prompt than {label}'s; name the run's folder")
        first, earlier = found.setdefault(sample_id, (row, response))
        # lm-eval logs a response once for each of its filters.
        if first is not row and not (logged and earlier == response and row.get("filter") != first.get("filter")):
            advice = "; to score several decoders, name the run's folder" if "row" in row else ""
            raise UsageError(f"{row.place}: a second response to '{sample_id}', after {first.place}{advice}")
    if missing := [sample.id for sample in samples if sample.id not in found]:
        shifted = missing[0] == "0" and list(found) == [str(number + 1) for number in range(len(found))]
        print(
            f"warning: {len(missing)} of the {len(samples)} samples of {label} have no response (the first is "
            f"'{missing[0]}'); accuracy is over the other {len(found)}"
            + (". The task counts from 0, and the file seems to count from 1" if shifted else ""),
            file=sys.stderr,
        )
    return [(by_id[sample_id], response) for sample_id, (_, response) in found.items()]


def _plain(row: Row) -> tuple[str, str, Mapping[str, Any]]:
    ids, responses = row.pick(_IDS), row.pick(_RESPONSES)
    if not ids or not responses:
        raise UsageError(f"{row.place}: needs the columns 'id' and 'response'. It has: {', '.join(row)}")
    (name, response), *others = responses.items()
    if others and name != "response":
        raise UsageError(f"{row.place}: both '{name}' and '{others[0][0]}' could be the response; name it 'response'")
    if isinstance(response, bool) or not isinstance(response, (str, int, float)):
        raise UsageError(f"{row.place}: '{name}' must be a text; write \"\" where there was no response")
    return row.id(next(iter(ids))), str(response), row.pick(_QUESTIONS)


def _from_lm_eval(row: Row, by_id: Mapping[str, Sample]) -> tuple[str, str, Mapping[str, Any]]:
    """The raw response is taken, since the filtered one is what lm-eval's own extraction left of it."""
    response = row["resps"]
    while isinstance(response, list) and len(response) == 1:
        response = response[0]
    if not isinstance(response, str):
        raise UsageError(f"{row.place}: 'resps' must hold one generated text, not several or log-likelihoods")
    doc = row["doc"] if isinstance(row.get("doc"), dict) else {}
    position = row.id("doc_id")
    # MBPP's task ids are numbers too, so the position counts only for a task that was built from the same documents.
    reference = by_id[position].reference if position in by_id else None
    if isinstance(reference, dict) and "doc" in reference:
        return position, response, doc
    return Row(doc, row.place).id("task_id") if "task_id" in doc else position, response, doc


def _asks_the_same(doc: Mapping[str, Any], sample: Sample) -> bool:
    """Ids that are row numbers fit any data set, so the question is compared where the file has it."""
    question = next((doc[key] for key in _QUESTIONS if isinstance(doc.get(key), str)), "")
    if isinstance(sample.reference, dict) and isinstance(own := sample.reference.get("doc"), dict):
        return all(doc[key] == own[key] for key in _QUESTIONS if key in doc and key in own)
    asked, prompt = "".join(question.split()), "".join(sample.prompt.split())
    return asked in prompt or prompt in asked

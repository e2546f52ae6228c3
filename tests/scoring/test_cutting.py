"""Stored records are cut again, from their tokens, where their task's rule has changed."""

import json
from dataclasses import dataclass

import pytest

from harness import Task, UsageError
from harness._api.generation import find_answer
from harness._models.description import ModelDescription
from harness._plugins.registry import Registry
from harness._scoring.cutting import answer_fields, recut_run
from harness._store.folder import Store, read_log

# The first stop string is inside the reasoning, and the second opens a new example.
OWN = "He has 3. **Understand the Question:** add 15. \\boxed{18}\n"
WHOLE = OWN + "Question: Is it 4? \\boxed{4}"


@dataclass
class Lines(Task):
    stop_strings = ("Question:",)

    def answer_end(self, response):
        return response.find("\nQuestion:") + 1 or None


@pytest.fixture(scope="module")
def model():
    return ModelDescription(Registry().model("tiny"))


def canvas(model, text):
    return [*model.tokenizer.encode(text, add_special_tokens=False), model.eos_id, model.eos_id]


def old_fields(model, text):
    """As records without `after` were cut: at the first stop string."""
    answer = find_answer(model, tokens := canvas(model, text), ["Question:"])
    return dict(zip(("text", "answer_tokens", "finished"), answer, strict=True)) | {"tokens": tokens}


def write_run(folder, fields, **group):
    sample = {"id": "0", "prompt": "p", "gold": "g"}
    group = {"model": "tiny", "task": "gsm8k", "samples": [sample]} | group
    row = {"group": "a", "key": "k", "decoder": "vanilla", "name": "vanilla", "options": {}, "status": "planned"}
    measures = dict.fromkeys(["forwards", "positions", "seconds", "answer_forwards", "answer_seconds"], 2)
    record = {"row": "k", "prompt": "p", "id": "0", "batch": 1, "env": "e", "run": "r", "time": 1.7e9}
    with Store(folder) as store:
        store.update(lambda manifest: manifest.update(groups={"a": group}, rows=[row]))
        store.append("samples", sample | {"prompt": "How many?", "reference": "18"})
        store.append("records", record | measures | {"block_seconds": 0, "commit_seconds": 0} | fields)


def no_model(_):
    raise UsageError("it is gone")


def test_a_new_record_ends_by_the_tasks_rule(model):
    fields = answer_fields(model, Lines(), tokens := canvas(model, WHOLE))
    assert (fields["text"], fields["text"] + fields["after"], fields["finished"]) == (OWN, WHOLE, True)
    assert model.decode(tokens[: fields["answer_tokens"]]) == OWN
    assert not answer_fields(model, Lines(), canvas(model, OWN)[:-2])["finished"]


def test_a_record_is_corrected_once_and_the_copy_wins(model, tmp_path):
    write_run(tmp_path, old_fields(model, WHOLE))
    with Store(tmp_path, (1, 2)) as shard:  # Its log is read before the original's.
        assert recut_run(shard, {"a": Lines()}, lambda _: model) == 1
        assert recut_run(shard, {"a": Lines()}, None) == 0
    copy, original = read_log(tmp_path, "records")
    assert (copy["text"], copy["time"] > original["time"], list(copy)[-1]) == (OWN, True, "tokens")


def test_a_record_that_is_right_is_left_alone(model, tmp_path):
    write_run(tmp_path, old_fields(model, "18\nQuestion: 4"))
    with Store(tmp_path) as store:
        assert recut_run(store, {"a": Lines()}, lambda _: model) == 0
        assert recut_run(store, {"a": Task()}, None) == 0


def test_without_the_same_tokenizer_nothing_changes_and_a_warning_says_so(model, tmp_path, capsys):
    write_run(tmp_path, old_fields(model, WHOLE) | {"text": "What another tokenizer made of them."})
    with Store(tmp_path) as store:
        for model_of, reason in ((no_model, "it is gone"), (lambda _: model, "is not the one that made")):
            assert recut_run(store, {"a": Lines()}, model_of) == 0
            err = capsys.readouterr().err
            assert "up to 1 answers of tiny on gsm8k" in err
            assert reason in err


def test_an_older_folder_is_graded_from_its_tokens(model, cli, tmp_path):
    settings = {"gen_length": 64, "stop": "canvas", "dtype": "float32", "seed": 0}
    group = {"source": str(tmp_path / "gone"), "weights": "w", "task_spec": "gsm8k", "task_version": 1, "scorer": "old"}
    write_run(tmp_path, old_fields(model, WHOLE), **group, settings=settings, batch_size=1, timed=None)
    code, out, err = cli("score", tmp_path, "--format=json")
    assert (code, json.loads(out)[0]["accuracy"], "1 stored answers end elsewhere" in err) == (0, 1, True)
    assert {record["forwards"] for record in read_log(tmp_path, "records")} == {2}

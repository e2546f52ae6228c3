"""Multiple choice, instructions and conversations in a user's data."""

import json

import pytest
from own_files import REGISTRY, as_csv, as_lines, loader

from harness import UsageError
from harness._scoring.judge import judge
from harness._scoring.keys import prompt_key

CITIES = ["Rome", "Paris", "St. John's"]
SHOWN = "Capital?\nA. Rome\nB. Paris\nC. St. John's\n\nAnswer with the letter of the correct choice."


@pytest.fixture
def load(tmp_path):
    return loader(tmp_path)


@pytest.mark.parametrize(
    "columns",
    [
        {"choices": CITIES, "answer": "b"},
        {"choices": CITIES, "answer": "Paris"},
        {"choices": CITIES, "answer": "(B) Paris"},
        {"options": [f"{letter}){city}" for letter, city in zip("ABC", CITIES, strict=True)], "correct": "B"},
        {"options": dict(zip("ABC", CITIES, strict=True)), "answer_idx": "B"},
        {"choices": {"text": CITIES, "label": ["1", "2", "3"]}, "answerKey": "2"},
        {"choices": [{"label": label, "text": city} for label, city in zip("ABC", CITIES, strict=True)], "gold": "B"},
        {"question": {"stem": "Capital?", "choices": CITIES}, "answerKey": "B"},
        {"choices": str(CITIES), "answer": "B"},
        {"choices": "['Rome' 'Paris'\n \"St. John's\"]", "answer": "B"},
        {"choices": "{'text': array(['Rome', 'Paris', \"St. John's\"], dtype=object)}", "answer": "B"},
        {"choices": "Rome|Paris|St. John's", "answer": "B"},
        {"options": "a ) Rome , b ) Paris , c ) St. John's", "correct": "b"},
        dict(zip("ABCD", [*CITIES, ""], strict=True)) | {"answer": "B"},
        dict(zip(["Option A", "option_b", "optionC"], CITIES, strict=True)) | {"answer": "Paris"},
        dict(zip(["choice1", "choice2", "choice3"], CITIES, strict=True)) | {"answer": "B"},
    ],
    ids=lambda columns: json.dumps(columns)[:30],
)
def test_multiple_choice_in_each_layout(load, columns):
    task, [sample] = load({"q.jsonl": json.dumps({"question": "Capital?"} | columns)})
    assert (sample.prompt, sample.reference["answers"]) == (SHOWN, ["B"])
    assert [judge(task, sample, text).verdict for text in ("The answer is B.", "A")] == ["correct", "wrong"]


@pytest.mark.parametrize("right", [[0, 1], [1, 1], [2, 1], [2, 0]])
@pytest.mark.parametrize("first", [0, 1])
def test_numbered_answers_are_read_rightly_or_refused(tmp_path, right, first):
    files = {"q.csv": as_csv([{"question": "Capital?", "choices": CITIES, "answer": at + first} for at in right])}
    load, expected = loader(tmp_path), [["ABC"[at]] for at in right]
    assert [sample.reference["answers"] for sample in load(files, f":answers=from{first}")[1]] == expected
    if 2 * first in right:
        assert [sample.reference["answers"] for sample in load(files)[1]] == expected
    else:
        with pytest.raises(UsageError, match=":answers=from0 or :answers=from1"):
            load(files)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"choices": [3, 0, 7], "answer": 0}, "may be the choices' texts or numbers from 0"),
        ({"choices": CITIES, "answer": "D"}, "'D' names none of the choices"),
        ({"choices": CITIES, "answer": ["A", "B"]}, "names several choices"),
        ({"choices": ["Rome", None, "Oslo"], "answer": "A"}, "none of them empty"),
        ({"choices": "Rome or Paris", "answer": 0}, "must be a list of choices"),
        ({"question": [{"role": "tool", "content": "1"}], "answer": 1}, "the role 'tool'"),
        ({"question": [{"role": "system", "content": "Hi"}], "answer": 1}, "must end with a question"),
        ({"question": [{"role": "user", "content": [{"type": "image"}]}], "answer": 1}, "not text"),
        ({"question": "", "context": "A tale.", "answer": 1}, "'question' is empty"),
    ],
)
def test_a_doubtful_row_is_refused(load, columns, message):
    with pytest.raises(UsageError, match=f"line 1: .*{message}"):
        load({"q.jsonl": json.dumps({"question": "A?"} | columns)})


@pytest.mark.parametrize(
    ("columns", "template", "prompt", "scorer"),
    [
        ({"choices": CITIES[:2], "answer": 0}, "{question} {choices}", "Q? A. Rome\nB. Paris", "choice"),
        ({"A": "Rome", "B": "Paris", "answer": 0}, "{question} A: {A} B: {B}", "Q? A: Rome B: Paris", "choice"),
        # In the rest the user's prompt and answers fit each other, and keep the keys of their records and scores.
        ({"choices": CITIES[:2], "answer": "Rome"}, "{question} {choices}", "Q? Rome\nParis", "exact"),
        ({"choices": ["A) x", "B) y"], "answer": "A"}, "{question} {choices}", "Q? A) x\nB) y", "exact"),
        ({"question": "Q? (A) x (B) y", "choices": ["x", "y"], "answer": "A"}, None, "Q? (A) x (B) y", "exact"),
        ({"A": 1, "B": 3, "C": 4, "answer": 0}, "Count {A} {B} {C}", "Count 1 3 4", "numeric"),
        ({"A": 1, "B": 3, "C": 4, "answer": 8}, None, "Q?", "numeric"),
        ({"a": 1, "b": 2, "answer": 2}, None, "Q?", "numeric"),
        ({"question": "Read this. Q?", "context": "Read this.", "answer": 2}, None, "Read this. Q?", "numeric"),
    ],
)
def test_a_prompt_that_the_user_wrote(load, columns, template, prompt, scorer):
    settings = "data: q.jsonl\n" + (f"prompt: '{template}'" if template else "")
    _, [sample] = load({"t.yaml": settings, "q.jsonl": json.dumps({"question": "Q?"} | columns)})
    assert (sample.prompt, sample.reference["scorer"]) == (prompt, scorer)


def test_a_task_file_names_the_columns_of_choices(load):
    files = {"t.yaml": "data: q.csv\nchoices: [x, y]\nanswers: from1", "q.csv": "question,x,y,answer\nQ?,Rome,Oslo,1"}
    assert load(files)[1][0].reference == {"scorer": "choice", "answers": ["A"], "choices": ["Rome", "Oslo"]}
    with pytest.raises(UsageError, match="must show the choices"):
        load(files | {"t.yaml": files["t.yaml"] + "\nprompt: '{question}'"})


def test_instruction_context_and_input_all_reach_the_model(load, capsys):
    rows = [
        {"instruction": "Add.", "input": "2, 3", "output": 5, "text": "Add. 2, 3 Response: 5"},
        {"instruction": "Name a prime.", "input": "", "output": 2},
        {"instruction": "Count the cats.", "context": "Two cats.", "output": 2, "hint": "Few."},
    ]
    _, samples = load({"q.jsonl": as_lines(rows)})
    assert [each.prompt for each in samples] == ["Add.\n\n2, 3", "Name a prime.", "Count the cats.\n\nTwo cats."]
    notes = capsys.readouterr().err
    assert "leaves out 'text', 'hint'" in notes
    assert "'context' is empty in 2 of 3 rows" in notes
    with pytest.raises(UsageError, match="line 1: 'instruction' is empty"):
        load({"r.jsonl": as_lines([rows[1] | {"instruction": None, "input": "2, 3"}])})
    load({"t.yaml": "data: q.jsonl\nprompt: '{instruction}'"})
    assert "leaves out 'input', 'text', 'context';" in capsys.readouterr().err


TURNS = [("system", "Be brief."), ("user", "1+1?"), ("assistant", "2"), ("user", "2+2?")]
CHAT = [{"role": role, "content": text} for role, text in TURNS]
SHAREGPT = [{"from": {"user": "human", "assistant": "gpt"}.get(role, role), "value": text} for role, text in TURNS]
REPLY = {"role": "assistant", "content": "4"}


@pytest.mark.parametrize(
    "row",
    [
        {"prompt": CHAT, "answer": 4},
        {"input": json.dumps(CHAT), "ideal": "4"},
        {"messages": [*CHAT, REPLY]},
        {"messages": [*CHAT, REPLY | {"content": "It is four."}], "answer": 4},
        {"prompt": CHAT, "completion": [REPLY]},
        {"system": "Be brief.", "conversations": [*SHAREGPT[1:], {"from": "gpt", "value": "4"}]},
        {"messages": [each | {"content": [{"type": "text", "text": each["content"]}]} for each in CHAT], "label": 4},
    ],
)
def test_messages_are_the_conversation(load, row):
    _, [sample] = load({"q.jsonl": json.dumps(row)})
    assert (sample.model_input, sample.reference["answers"]) == (CHAT, ["4"])


def test_a_run_sends_the_conversation(load, cli, tmp_path, monkeypatch):
    from harness._models.description import ModelDescription

    files = {"t.yaml": "data: q.jsonl\nprompt: '{talk} Box it.'", "q.jsonl": json.dumps({"talk": CHAT, "answer": 4})}
    _, [sample] = load(files)
    sent, encode = [], ModelDescription.encode
    monkeypatch.setattr(ModelDescription, "encode", lambda self, prompt: sent.append(prompt) or encode(self, prompt))
    options = "--decoders=vanilla:steps=1", "--gen-length=32", "--out", tmp_path / "run"
    code, out, err = cli("run", "--tasks", tmp_path / "t.yaml", *options)
    assert (code, "Be brief." in out + err) == (0, True)
    assert sent
    assert all(prompt == [*CHAT[:-1], {"role": "user", "content": "2+2? Box it."}] for prompt in sent)
    assert json.loads((tmp_path / "run/records.jsonl").read_text())["prompt"] == prompt_key(sample)


@pytest.mark.parametrize(
    ("name", "first_prompt", "answers"),
    [
        ("choices.jsonl", "Capital of France?\nA. Rome\nB. Paris\nC. Oslo\nD. Bern\n", ["B", "C", "A"]),
        ("instruction-input-output.jsonl", "Add the numbers.\n\n2, 3", ["5", "6"]),
        ("chat-messages.jsonl", "What is 2+2?", ["4", "5"]),
        ("pandas-default.json", "q1", ["10", "20"]),
        ("gzipped.jsonl.gz", "What is the capital of France", ["Paris", "Rome", "Madrid"]),
        ("workbook.xlsx", "2+2?", ["4"]),
    ],
)
def test_the_awkward_tasks(reference, name, first_prompt, answers):
    samples = REGISTRY.task(str(reference / "awkward/tasks" / name))[1].samples(None)
    assert samples[0].prompt.startswith(first_prompt)
    assert [sample.reference["answers"] for sample in samples] == [[answer] for answer in answers]


def test_the_awkward_config(reference, cli):
    code, _, err = cli("run", "--config", reference / "awkward/repeated-key.yaml")
    assert (code, "line 4: 'decoders' is set twice" in err) == (2, True)

"""Tasks from the user's files."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from own_files import REGISTRY, as_csv, loader

from harness import HarnessError, UsageError
from harness._scoring.judge import judge, scorer_digest
from harness_tasks import read_rows

ROWS = [
    {"id": n, "question": f"Zo\u00eb\u2019s caf\u00e9 has {n} cups, and buys 2. How many?", "answer": n + 2}
    for n in range(1, 11)
]


CSV, LINES = as_csv(ROWS), "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
FORMS = {
    "plain.csv": CSV.encode(),
    "bom.csv": CSV.encode("utf-8-sig"),
    "utf16.csv": CSV.encode("utf-16"),
    "utf16-unmarked.csv": CSV.encode("utf-16-be"),
    "cp1252.csv": CSV.encode("cp1252"),
    "crlf.csv": CSV.replace("\n", "\r\n").encode(),
    "blank.csv": ("\n" + CSV.replace("\n", "\n\n") + ",,\n").encode(),
    "semicolons.csv": as_csv(ROWS, delimiter=";").encode(),
    "sep.csv": f"sep=;\n{as_csv(ROWS, delimiter=';')}".encode(),
    "tabs.txt": as_csv(ROWS, delimiter="\t").encode("utf-16"),
    "title.csv": f"Quiz, week 3, room 4\n\n{CSV}".encode(),
    "case.CSV": CSV.replace("id,question,answer", "ID, Question ,ANSWER").encode(),
    "float-ids.csv": as_csv([row | {"id": float(row["id"])} for row in ROWS]).encode(),
    "rows.jsonl": LINES.encode(),
    "windows.jsonl": LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "strings.json": json.dumps([{key: str(value) for key, value in row.items()} for row in ROWS], indent=1).encode(),
    "wrapped.json": json.dumps({"title": "Quiz", "data": ROWS}).encode("utf-8-sig"),
}


@pytest.fixture
def load(tmp_path):
    return loader(tmp_path)


def test_ten_questions_become_the_same_table_in_every_form(cli, tmp_path):
    import pyarrow
    import pyarrow.parquet

    (data := tmp_path / "data").mkdir()
    for name, content in FORMS.items():
        (data / name).write_bytes(content)
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(ROWS), data / "columns.parquet")
    (data / "yaml.yaml").write_bytes("data: title.csv\r\nprompt: '{Question}'\r\nscorer: numeric\r\n".encode("utf-16"))
    (data / "toml.toml").write_bytes('data = "rows.jsonl"\nprompt = "{{ question }}"\n'.encode("utf-8-sig"))
    files, out = list(data.iterdir()), tmp_path / "run"
    expected = [(str(row["id"]), row["question"], [str(row["answer"])]) for row in ROWS]
    for file in files:
        samples = REGISTRY.task(str(file))[1].samples(None)
        assert [(sample.id, sample.prompt, sample.reference["answers"]) for sample in samples] == expected, file

    files = [data / name for name in ("utf16.csv", "wrapped.json", "yaml.yaml")]
    tasks = ",".join(map(str, files))
    code, table, _ = cli("run", "--tasks", tasks, "--decoders=vanilla:steps=1", "--gen-length=32", "--out", out)
    assert code == 0
    assert all(file.stem in table for file in files)
    for file in files:
        if file.suffix not in (".yaml", ".toml"):
            file.unlink()
    rows = json.loads(cli("score", out, "--format", "json")[1])
    assert len(rows) == len(files)
    assert len({(row["n"], row["accuracy"], row["forwards"]) for row in rows}) == 1
    assert rows[0]["n"] == 10


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("q.csv", "question,answer\nA?,1\nB?,1,250\n", "line 3: 3 cells under 2"),
        ("q.csv", 'question,answer\n"A\nB?",1\n"C?,2\nD?,3\n', "line 4: a quotation mark"),
        ("q.csv", "question,answer\nA?,1\nB?,\n", "line 3: 'answer' is empty"),
        ("q.csv", "question,answer\nA?,1\nB?\n", "line 3: no column 'answer'"),
        ("q.csv", "question,answer\nA?,1\nB?,two\nC?,3\n", "line 3: the answer 'two' is unlike"),
        ("q.csv", "question;answer\nA?;1\nB?;1.250\n", "line 3: 1.250 may have a decimal mark"),
        ("q.csv", 'question,answer\nA?,"1,5"\n', "line 2: the answer '1,5' is not a number"),
        ("q.csv", "id,question,answer\n1,A?,1\n1.0,B?,2\n", "line 3: the id '1' is also at"),
        ("q.csv", "question,answer,answer\nA?,1,2\n", "line 1: two columns"),
        ("q.csv", "question,Answer,ANSWER\nA?,1,2\n", "line 2: both 'Answer' and 'ANSWER'"),
        ("q.csv", "question,answer,target\nA?,1,2\n", "line 2: both 'answer' and 'target'"),
        ("q.csv", "a,b\nA?,1\n", "line 2: no column is named question"),
        ("q.csv", "question,b\nA?,1\n", "line 2: no column is named answer"),
        ("q.csv", "question,answer\n", "has no rows"),
        ("q.csv", "question,answer\n\u0421\u043a\u043e\u043b\u044c?,1\n".encode("cp1251"), "line 2: neither UTF-8"),
        ("q.csv", "question,answer\n\u00e9,1\n".encode() + b"\xe9,2\n", "line 3: neither UTF-8"),
        ("q.xlsx", b"PK\x03\x04", "save or unpack it as CSV"),
        ("q.parquet", b"PAR1", "cannot be read as Parquet"),
        ("q.jsonl", '{"question": "A?", "answer": 1}\n{"question": "B?"\n{}\n', "line 2: not valid JSON"),
        ("q.jsonl", '\n{"question": "A?", "answer": 1, "answer": 2}', "line 2: the key 'answer' is given twice"),
        ("q.jsonl", '{"question": "A?", "answer": NaN}', "line 1: 'answer' is empty"),
        ("q.jsonl", '{"question": {"a": 1}, "answer": 1}', "line 1: 'question' must be a text"),
        ("q.json", '{"n": [1],\n"rows": [{"a": "]"},\n\n1]}', "line 4, item 2: a row must be a JSON object"),
        ("q.jsonl", '{"question": "A?", "tests": "assert add(1)"}', "line 1: the tests call add, a name that"),
        ("q.jsonl", '{"question": "f", "tests": "assert f(1)", "answer": "x"}', "line 1: has both"),
        ("q.json", "[" * 200 + "]" * 200, "limit of 100 levels"),
        ("q.json", "[" * 10**6, "limit of 100 levels"),
        ("t.yaml", "data: ok.csv\nanswr: x\n", "line 2: 'answr' is no setting. Did you mean 'answer'"),
        ("t.yaml", "data: ok.csv\ndata: x\n", "line 2: 'data' is set twice"),
        ("t.yaml", "data: ok.csv\nprompt: {question}\n", "line 2: 'prompt' must be a text"),
        ("t.yaml", "data: ok.csv\nprompt: Q: {question}\n", "line 2: not valid YAML"),
        ("t.yaml", 'data: ok.csv\nprompt: "{question} \\boxed{}"\n', "line 2: 'prompt' holds a control character"),
        ("t.yaml", "data: ok.csv\nprompt: '{questoin}'\n", "line 2: the data has no column 'questoin'"),
        ("t.yaml", "data: ok.csv\nprompt: 'Add.'\n", "line 2: the prompt names no column"),
        ("t.yaml", "data: ok.csv\nprompt: '{question} {Answer}'\n", "line 2: {Answer} would show the model"),
        ("t.yaml", "data: ok.csv\nscorer: exact\nat_least: 1\n", "line 3: 'at_least' is a setting of the scorer"),
        ("t.yaml", "data: &a ok.csv\nname: *a\n", "line 2: a task file takes no aliases"),
        ("t.yaml", "data: " + "[" * 5000, "limit of 20 levels"),
        ("t.yaml", "#" * (2 << 20), "limit of 1 MB"),
        ("t.yaml", "task: x\ndoc_to_text: !function a.b\n", "name it as lm-eval:"),
        ("t.toml", 'data = "ok.csv"\nscorer = "rouge"\n', "line 2: 'scorer' must be one of"),
        ("t.toml", 'data = "ok.csv"\nprompt = \n', "line 2"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_doubtful_file_gets_a_message_with_its_place(load, name, content, message):
    with pytest.raises(UsageError) as caught:
        load({name: content, "ok.csv": CSV})
    assert name in str(caught.value)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("answers", "setting", "values"),
    [
        ("3,5 1.250 2,125", "", "3.5 1250 2.125"),
        ("3.5 1,250 2.125", "", "3.5 1250 2.125"),
        ("1,250", "decimal: ','", "1.25"),
        ("1,250", "decimal: '.'", "1250"),
    ],
)
def test_decimal_commas(load, answers, setting, values):
    rows = "question;answer\n" + "".join(f"A?;{answer}\n" for answer in answers.split())
    task, samples = load({"t.yaml": f"data: q.csv\n{setting}", "q.csv": rows})
    assert {judge(task, *pair).verdict for pair in zip(samples, values.split(), strict=True)} == {"correct"}


def test_a_template_leaves_latex_and_the_data_alone(load):
    settings = "data: q.csv\nprompt: '{Q text} x^{n} \\{b} in \\boxed{gold}'\nanswer: gold\nencoding: cp1251\nstop: END"
    task, [sample] = load({"t.yaml": settings, "q.csv": "q_text,gold\n\u0447\u0442\u043e {gold},1\n".encode("cp1251")})
    assert sample.prompt == "\u0447\u0442\u043e {gold} x^{n} {b} in \\boxed{gold}"
    assert judge(task, sample, "1 END 2").verdict == "correct"


@pytest.mark.parametrize(
    ("row", "options", "right", "wrong"),
    [
        ({"answer": "Paris"}, "", " paris.\n", "Not Paris"),
        ({"answer": ["NYC", "New York"]}, "", r"It is \boxed{\text{New York}}", "York"),
        ({"answer": "2 + 2 = 4\n#### 4"}, "", "So 4.0", "2"),
        ({"answer": "007"}, ":scorer=exact", "007", "7"),
        ({"answer": r"\frac{\pi}{2}"}, "", r"\boxed{\pi / 2}", r"\boxed{\pi}"),
        ({"question": "Write f.", "tests": ["assert f(1) == 2"]}, "", "def f(x): return x + 1", "def f(x): return 1"),
        ({"question": "def f(x):\n", "test": "assert f(1) == 2"}, "", "    return 2", "    return 1"),
    ],
)
def test_each_scorer(load, row, options, right, wrong):
    task, [sample] = load({"q.jsonl": json.dumps({"question": "A?"} | row)}, options)
    assert [judge(task, sample, text).verdict for text in (right, wrong)] == ["correct", "wrong"]


@pytest.mark.parametrize(
    "tests", ["f(1) == 2", "class TestF:\n  def test(self): assert f(1)", "if __name__ == '__main__':\n  assert f(1)"]
)
def test_tests_that_cannot_fail_are_refused(load, tests):
    with pytest.raises(UsageError, match="line 1: the tests in 'tests' cannot be used"):
        load({"q.jsonl": json.dumps({"question": "A?", "tests": tests})})


def test_a_solution_column_proves_the_tests(load):
    row = {"question": "A?", "tests": "assert f(1) == 2", "head": "def f(x):\n", "body": "    return x"}
    files = {"t.yaml": "data: q.jsonl\nstarter: head\nsolution: body", "q.jsonl": json.dumps(row)}
    with pytest.raises(HarnessError, match="the reference solution got the verdict 'wrong'"):
        load(files)
    load(files | {"q.jsonl": json.dumps(row | {"body": "    return x + 1"})})


def test_a_hub_id_as_data(load, monkeypatch):
    import datasets

    asked = []
    monkeypatch.setattr(datasets, "load_dataset", lambda *names, **more: asked.append((names, more)) or ROWS)
    _, samples = load({"t.yaml": "data: me/quiz\nconfig: easy\nsplit: dev\nrevision: v1"})
    assert (len(samples), asked) == (10, [(("me/quiz", "easy"), {"split": "dev", "revision": "v1"})])


METRIC = """
import datasets
import evaluate

class Overlap(evaluate.Metric):
    def _info(self):
        features = datasets.Features(predictions=datasets.Value("string"), references=datasets.Value("string"))
        return evaluate.MetricInfo(description="", citation="", features=features)

    def _compute(self, predictions, references, weight=1):
        wanted = set(references[0].split())
        return {"overlap": weight * len(wanted & set(predictions[0].split())) / len(wanted), "words": len(wanted)}
"""


def test_an_evaluate_metric(load, tmp_path, monkeypatch):
    import evaluate

    monkeypatch.setattr(evaluate.config, "HF_MODULES_CACHE", tmp_path / "modules")
    monkeypatch.setattr(evaluate.config, "HF_METRICS_CACHE", tmp_path / "metrics")
    files = {"t.yaml": "data: q.csv\nmetric: ./overlap\n", "overlap/overlap.py": METRIC}
    files["q.csv"] = "question,answer\nA?,a b c d\n"
    with pytest.raises(HarnessError, match=r"overlap is 0\.5, not 0 or 1; set at_least"):
        load(files)

    files["t.yaml"] += "at_least: 70\nmetric_options: {weight: 100}\n"
    task, [sample] = load(files)
    scores = [judge(task, sample, text) for text in ("a b c", "a b", "")]
    assert [score.verdict for score in scores] == ["correct", "wrong", "no_answer"]
    assert [score.metrics["mean_overlap"] for score in scores] == [75, 50, 0]

    changed = (
        files | {"overlap/overlap.py": METRIC + "# Edited.\n"},
        files | {"t.yaml": files["t.yaml"].replace("70", "60")},
    )
    assert len({scorer_digest(task), *(scorer_digest(load(each)[0]) for each in changed)}) == 3

    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError, match="line 2: 'overlap' is also a folder here"):
        load({"t.yaml": "data: q.csv\nmetric: overlap\n"})


def test_read_rows_is_for_other_plugins(tmp_path):
    (tmp_path / "p.csv").write_text("My prompts\nQuestion\nA?\nB?\n")
    assert read_rows(tmp_path / "p.csv") == [{"question": "A?"}, {"question": "B?"}]


SCRAPS = [b"question", b"answer", b"data: q.csv", b"stop", b"\xff\xfe", *(bytes([n]) for n in b'\n\0,;:= "{}[]1*!\xe9')]


@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".json", ".yaml", ".toml"])
@given(content=st.lists(st.sampled_from(SCRAPS), max_size=20).map(b"".join))
def test_no_bytes_give_a_traceback(tmp_path, suffix, content):
    (tmp_path / f"q{suffix}").write_bytes(content)
    try:
        assert REGISTRY.task(str(tmp_path / f"q{suffix}"))[1].samples(None)
    except UsageError as error:
        assert str(tmp_path) in str(error)

"""`harness run`: the plan, reuse, failures, batches, shards and sweeps."""

import shutil
from collections import Counter
from pathlib import Path

import pytest
from checkpoints import CHECKPOINTS, copy_tiny, edit_json, qwen
from running import SMALL, outcomes, records, report

from harness._engine.engine import Engine
from harness._store.folder import FORMAT, read_manifest

PLUGIN = """
from dataclasses import dataclass
import harness
from {helper} import LEVEL

@dataclass
class Mine(harness.CommitPolicy):
    def commit(self, canvas, prediction):
        return {rule}

@harness.hookimpl
def register_decoders():
    return [harness.Decoder("mine", block=harness.FixedBlocks, commit=Mine)]
"""
FAULTY = """
from dataclasses import dataclass
import harness

class Raises(harness.Threshold):
    def commit(self, canvas, prediction):
        raise ValueError("in commit")

class NoSetup(harness.Threshold):
    def setup(self, context):
        raise ValueError("in setup")

class NoCheck(harness.Threshold):
    def check(self, context):
        raise ValueError("in check")

class NoTraining(harness.Threshold):
    def assets(self, context):
        return [harness.Asset(harness.cache_dir() / "never", "a file")]

    def train(self, context, training):
        raise ValueError("in train")

class NoSamples(harness.Task):
    name = "broken"

    def samples(self, data_dir):
        raise ValueError("in samples")

@harness.hookimpl
def register_decoders():
    parts = {"commit": Raises, "setup": NoSetup, "check": NoCheck, "train": NoTraining}
    return [harness.Decoder(name, block=harness.FixedBlocks, commit=part) for name, part in parts.items()]

@harness.hookimpl
def register_tasks():
    return [NoSamples]
"""


@pytest.fixture
def run(cli, tmp_path):
    """Runs into one folder, and returns how many records that added."""

    def run(*flags, out=tmp_path / "run", code=0):
        before = len(records(out))
        result, run.out, run.err = cli("run", *SMALL, "--decoders", "fast-dllm", "--limit", 2, "--out", out, *flags)
        assert result == code, run.err
        return len(records(out)) - before

    run.folder = tmp_path / "run"
    return run


def test_the_table_is_made_of_the_records_and_decoders_take_turns(run, cli, monkeypatch):
    loads = []
    load = Engine.__init__
    monkeypatch.setattr(Engine, "__init__", lambda *args: loads.append(1) or load(*args))
    run("--decoders", "vanilla,fast-dllm,dsb", "--limit", 3, "--gen-length", "32,64")
    assert len(loads) == 1
    run("--decoders", "vanilla,fast-dllm,dsb", "--limit", 3)
    assert len(loads) == 1 and "fast-dllm" in run.out  # Nothing was left to decode.
    manifest = read_manifest(run.folder)
    [latest] = [name for name, group in manifest["groups"].items() if group["settings"]["gen_length"] == 64]
    labels = {row["key"]: row["decoder"] for row in manifest["rows"] if row["group"] == latest}
    stored = [record | {"row": labels[record["row"]]} for record in records(run.folder) if record["row"] in labels]
    assert [record["row"] for record in stored[::3]] == ["vanilla", "fast-dllm", "dsb"]
    assert all(len({record["id"] for record in stored[at : at + 3]}) == 1 for at in (0, 3, 6))

    def tps(label):
        own = [record for record in stored if record["row"] == label]
        return sum(record["answer_tokens"] for record in own) / sum(record["seconds"] for record in own)

    rows = report(cli, run.folder, gen_length=64)
    assert (rows["vanilla"]["n"], rows["vanilla"]["forwards"]) == (3, 64)
    assert rows["dsb"]["tps"] == pytest.approx(tps("dsb"))
    assert rows["dsb"]["speedup"] == pytest.approx(tps("dsb") / tps("vanilla"))


def test_only_what_is_new_is_decoded(run, cli):
    assert [run(), run(), run("--decoders", "fast-dllm:threshold=0.90"), run("--limit", 3)] == [2, 0, 0, 1]
    assert run("--limit", 3, "--decoders", "vanilla") == 3
    assert report(cli, run.folder)["fast-dllm"]["speedup"] > 0
    assert run("--limit", 3, "--fresh") == 3


@pytest.mark.parametrize(
    "change",
    [
        "--decoders fast-dllm:threshold=0.8",
        "--decoders fast-dllm:cache=dual",
        "--gen-length 48",
        "--stop answer",
        "--dtype bfloat16",
        "--batch-size 2",
        "--seed 1",
    ],
)
def test_a_changed_setting_never_reuses_a_record_and_loses_none(run, change):
    assert [run(), run(*change.split()), run()] == [2, 2, 0]


def test_a_changed_checkpoint_never_reuses_a_record(run, tmp_path):
    model = copy_tiny(tmp_path / "model")
    flags = "--models", model, "--gen-length", 16
    assert [run(*flags), run(*flags)] == [2, 0]
    edit_json(model / "config.json", rope_theta=5.0)
    assert run(*flags) == 2 and "weights, config or tokenizer have changed" in run.err


def test_an_edited_plugin_or_its_helper_redoes_that_plugin_alone(run, tmp_path):
    plugin, helper = tmp_path / "plugin.py", tmp_path / "level_of_mine.py"
    flags = "--plugin", plugin, "--decoders", "fast-dllm,mine"
    helper.write_text("LEVEL = 0.5")
    plugin.write_text(PLUGIN.format(helper=helper.stem, rule="prediction.confidence > LEVEL"))
    assert [run(*flags), run(*flags)] == [4, 0]
    plugin.write_text(PLUGIN.format(helper=helper.stem, rule="prediction.confidence > LEVEL * 9"))
    assert run(*flags) == 2
    assert "cannot reuse 2 records of mine: the decoder's source has been edited" in run.err
    assert [forwards for (name, _), (_, forwards, _) in outcomes(run.folder).items() if name == "mine"] == [64, 64]
    helper.write_text("LEVEL = 0.6")
    assert run(*flags) == 2


def test_a_plugin_that_raises_fails_its_own_rows_and_the_others_go_on(run, tmp_path):
    (tmp_path / "faulty.py").write_text(FAULTY)
    flags = "--plugin", tmp_path / "faulty.py", "--decoders", "commit,setup,check,train,fast-dllm"
    assert run(*flags, "--tasks", "broken,tiny-math", code=1) == 2
    manifest = read_manifest(run.folder)
    for row in manifest["rows"]:
        broken = manifest["groups"][row["group"]]["task"] == "broken"
        where = "samples" if broken and row["decoder"] != "check" else row["decoder"]
        assert row["status"] == "planned" if where == "fast-dllm" else f"ValueError: in {where}" in row["reason"]
    assert "in commit" in run.out and "Traceback" not in run.err


def test_batches_shards_and_the_fast_way_give_the_plain_runs_outcomes(run, cli, tmp_path):
    flags = "--decoders", "vanilla:steps=16,fast-dllm:cache=dual:temperature=0.5", "--limit", 7
    run(*flags)
    expected, plain = outcomes(run.folder), report(cli, run.folder)
    assert len(expected) == 14

    run(*flags, "--batch-size", 3, out=tmp_path / "batched")
    assert outcomes(tmp_path / "batched") == expected
    assert all(row["tps"] is None for row in report(cli, tmp_path / "batched").values())

    run(*flags, "--fast", 2, out=tmp_path / "fast")
    assert outcomes(tmp_path / "fast") == expected
    assert Counter(record["batch"] for record in records(tmp_path / "fast")) == {1: 4, 16: 10}
    assert run(*flags, out=tmp_path / "fast") == 10  # A batched record never passes for a timed one.

    shards = [tmp_path / f"shard{index}" for index in (1, 2, 3)]
    assert [run(*flags, "--shard", f"{i}/3", out=out) for i, out in enumerate(shards, 1)] == [6, 4, 4]
    assert {key: value for shard in shards for key, value in outcomes(shard).items()} == expected
    for label, row in report(cli, *shards).items():
        assert all(row[name] == plain[label][name] for name in ("n", "accuracy", "forwards"))
    assert [run(*flags, "--shard", "2/2", out=shards[0]), run(*flags, out=shards[0])] == [4, 4]
    assert outcomes(shards[0]) == expected


def test_sweeps(run):
    run("--decoders", "vanilla,fast-dllm:cache=dual", "--sweep", "threshold=0.5,0.9", "--limit", 1)
    rows = [(row["decoder"], row["series"], row["knob"]) for row in read_manifest(run.folder)["rows"]]
    series = "fast-dllm:cache=dual", "threshold"
    assert rows == [("vanilla", None, None), (series[0], *series), ("fast-dllm:threshold=0.5:cache=dual", *series)]
    run("--decoders", "vanilla,adablock:commit=entropy-bound", "--sweep", "--dry-run")
    assert "vanilla:steps=8 " in run.out and "adablock:commit=entropy-bound:gamma=3.0" in run.out


def test_a_pair_that_makes_no_sense_is_explained(run, tmp_path):
    qwen(tmp_path / "sdar", 3, "SDARForCausalLM", head_dim=8)
    flags = "--models", tmp_path / "sdar", "--gen-length", 8
    assert run(*flags, "--decoders", "adablock,fast-dllm:cache=dual", code=2) == 0
    assert "sees only its own block" in run.err and "exact cache" in run.err
    assert run(*flags, "--decoders", "adablock,fast-dllm") == 2
    assert "sees only its own block" in run.out
    run(*flags, "--decoders", "all", "--dry-run")
    assert "leaves out dsb" in run.out


def test_a_dry_run_loads_and_writes_nothing_and_estimates_from_records(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "__init__", lambda *args: pytest.fail("loaded weights"))
        run("--dry-run", "--limit", 10)
    assert not run.folder.exists() and "GB of weights" in run.out
    assert ["fast-dllm", "ready", "10", "640"] in [line.split()[:4] for line in run.out.splitlines()]
    run()
    run("--dry-run", "--limit", 12)
    forwards = 5 * sum(record["forwards"] for record in records(run.folder))
    assert ["fast-dllm", "ready", "10", str(forwards)] in [line.split()[:4] for line in run.out.splitlines()]


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("run.toml", 'decoders = ["dsb", "klass"]\r\nGen_Length = 8\r\nlimit = 5\r\nmodels = "here"', "utf-8-sig"),
        ("run.yaml", "decoders: dsb,klass\ngen-length: [8]\nlimit: 5\nmodels: [./here]\nfresh: false", "utf-16"),
    ],
)
def test_a_config_stands_for_flags_and_flags_override_it(cli, tmp_path, name, text, encoding):
    copy_tiny(tmp_path / "here")
    (tmp_path / name).write_text(text, encoding)
    assert cli("run", "--config", tmp_path / name, "--limit", 1, "--out", tmp_path / "run", *SMALL)[0] == 0
    rows = report(cli, tmp_path / "run")
    assert [(label, row["model"], row["n"]) for label, row in rows.items()] == [
        ("dsb", "here", 1),
        ("klass", "here", 1),
    ]
    assert len(records(tmp_path / "run")[0]["tokens"]) == 8


@pytest.mark.parametrize(
    ("text", "message"), [("limt = 1", "Did you mean 'limit'"), ("limit = -1", "1 or more"), ("limit = ", "line 1")]
)
def test_a_bad_config_is_named(cli, tmp_path, text, message):
    (tmp_path / "run.toml").write_text(text + "\n")
    code, _, err = cli("run", "--config", tmp_path / "run.toml")
    assert code == 2 and message in err and "run.toml" in err


@pytest.mark.slow
def test_the_four_benchmarks_run_on_the_conformance_checkpoints(cli, reference, tmp_path):
    models = ",".join(str(CHECKPOINTS / name) for name in ("llada", "dream"))
    flags = "--data-dir", reference / "data", "--limit", 1, "--gen-length", 8, "--decoders", "vanilla,adablock"
    code, out, _ = cli("run", "--models", models, "--out", tmp_path, *flags)
    assert code == 0 and all(task in out for task in ("gsm8k", "math500", "humaneval", "mbpp"))
    assert len(records(tmp_path)) == 16


def test_a_run_folder_of_format_1_opens_and_is_scored_again(cli, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-format-1", tmp_path / "run")
    rows = report(cli, folder)
    assert [(label, row["n"]) for label, row in rows.items()] == [("vanilla", 3), ("fast-dllm:cache=dual", 3)]
    assert (rows["vanilla"]["forwards"], rows["vanilla"]["speedup"]) == (64, 1)
    assert cli("score", folder)[0] == 0
    assert report(cli, folder) == rows


def test_a_run_folder_of_format_2_opens_with_all_its_settings(cli):
    folder = Path(__file__).parents[1] / "fixtures" / "run-format-2"
    rows = report(cli, folder)
    assert {label: (row["n"], row["settings"]["gen_length"]) for label, row in rows.items()} == {
        "vanilla": (2, 64),
        "fast-dllm:cache=dual": (2, 64),
        "fast-dllm": (1, 32),
    }
    assert read_manifest(folder)["format"] == FORMAT


@pytest.mark.parametrize(("name", "field"), [("records.jsonl", '"batch"'), ("manifest.json", '"task"')])
def test_a_folder_that_lacks_a_field_is_named_and_left_alone(run, name, field):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-format-2", run.folder)
    path = run.folder / name
    path.write_text(damaged := path.read_text().replace(field, '"other"'))
    assert run(code=2) == 0 and f"{name} is damaged" in run.err and path.read_text() == damaged

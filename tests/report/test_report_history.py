"""A folder that several commands wrote to: the report and the gate lose nothing, and take nothing stale for current."""

import json

import pandas as pd
import pytest
from synthetic_runs import Run, says, verdicts

from harness import Decoder, FixedBlocks, Threshold, UsageError
from harness._python.results import frame_of_run, results


@pytest.fixture
def folder(tmp_path):
    run = Run(tmp_path / "run", time=1).row("vanilla", verdicts(20, [10]), seconds=2.0)
    return run.row("fast", verdicts(20, [1, 10])).row("fast:cache=dual").folder


@pytest.fixture
def listed(cli, folder):
    def report(*flags, fields=("decoder", "n")):
        code, out, err = cli("report", folder, "--format", "json", *flags)
        assert code == 0, err
        return [tuple(row[name] for name in fields) for row in json.loads(out)]

    return report


@pytest.fixture
def check(cli, folder, tmp_path):
    """Against a baseline of the folder as it first was."""

    def run(*flags):
        code, out, err = cli("check", folder, "--baseline", tmp_path / "baseline.json", *flags)
        return code, " ".join((out + err).split())

    assert run("--update")[0] == 0
    return run


FIRST = [("vanilla", 20), ("fast", 20), ("fast:cache=dual", 20)]


@pytest.mark.parametrize("timed", [None, ["0"]])
def test_a_smaller_run_changes_nothing(rows, check, folder, tmp_path, timed):
    before, baseline = rows(folder), (tmp_path / "baseline.json").read_text()
    small = Run(folder, 2, time=2, timed=timed).row("vanilla", places=[])
    assert rows(folder) == before and check("--exact", "--max-speedup-drop", 1)[0] == 0
    assert check("--update")[0] == 0 and (tmp_path / "baseline.json").read_text() == baseline
    assert frame_of_run(folder, [(small.id, "vanilla")])[["decoder", "n"]].values.tolist() == [["vanilla", 2]]


def test_each_row_has_its_own_samples_and_is_compared_on_the_shared_ones(listed, rows, check, table, folder):
    Run(folder, 40, time=2).row("vanilla", "wrong", places=range(20, 40), seconds=50.0)
    small = Run(folder, 5, time=3).row("mine", verdicts(5, [0]))
    assert listed() == [("vanilla", 40), *FIRST[1:], ("mine", 5)]
    found = rows(folder)
    assert [found["fast"][name] for name in ("status", "paired", "difference", "speedup")] == ["ok", 20, -0.05, 2]
    assert says(found["mine"], "on the 5 samples that both have") and "t (n=40)" in table(folder)
    assert frame_of_run(folder, [(small.id, "mine")])[["n", "speedup"]].values.tolist() == [[5, 2]]
    code, out = check("--exact")
    assert code == 0 and "No regression in 3 rows" in out
    assert "Rows: 4." in check("--update")[1] and "No regression in 4 rows" in check("--exact")[1]


@pytest.mark.parametrize("setting", [{"seed": 1}, {"gen_length": 32}, {"batch_size": 4}])
def test_other_settings_are_a_group_of_their_own(listed, check, table, folder, setting):
    Run(folder, 2, time=2, **setting).row("vanilla")
    assert listed() == [*FIRST, ("vanilla", 2)] and check("--exact")[0] == 0
    assert any("{}={}".format(*next(iter(setting.items()))) in line for line in table(folder))


@pytest.mark.parametrize("state", [{}, {"status": "failed", "reason": "out of memory"}])
def test_a_larger_run_that_got_nowhere_hides_nothing(listed, rows, check, folder, state):
    Run(folder, 40, time=2).row("fast", places=[], row=state).row("mine", places=range(3))
    assert listed() == [*FIRST, ("mine", 3)] and says(rows(folder)["fast"], "A run on 40 samples")
    assert check()[0] == 0 and check("--update")[0] == 2
    assert check("--update", "--decoders", "vanilla")[0] == 0


def test_an_edited_decoder_replaces_its_row_at_any_limit(listed, check, folder):
    Run(folder, 2, time=2).row("fast", "wrong", code="edited")
    assert listed(fields=("decoder", "n", "accuracy"))[1] == ("fast", 2, 0) and len(listed()) == 3
    code, out = check()
    assert code == 1 and "fast: incomplete: 2 of 20" in out
    Run(folder, 2, time=3).row("fast", places=[])
    assert listed() == FIRST and check()[0] == 0


@pytest.mark.parametrize(("status", "shown", "code"), [("failed", "failed", 1), ("skipped", "ok", 2)])
def test_a_decoder_that_a_later_run_could_not_use_does_not_pass(rows, check, folder, status, shown, code):
    Run(folder, 2, time=2).row("fast", places=[], row={"key": None, "status": status, "reason": "why"})
    fast = rows(folder)["fast"]
    assert (fast["status"], fast["outdated"], check()[0]) == (shown, shown == "ok", code)


@pytest.mark.parametrize(
    ("group", "code", "outdated"),
    [
        ({"seed": 1}, "edited", ["fast"]),
        ({"weights": "retrained"}, "", ["vanilla", "fast", "fast:cache=dual"]),
        ({"task_version": 2}, "", ["vanilla", "fast", "fast:cache=dual"]),
        ({"salt": "reworded"}, "", ["vanilla", "fast", "fast:cache=dual"]),
    ],
)
def test_rows_from_before_a_change_are_marked_and_never_pass(listed, check, folder, group, code, outdated):
    Run(folder, 2, time=2, **group).row("fast", code=code)
    assert [name for name, stale in listed(fields=("decoder", "outdated")) if stale] == outdated
    exit_code, out = check()
    assert exit_code == 2 and "outdated" in out and "Left out fast" in check("--update")[1]


def test_the_gate_takes_the_latest_weights(check, folder):
    Run(folder, time=2, weights="retrained").row("vanilla", "wrong").row("fast").row("fast:cache=dual")
    code, out = check()
    assert code == 1 and "Regression in 1 of 3" in out


def test_verdicts_of_two_scorers_never_share_a_group(listed, rows, folder):
    Run(folder, 40, time=2, scorer="mended").row("vanilla")
    assert listed() == [*FIRST[1:], ("vanilla", 40)] and says(rows(folder)["fast"], "Scored under earlier rules")


def test_a_report_is_narrowed_without_changing_a_figure(cli, listed, folder):
    Run(folder, model="other", task="u:shots=2", time=2).row("vanilla").row("mine:cache=dual")
    assert listed("--decoders", "fast", fields=("decoder", "speedup")) == [("fast", 2)]
    assert listed("--decoders", "mine,fast:cache=dual") == [("fast:cache=dual", 20), ("mine:cache=dual", 20)]
    assert listed("--models", "m") == listed("--tasks", "t") == FIRST and len(listed("--tasks", "u")) == 2
    assert cli("report", folder, "--models", "m", "--tasks", "u")[0] == 2


def test_results_are_the_json_report(cli, folder):
    expected = pd.DataFrame(json.loads(cli("report", folder, "--format", "json")[1]))
    pd.testing.assert_frame_equal(results(str(folder)), expected)
    fast = Decoder("fast", block=FixedBlocks, commit=Threshold)
    narrowed = results([folder], decoders=["vanilla", fast], models="m", against=fast, max_loss=50)
    assert narrowed[["speedup", "finding"]].values.tolist()[0] == [0.5, "within"] and len(narrowed) == 2


@pytest.mark.parametrize(
    "wrong",
    [{"folder": None}, {"folder": []}, {"folder": "nowhere"}, {"models": 3}, {"max_loss": "1"}, {"against": "a,b"}],
)
def test_results_refuse_a_wrong_argument(folder, wrong):
    with pytest.raises(UsageError):
        results(**{"folder": folder} | wrong)

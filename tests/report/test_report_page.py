"""The HTML report, in a real browser."""

import json

import pytest
from chromium import chromium
from synthetic_runs import Run, verdicts

from harness._report.render import page

MARKUP = '</script><img src=x onerror="document.title=1"><!-- é \u2028 &amp; \ud83d'


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.fixture
def show(cli, tab, tmp_path):
    def open_report(folder):
        assert cli("report", folder, "--format", "html", "--out", tmp_path / "report.html")[0] == 0
        tab.open(tmp_path / "report.html")
        settle(tab)

    return open_report


def settle(tab):
    tab.wait_for("document.getElementById('count').textContent.includes('match')")


def choose(tab, name, value):
    select = f"document.getElementById('{name}')"
    tab.evaluate(f"{select}.value = {json.dumps(value)}; {select}.dispatchEvent(new Event('change'))")
    settle(tab)


def texts(tab, selector):
    return tab.evaluate(f"[...document.querySelectorAll('{selector}')].map((node) => node.textContent)")


def test_the_browser_filters_and_pages(tab, show, tmp_path):
    run = Run(tmp_path / "run").row("fast", verdicts(20, range(2, 9), error=[15]), forwards=9)
    run.row("vanilla", verdicts(20, [0, 8])).row("half", places=range(10), run="later")
    Run(run.folder, task="second").row("vanilla").row("fast", verdicts(20, no_answer=[19]))
    show(run.folder)
    assert texts(tab, "#count") == ["7 of 20 samples match. Showing 1 to 5."]
    assert texts(tab, "article summary b") == ["0", "2", "3", "4", "5"]
    assert texts(tab, ".side b")[:2] == ["vanilla", "fast"] and texts(tab, ".verdict")[:2] == ["wrong", "correct"]
    assert texts(tab, ".side pre")[:2] == ["An answer that is wrong", "An answer that is correct"]
    assert texts(tab, "mark")[:2] == ["wrong", "correct"] and texts(tab, ".side p")[1].startswith("9 forwards")
    assert texts(tab, "article details pre")[:2] == ["Question 0 of t", "0"]

    tab.evaluate("document.getElementById('next').click()")
    assert texts(tab, "article summary b") == ["6", "7"] and tab.evaluate("document.getElementById('next').disabled")
    choose(tab, "filter", "right")
    assert texts(tab, "article summary b") == ["0"]
    choose(tab, "filter", "left")
    choose(tab, "right", "half")
    assert texts(tab, "#count") == ["0 of 20 samples match."]  # A sample that is not decoded is not a wrong one.
    choose(tab, "group", "m: second (n=20)")
    assert texts(tab, "article summary b") == ["19"] and texts(tab, ".verdict") == ["correct", "no answer"]

    assert {"90.0", "error", "10/20"} <= set(texts(tab, "#results td"))
    assert {"gen_length", "torch"} <= set(texts(tab, "#settings dt"))
    assert tab.evaluate("document.querySelector('#frontier img').naturalWidth") > 0
    assert not tab.errors()
    assert [url for url in tab.requests() if not url.startswith(("data:", "blob:"))] == [
        (tmp_path / "report.html").as_uri()
    ]


def test_markup_in_answers_and_labels_stays_text(tab, show, tmp_path):
    name = "<b id=injected>$x^$"
    run = Run(tmp_path / "run", model=name, task=name).row("vanilla", env=name)
    run.row(name, "wrong", text=MARKUP, env=name, row={"notes": [name]})
    show(run.folder)
    assert texts(tab, ".side pre")[1] == MARKUP and name in texts(tab, "#results th")
    assert tab.evaluate("document.querySelectorAll('#injected, img').length") == 1  # The plot.
    assert not tab.errors()


def test_a_large_run_keeps_the_differing_samples_and_true_counts(tab, show, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "TEXT_BUDGET", 2900)
    run = Run(tmp_path / "run", 50).row("vanilla", text="a" * 500)
    run.row("fast", verdicts(50, range(40, 50)), text="b" * 500)
    show(run.folder)
    assert texts(tab, "article summary b") == ["40", "41", "42"]
    assert texts(tab, "#count")[0].startswith("10 of 50 samples match. To stay small, this file has the text of 3")


def test_a_run_with_no_records_still_has_a_page(cli, tmp_path):
    Run(tmp_path).row("mine", places=[], row={"status": "failed", "reason": "it raised"})
    code, out, _ = cli("report", tmp_path, "--format", "html")
    assert code == 0 and "Failed: it raised" in out and "<script" not in out

"""The run folder's logs, lock and manifest."""

import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

import harness
from harness._store.folder import Store, read_log, read_manifest

ENTRIES = st.lists(st.dictionaries(st.text(max_size=3), st.text() | st.integers(), max_size=3), min_size=1, max_size=5)


@given(entries=ENTRIES, share=st.floats(0, 1))
def test_a_log_cut_at_any_byte_keeps_its_whole_lines_and_takes_more(tmp_path_factory, entries, share):
    folder = tmp_path_factory.mktemp("run")
    with Store(folder) as store:
        for entry in entries:
            store.append("records", entry)
    path = folder / "records.jsonl"
    os.truncate(path, int(path.stat().st_size * share))
    whole = entries[: path.read_bytes().count(b"\n")]
    assert list(read_log(folder, "records")) == whole
    with Store(folder) as store:
        store.append("records", {"next": 1})
    assert list(read_log(folder, "records")) == [*whole, {"next": 1}]


def test_a_long_unfinished_line_is_dropped(tmp_path):
    (tmp_path / "records.jsonl").write_bytes(b'{"a":1}\n{"b":"' + b"x" * 200_000)
    with Store(tmp_path) as store:
        store.append("records", {"c": 3})
    assert list(read_log(tmp_path, "records")) == [{"a": 1}, {"c": 3}]


def test_a_second_writer_is_refused_but_another_shard_is_not(tmp_path):
    with Store(tmp_path, (1, 2)) as first, Store(tmp_path, (2, 2)) as second:
        with pytest.raises(harness.HarnessError, match="another run is writing"), Store(tmp_path, (1, 2)):
            pass
        first.append("records", {"n": 1})
        second.append("records", {"n": 2})
    assert list(read_log(tmp_path, "records")) == [{"n": 1}, {"n": 2}]


def test_a_damaged_line_is_named(tmp_path):
    (tmp_path / "records.jsonl").write_text('{"a":1}\n{"a\n{"a":2}\n')
    with pytest.raises(harness.UsageError, match=r"records\.jsonl, line 2 is damaged"):
        list(read_log(tmp_path, "records"))


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 99}', "newer than this harness"), ("[]", "not the manifest"), ("{", "damaged")]
)
def test_a_foreign_manifest_is_refused_and_left_alone(cli, tmp_path, text, message):
    (tmp_path / "manifest.json").write_text(text)
    with pytest.raises(harness.UsageError, match=message):
        read_manifest(tmp_path)
    assert cli("run", "--out", tmp_path)[0] == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]

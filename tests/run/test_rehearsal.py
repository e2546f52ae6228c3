"""The README's main command, on a Hub cache with the real models' metadata and the whole data sets.

benchmarks/rehearsal.py has the parts that take minutes.
"""

import re
import shutil
from types import SimpleNamespace

import pytest
from hub_cache import build_hub
from huggingface_hub import constants
from running import records

pytestmark = pytest.mark.slow

MAIN = "run", "--decoders", "all", "--models", "llada8b,dream7b"
ONE = "--tasks", "gsm8k", "--limit", 1, "--gen-length", 8


@pytest.fixture(scope="module")
def home(reference, tmp_path_factory):
    home = tmp_path_factory.mktemp("hub")
    return home, build_hub(reference, home)


@pytest.fixture
def flags(home, reference, tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(home[0] / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    return "--data-dir", reference / "data", "--out", tmp_path / "run"


def test_the_main_command_plans_every_problem_for_both_models(cli, flags):
    code, out, err = cli(*MAIN, *flags, "--dry-run")
    assert code == 0, err
    sizes = [int(count) for count in re.findall(r"at length 512: (\d+) samples", out)]
    assert len(sizes) == 8 and sum(sizes[:4]) == sum(sizes[4:]) == 2483
    assert out.count("1 of the 500 samples of mbpp, decoded all the same") == 2 and out.count("training: about") == 2


def test_a_missing_shard_of_the_second_model_or_a_full_disk_is_reported_before_any_decode(
    cli, flags, home, tmp_path, monkeypatch
):
    shard = max(home[1]["dream7b"].glob("*.safetensors"), key=lambda path: path.stat().st_size)
    shard.rename(tmp_path / "shard")
    try:
        code, _, err = cli(*MAIN, *ONE, *flags, "--decoders", "vanilla")
        assert code == 2 and "cannot get Dream-org/Dream-v0-Instruct-7B" in err
        monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100_000))
        code, _, err = cli(*MAIN, *ONE, *flags, "--decoders", "vanilla")
        assert code == 1 and "too little disk space: the weights" in err
    finally:
        (tmp_path / "shard").rename(shard)
    assert not records(tmp_path / "run")

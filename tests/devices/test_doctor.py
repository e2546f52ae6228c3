"""`harness doctor` passes where the kernels are right, and names the path that a broken one spoils."""

import re
import shutil
from types import SimpleNamespace

import pytest
import torch
from checkpoints import CHECKPOINTS, qwen
from second_device import NAME, second_device

from harness._doctor import examine, models, pace, routers
from harness._doctor.findings import Finding
from harness._doctor.paths import Paths
from harness._models import devices
from harness._plugins.registry import Registry

REGISTRY = Registry()


def statuses(out):
    return {title.strip(): status for status, title in re.findall(r"^(ok|warn|skip|FAIL) +(.{24}\S*)", out, re.M)}


def no_mask(operator, q, k, v, *_, **options):
    return operator(q, k, v, enable_gqa=options.get("enable_gqa", False))


def first_expert_only(operator, sorted_values, *args, **options):
    ends = operator(sorted_values, *args, **options)
    return ends.fill_(len(sorted_values)) if sorted_values.dim() == 1 else ends


def lost_write(operator, target, dim, index, source):
    return target if target.dim() == 4 else operator(target, dim, index, source)


def skewed_in_16_bits(operator, x, *args):
    return operator(x, *args).roll(1, -1) if x.dtype == torch.bfloat16 else operator(x, *args)


def missing(operator, *args, **options):
    raise RuntimeError("no kernel image is available for execution on the device")


@pytest.fixture
def only(monkeypatch):
    """Leaves out the checks of the machine that a test is not about."""

    def keep(*parts):
        if "paths" not in parts:
            monkeypatch.setattr(Paths, "findings", lambda *_: [])
        if "routers" not in parts:
            monkeypatch.setattr(routers, "check_training", lambda *_: Finding("skip", routers.TITLE, ""))
        if "pace" not in parts:
            monkeypatch.setattr(examine, "check_pace", lambda *_: [])
        if "sandbox" not in parts:
            monkeypatch.setattr(examine, "_sandbox", lambda *_: Finding("skip", "sandbox", ""))

    return keep


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    """Its models stay loaded between tests."""
    return Paths(REGISTRY, tmp_path_factory.mktemp("specimens"), NAME, "bfloat16")


def test_it_passes_here_and_leaves_nothing_behind(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HARNESS_CACHE", str(tmp_path))
    code, out, err = cli("doctor", "--device", "cpu", "--dtype", "float32")
    assert (code, err) == (0, "") and out.endswith("Ready.\n"), out
    expected = {"experts", "packed batch", "router training", "step with a cache", "wino: probe"}
    assert statuses(out).keys() >= expected | {f"cache={cache}" for cache in REGISTRY.caches}
    assert re.search("sandbox +(isolated|basic)", out) and not any(tmp_path.iterdir())


@pytest.mark.slow
def test_a_kernel_that_ignores_its_mask_fails_the_masked_paths_alone(cli, only):
    only("paths", "pace")
    with second_device() as device:
        device.faults["scaled_dot_product_attention"] = no_mask
        code, out, _ = cli("doctor", "--device", NAME, "--dtype", "float32")
    failed = {title for title, status in statuses(out).items() if status == "FAIL"}
    masked = {"block-causal mask", "experts in groups", "block cache", "long prompt", "packed batch with masks"}
    assert code == 1 and failed == masked | {"wino: probe"}, out
    assert "Not ready: 6 checks failed" in out and "sets the pace" in out


@pytest.mark.parametrize(
    ("operator", "fault", "kind", "message"),
    [
        ("scaled_dot_product_attention", no_mask, "block-causal mask", r"differ .* in float32 \(limit 0.0005\)"),
        ("searchsorted", first_expert_only, "experts", "in float32 .* and .* in bfloat16"),
        ("silu", skewed_in_16_bits, "grouped heads", r"by \S+ in bfloat16 (?s:.*)--dtype\s+float32"),
        ("rms_norm", missing, "full attention", "no kernel image"),
    ],
)
def test_a_broken_kernel_fails_its_path_and_says_what_to_do(paths, operator, fault, kind, message):
    with second_device() as device:
        assert paths.whole(kind).status == "ok"
        device.faults[operator] = fault
        finding = paths.whole(kind)
    assert (
        finding.status == "FAIL" and re.search(message, str(finding)) and "another version of torch" in finding.remedy
    )


def smallest(operator, x, count, *_):
    return operator(x, count, -1, False)


def first_token(operator, *args, **options):
    return operator(*args, **options).zero_()


@pytest.mark.parametrize(
    ("operator", "fault", "spec", "message"),
    [
        ("index_copy_", lost_write, "vanilla:cache=dkv", "logits differ"),
        ("topk", smallest, "vanilla", "margin of a prediction"),
        ("searchsorted", first_token, "vanilla:temperature=1", "chosen tokens"),
    ],
)
def test_a_replay_finds_what_one_whole_forward_does_not(paths, operator, fault, spec, message):
    with second_device() as device:
        device.faults[operator] = fault
        assert paths.whole("full attention").status == "ok"
        finding = paths.replay("replay", "full attention", [spec])
    assert finding.status == "FAIL" and message in finding.detail


def test_the_cpu_in_float32_is_not_compared_with_itself(tmp_path, monkeypatch):
    real = torch.nn.functional.silu
    monkeypatch.setattr(torch.nn.functional, "silu", lambda x, **_: real(x).mul(1.01))
    assert Paths(REGISTRY, tmp_path, "cpu", "float32").whole("full attention").status == "FAIL"


def test_a_wrong_gradient_fails_the_training(tmp_path):
    with second_device() as device:
        device.faults["threshold_backward"] = lambda operator, *args: -operator(*args)
        finding = routers.check_training(REGISTRY, ["learn2pd"], tmp_path, NAME)
    assert finding.status == "FAIL" and "learn2pd by" in finding.detail and "harness train --device" in finding.remedy


def test_the_slower_of_host_and_device_sets_the_pace():
    slow_host, slow_device = pace.judge("step", 0.012, 0.008, 0.011), pace.judge("step", 0.033, 0.03, 0.011)
    assert (slow_host.status, slow_device.status) == ("warn", "ok")
    assert "1.50 times its floor" in slow_host.detail and "the host sets" in slow_host.detail
    assert "the device sets" in slow_device.detail


def test_checks_run_in_true_float32_and_put_the_setting_back(cli, only, monkeypatch):
    only()
    seen = []
    monkeypatch.setattr(Paths, "findings", lambda *_: seen.append(torch.get_float32_matmul_precision()) or [])
    torch.set_float32_matmul_precision("high")
    try:
        assert cli("doctor", "--device", "cpu")[0] == 0
        assert (seen, torch.get_float32_matmul_precision()) == (["highest"], "high")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_gpu_that_cannot_be_used_fails_and_a_typo_is_a_usage_error(cli, only, monkeypatch):
    only()
    monkeypatch.setattr(devices, "cuda_count", lambda: 0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    for module in (devices, examine):
        monkeypatch.setattr(module, "unusable_gpu", lambda: "its driver is too old")
    for flags in ([], ["--device", "cuda"]):
        code, out, _ = cli("doctor", *flags)
        assert code == 1 and "its driver is too old" in out
    assert cli("doctor", "--device", "cpu")[0] == 0
    for flags in (["--device", "gpu"], ["--dtype", "int8"], ["--models", "lada8b"]):
        assert cli("doctor", *flags)[:2] == (2, "")


def test_a_models_logits_are_compared_with_its_own_code_where_that_loads(cli, only, tmp_path, monkeypatch):
    only()
    qwen(tmp_path / "twin", 2, "A2DQwen2LMHeadModel", mask_token_id=671)
    command = "doctor", "--device", "cpu", "--dtype", "float32", "--models", f"{tmp_path / 'twin'},{CHECKPOINTS}/llada"
    code, out, _ = cli(*command)
    found = statuses(out)
    assert code == 0 and (found["twin: logits"], found["llada: logits"], found["disk"]) == ("ok", "skip", "ok"), out
    monkeypatch.setattr("harness._engine.transformer.rms_norm", lambda x, weight, eps: x.clone())
    code, out, _ = cli(*command)
    assert code == 1 and statuses(out)["twin: logits"] == "FAIL" and "twin:backend=transformers" in out


def test_missing_weights_and_too_little_disk_or_memory_each_fail(cli, only, tmp_path, monkeypatch):
    only()
    repository, commit = tmp_path / "models--some--llada", "0" * 40
    snapshot = shutil.copytree(CHECKPOINTS / "llada", repository / "snapshots" / commit)
    next(snapshot.glob("*.safetensors")).unlink()
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10))
    monkeypatch.setattr(devices, "free_memory", lambda device: 10)
    code, out, _ = cli("doctor", "--device", "cpu", "--models", f"some/llada:revision={commit}")
    found = statuses(out)
    assert code == 1 and found["some/llada: access"] == found["disk"] == found["some/llada: memory"] == "FAIL", out
    assert all(advice in out for advice in ("source=FOLDER", "HF_HOME", "cuda:0+cuda:1"))


def test_the_output_holds_no_token_and_no_home_folder(cli, only, tmp_path, monkeypatch):
    only()
    secrets = "from-the-environment", "from-the-token-file", "hf_" + "x" * 34, "in-a-header", "in-a-proxy", "signed"
    monkeypatch.setenv("HF_TOKEN", secrets[0])
    monkeypatch.setenv("HOME", "/home/somebody")
    (tmp_path / "token").write_text(secrets[1] + "\n")
    monkeypatch.setattr("huggingface_hub.constants.HF_TOKEN_PATH", str(tmp_path / "token"))

    def refuse(spec):
        text = "401 {} {} {} 'Bearer {}' http://me:{}@proxy.invalid/file?Signature={} /home/somebody/.cache"
        raise OSError(text.format(*secrets))

    monkeypatch.setattr(models, "ModelDescription", refuse)
    code, out, err = cli("doctor", "--device", "cpu", "--models", "tiny")
    assert code == 1 and "401" in out and "~/.cache" in out
    assert not any(secret in out + err for secret in (*secrets, "somebody"))

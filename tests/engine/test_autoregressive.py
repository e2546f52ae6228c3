"""Causal language models and DiffusionGemma as reference rows."""

import json

import pytest
import torch
from checkpoints import diffusion_gemma, edit_json, qwen
from decoding import QUESTION, job

import harness
from harness._store.folder import read_log, read_manifest


def plain(network, info, prompt, length):
    ids = torch.tensor([info.encode(prompt)])
    out = network.generate(ids, max_new_tokens=length, do_sample=False, eos_token_id=list(info.stop_ids))
    return out[0, ids.shape[1] :].tolist()


def test_the_row_holds_the_tokens_of_plain_greedy_generate(cli, tmp_path):
    network, out = qwen(tmp_path / "causal", 3, head_dim=8), tmp_path / "run"
    edit_json(tmp_path / "causal/generation_config.json", do_sample=True, temperature=5.0, repetition_penalty=3.0)
    flags = ["--tasks", "tiny-math", "--limit", 2, "--gen-length", 12, "--dtype", "float32", "--device", "cpu"]
    code, _, err = cli("run", "--models", f"tiny,{tmp_path / 'causal'}", "--decoders", "vanilla", "--out", out, *flags)
    assert code == 0 and "is autoregressive" in err
    rows = json.loads(cli("report", out, "--format", "json")[1])
    assert [(row["model"], row["decoder"]) for row in rows] == [("tiny", "vanilla"), ("causal", "autoregressive")]
    assert rows[1]["tps"] > 0 and rows[1]["speedup"] is None
    info = harness.load_model(tmp_path / "causal").info
    prompts = {sample["id"]: sample["prompt"] for sample in read_log(out, "samples")}
    [key] = [row["key"] for row in read_manifest(out)["rows"] if row["decoder"] == "autoregressive"]
    records = [record for record in read_log(out, "records") if record["row"] == key]
    assert len(records) == 2
    for record in records:
        expected = plain(network, info, prompts[record["id"]], 12)
        assert record["tokens"][: record["forwards"]] == expected


def test_a_diffusion_decoder_on_a_causal_model_is_explained(tmp_path):
    qwen(tmp_path, 2)
    model = harness.load_model(tmp_path)
    assert harness.generate(model, QUESTION, gen_length=3).forwards == 3
    with pytest.raises(harness.Unsuitable, match="takes only the decoder 'autoregressive'"):
        harness.generate(model, QUESTION, "fast-dllm")


def test_a_rotary_causal_model_decodes_past_its_context(tmp_path):
    network = qwen(tmp_path, 2, max_position_embeddings=8)
    model = harness.load_model(tmp_path, device="cpu", dtype="float32")
    assert harness.generate(model, QUESTION, gen_length=3).tokens == plain(network, model.info, QUESTION, 3)


@pytest.mark.slow
def test_diffusion_gemmas_row_has_the_tokens_and_forwards_of_plain_generate(cli, tmp_path):
    folder, out = tmp_path / "gemma", tmp_path / "run"
    network = diffusion_gemma(folder)
    flags = ["--tasks", "tiny-math", "--limit", 2, "--gen-length", 12, "--dtype", "float32", "--device", "cpu"]
    code, table, err = cli("run", "--models", folder, "--decoders", "paper", "--out", out, *flags)
    assert code == 0 and "has no mask token" in table, err
    [row] = json.loads(cli("report", out, "--format", "json")[1])
    assert (row["decoder"], row["speedup"]) == ("generate", None)
    model = harness.load_model(folder, device="cpu", dtype="float32")
    prompts = {sample["id"]: sample["prompt"] for sample in read_log(out, "samples")}
    records = list(read_log(out, "records"))
    assert len(records) == 2
    for record in records:
        order = job(model, "generate", prompts[record["id"]], 12)
        torch.manual_seed(order.seed % 2**63)
        expected = network.generate(torch.tensor([order.prompt]), max_new_tokens=12)
        new = expected.sequences[0, len(order.prompt) :].tolist()
        assert record["tokens"] == new[:12]
        assert record["forwards"] == round(len(new) / expected.tokens_per_forward.item()) > 2
    before = torch.get_rng_state()
    first, other = (harness.generate(model, QUESTION, gen_length=8, seed=seed).tokens for seed in (0, 1))
    assert first != other and torch.equal(before, torch.get_rng_state())

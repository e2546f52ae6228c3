"""A causal language model as a reference row."""

import json

import pytest
import torch
from checkpoints import edit_json, qwen
from decoding import QUESTION

import harness
from harness._store.folder import read_log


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
    for record in list(read_log(out, "records"))[2:]:
        expected = plain(network, info, prompts[record["id"]], 12)
        assert record["tokens"][: record["forwards"]] == expected


def test_a_diffusion_decoder_on_a_causal_model_is_explained(tmp_path):
    qwen(tmp_path, 2)
    model = harness.load_model(tmp_path)
    assert harness.generate(model, QUESTION, gen_length=3).forwards == 3
    with pytest.raises(harness.Unsuitable, match="takes only the decoder 'autoregressive'"):
        harness.generate(model, QUESTION, "fast-dllm")

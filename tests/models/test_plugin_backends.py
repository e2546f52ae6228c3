"""A model that a plugin brings as a `Backend`."""

import json
import shutil

import pytest
import torch
from checkpoints import TINY
from decoding import QUESTION

import harness
from harness._store.folder import read_log

PLUGIN = """
from pathlib import Path

import torch

import harness


class Mixer(harness.Backend):
    mask_id, stop_ids = 671, (669,)

    def load(self, device, dtype):
        self.table = torch.load(self.folder / "weights/table.pt").to(device, dtype)
        self.dropout = torch.nn.Dropout(0.5)

    def logits(self, ids):
        return self.block_causal_logits(ids, torch.ones(ids.shape[1], ids.shape[1]))

    def block_causal_logits(self, ids, visible):
        x = self.table[ids] + torch.arange(ids.shape[1])[:, None].sin()
        return self.dropout(x + visible.float() @ x / visible.sum(1, keepdim=True)) @ self.table.T


@harness.hookimpl
def register_models():
    folder = str(Path(__file__).with_name("files"))
    return [harness.ModelSpec("mixer", folder, backend=Mixer, gen_length=8, dtype="float32", tasks=["tiny-math"])]
"""


@pytest.fixture
def plugin(tmp_path):
    """Its folder has a tokenizer, and neither a config.json nor safetensors."""
    (tmp_path / "files/weights").mkdir(parents=True)
    for name in ("tokenizer.json", "tokenizer_config.json"):
        shutil.copy(TINY / name, tmp_path / "files")
    torch.save(torch.randn(672, 4, generator=torch.Generator().manual_seed(0)), tmp_path / "files/weights/table.pt")
    path = tmp_path / "mixer.py"
    path.write_text(PLUGIN)
    return path


def edit(plugin, old, new):
    assert old in plugin.read_text()
    plugin.write_text(plugin.read_text().replace(old, new))


def load(plugin, options=""):
    return harness.load_model(f"mixer{options}", device="cpu", plugins=[plugin])


def run(cli, plugin, out, *flags):
    code, table, err = cli(
        "run", "--models", "mixer", "--plugin", plugin, "--limit", 3, "--device", "cpu", "--out", out, *flags
    )
    assert code == 0, err
    return table + err, sorted((record["row"], record["id"], record["tokens"]) for record in read_log(out, "records"))


def test_a_backend_runs_in_batches_and_what_needs_more_is_explained(cli, plugin, tmp_path):
    text, alone = run(cli, plugin, tmp_path / "a", "--decoders", "vanilla,fast-dllm:cache=dual,eb-lbs")
    rows = {row["decoder"]: row["status"] for row in json.loads(cli("report", tmp_path / "a", "--format", "json")[1])}
    assert rows["fast-dllm:cache=dual"] == rows["eb-lbs"] == "skipped" and "Mixer" in text and "embedding" in text
    assert len(alone) == 3 and run(cli, plugin, tmp_path / "b", "--decoders", "vanilla", "--batch-size", 3)[1] == alone


@pytest.mark.slow
def test_ray_workers_load_a_backend_from_a_plugin_file(cli, plugin, tmp_path):
    pytest.importorskip("ray")
    _, expected = run(cli, plugin, tmp_path / "a", "--decoders", "vanilla")
    assert run(cli, plugin, tmp_path / "b", "--decoders", "vanilla", "--workers", 2)[1] == expected


def test_its_source_files_and_options_key_its_records_and_litter_does_not(plugin):
    prints = [load(plugin).info.fingerprint]
    (plugin.parent / "files/train.log").write_text("step 1")
    assert load(plugin).info.fingerprint == prints[0]
    prints.append(load(plugin, ":shift=true").info.fingerprint)
    edit(plugin, ".sin()", ".cos()")
    prints.append(load(plugin).info.fingerprint)
    torch.save(torch.ones(672, 4), plugin.parent / "files/weights/table.pt")
    assert len({*prints, load(plugin).info.fingerprint}) == 4


def test_the_stated_shift_and_attention_block_are_applied(plugin):
    ids = list(range(10, 18))
    plain = load(plugin).logits(ids)
    edit(plugin, "    mask_id,", "    shift = True\n    mask_id,")
    assert torch.equal(load(plugin).logits(ids)[1:], plain[:-1])
    edit(plugin, "shift = True", "block_size = 4")
    model = load(plugin)
    assert torch.allclose(model.logits(ids)[:4], model.logits(ids[:4]), atol=1e-5)
    assert not torch.allclose(model.logits(ids)[:4], plain[:4], atol=1e-2)
    assert len(harness.generate(model, QUESTION, "fast-dllm").tokens) == 8


def test_the_embedding_table_is_optional(plugin):
    info = load(plugin).info
    with pytest.raises(harness.Unsuitable, match="no embedding table"):
        info.embedding()
    method = '    def embedding(self):\n        return torch.load(self.folder / "weights/table.pt")\n\n'
    edit(plugin, "    def load(", f"{method}    def load(")
    offered = load(plugin).info
    assert (info.width, offered.width, offered.embedding().shape) == (0, 4, (672, 4))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("@ self.table.T", "", r"gave \[1, 16, 4\], where .*\[1, 16, 672\]"),
        ("def logits", "def forward", "has no method logits"),
        ("weights/table.pt", "other.pt", "the backend Mixer cannot load it: FileNotFoundError"),
        ("671, (669,)", "672, ()", "672 is not in the vocabulary"),
        ("backend=Mixer", "backend='mixer'", "unknown backend of mixer"),
    ],
)
def test_a_faulty_backend_is_named_before_any_decode(plugin, old, new, message):
    edit(plugin, old, new)
    with pytest.raises(harness.HarnessError, match=message):
        load(plugin)

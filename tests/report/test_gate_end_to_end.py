"""The gate on real decodes of `tiny`, as an author who edits a decoder meets it."""

import pytest

PLUGIN = """
import numpy as np

import harness


class Even(harness.CommitPolicy):
    def commit(self, canvas, prediction):
        masks = len(prediction.positions)
        quota = -(-masks // ({steps} - canvas.block_step))
        return np.isin(np.arange(masks), np.argsort(-prediction.confidence)[:quota])


@harness.hookimpl
def register_decoders():
    return [harness.Decoder("even", block=harness.FixedBlocks, commit=Even)]
"""


@pytest.mark.slow
def test_a_repeat_passes_and_a_careless_or_costlier_edit_fails(cli, tmp_path):
    plugin, folder = tmp_path / "even.py", tmp_path / "run"

    def check(steps, *flags):
        plugin.write_text(PLUGIN.format(steps=steps))
        rows = "--plugin", plugin, "--decoders", "even:block_length=64", "--tasks", "tiny-math", "--limit", 24
        code, _, err = cli("run", *rows, "--device", "cpu", "--batch-size", 8, "--fresh", "--out", folder)
        assert code == 0, err
        code, out, err = cli("check", folder, "--baseline", tmp_path / "baseline.json", *flags)
        return code, " ".join((out + err).split())

    assert check(30, "--update")[0] == 0
    assert check(30)[0] == 0
    code, out = check(1)
    assert code == 1 and "accuracy fell" in out and "forwards rose" not in out
    code, out = check(36)
    assert code == 1 and "forwards rose from 30.0 to 36.0" in out and "accuracy fell" not in out

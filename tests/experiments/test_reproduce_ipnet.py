"""HSI-IPNet's tables, on generated cubes."""

from unittest import mock

import numpy as np
import pytest
from PIL import Image

import hsijax
from experiments.reproduce import ipnet
from experiments.reproduce.__main__ import main, parse
from hsijax.inference import weights
from hsijax.methods.ipnet import evaluation, training
from tests.methods.fields import cube, fields

TINY = "steps=1 model.width=2 model.blocks=0 data.crop=16 loss.adversarial=0 loss.gradient=0"


@pytest.fixture
def flags(tmp_path):
    for seed in range(2):
        hsijax.write(tmp_path / f"data/cubes/{seed}.tif", cube(fields(seed=seed)))
    return [f"--data={tmp_path}/data", f"--workdir={tmp_path}/run"]


def test_table_4_trains_and_prints_each_mask_beside_the_paper(flags, capsys, monkeypatch):
    monkeypatch.setattr(evaluation, "figures", mock.Mock())
    keys = [f"--config.{key}" for key in (*TINY.split(), "model.attention=stage1")]
    assert main(["ipnet", "IV", "--preset=paper_cpu", *flags, *keys]) == 0
    printed = capsys.readouterr().out
    assert "| PSNR, stripe | PSNR, stripes.png | PSNR, clouds.png |" in printed
    assert "| mean spectrum | measured here |" in printed and "| the paper | 33.49 |" in printed
    assert "not Feicheng's" in printed and "Places2's stage is skipped" in printed


def test_each_stage_starts_from_the_last_and_attention_comes_last(flags, tmp_path, monkeypatch):
    (photographs := tmp_path / "data/photographs").mkdir()
    Image.fromarray(np.zeros((32, 32, 3), np.uint8)).save(photographs / "a.png")
    stages = []

    def train(config, folder, scene):
        stages.append((config, str(folder)))
        return weights.Weights("ipnet", {}, {}, {})

    monkeypatch.setattr(training, "train", train)
    _, run = parse(["ipnet", "5", *flags, "--config.data.bands=1-5"])
    ipnet.staged(run, ipnet.protocol(run), {"discriminator.local": False, "model.squeeze": "max"})
    configs, folders = zip(*stages, strict=True)
    assert [config.warm_start for config in configs] == ["", *folders[:2]]
    assert [config.model.attention for config in configs] == ["", "", "stage1,stage2,stage3"]
    assert [config.discriminator.local for config in configs] == [True, False, False]
    assert [config.data.bands for config in configs] == ["", "1-5", "1-5"]
    assert configs[0].data.train == str(photographs)


@pytest.mark.parametrize("table", ["3", "4", "9"])
def test_missing_cubes_are_named(table, tmp_path, capsys):
    assert main(["ipnet", table, f"--data={tmp_path}", f"--workdir={tmp_path}/run"]) == 2
    assert "Obtain the Feicheng cubes" in capsys.readouterr().err


def test_interpolation_along_rows_restores_a_ramp():
    ramp = np.arange(24.0).reshape(2, 6, 2)
    np.testing.assert_allclose(ipnet.along_rows(np.where(ramp // 4 % 3 == 1, np.nan, ramp)), ramp)

import re

import flax.linen as nn
import numpy as np
import pytest
import scipy.io
from PIL import Image
from scipy import ndimage

import hsijax
from experiments.reproduce import ubf_data
from experiments.reproduce.__main__ import main
from hsijax.inference import weights
from hsijax.methods.ubf import downstream

QUICK = "--preset=smoke", "--config.steps=1", "--config.unmixing.steps=1"


def texture(seed, shape):
    return 1000 + 900 * ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1)


def rows(text, source="measured here"):
    found = ([cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines())
    return {cells[0]: cells[2:] for cells in found if cells[1:2] == [source]}


def test_tables_1_and_2_take_chikusei_and_aid_as_they_are_distributed(tmp_path, capsys):
    data, scene = tmp_path / "data", texture(0, (64, 24, 128))
    scene[:2] = 0
    (data / "AID/Farmland").mkdir(parents=True)
    scipy.io.savemat(data / ubf_data.CHIKUSEI, {"chikusei": scene})
    for number, side in enumerate((32, 300)):
        values = np.random.default_rng(number).integers(256, size=(side, side, 3), dtype=np.uint8)
        Image.fromarray(values).save(data / f"AID/Farmland/{number}.jpg")
    flags = f"--data={data}", f"--workdir={tmp_path}", "--config.evaluation.samples=16"
    small = "--config.generator=vdvae", "--config.data.crop=16"
    assert main(["ubf", "1", *flags, *QUICK, *small]) == 0
    first = capsys.readouterr().out
    assert rows(first, "the paper")["UBF+DDPM"][0] == "8.23" and "The preset is smoke" in first
    assert "not AID" not in first and "two patches" not in first
    parts = [hsijax.read(tmp_path / f"data/cubes/{name}.tif").data for name in ("train", "test")]
    visible = np.where(scene > 0, scene, np.nan)[..., 7:66]
    np.testing.assert_allclose(np.concatenate(parts), visible / np.nanmax(visible), rtol=1e-5)
    assert len(parts[1]) == 16
    assert Image.open(tmp_path / "data/photographs/test/Farmland/1.png").size == (256, 256)

    trained = weights.load(tmp_path / "vdvae")
    trained.config["data.bands"] = "8-66"  # as if it had read the whole scene
    weights.save(given := tmp_path / "given.npz", trained)
    assert main(["ubf", "2", *flags, f"--weights={given}"]) == 0
    one, two = rows(first), rows(capsys.readouterr().out)
    assert two["Abundance(5)"][4:7] == one["UBF+VDVAE"][:3]
    assert float(two["linear regression"][1]) > 10
    assert one["white noise"][:3] == two["white noise"][4:7]

    trained.arrays["unmixing"]["scale"] = np.float32(4000)
    weights.save(given, trained)
    assert main(["ubf", "2", *flags, f"--weights={given}"]) == 2
    assert "values up to 4000" in capsys.readouterr().err


class Linear(nn.Module):
    classes: int
    width: int

    @nn.compact
    def __call__(self, maps, training):
        strongest = maps[..., -1:].mean(axis=(1, 2))  # The classes differ along it.
        return nn.Dense(self.classes, False, kernel_init=nn.initializers.zeros)(strongest)


def test_table_3_takes_class_folders(tmp_path, monkeypatch, capsys):
    for label, name in enumerate(("farmland", "water", "idle region")):
        for number in range(3 + 4 * label):
            values = texture(10 * label + number, (20, 20, 8)) + 900 * label * np.arange(8)
            hsijax.write(tmp_path / f"data/HSRS-SC/{name}/{number}.tif", hsijax.Cube(values))
    monkeypatch.setattr(downstream, "NETWORKS", dict.fromkeys(["linear"], Linear))
    flags = f"--data={tmp_path}/data", f"--workdir={tmp_path}/run", "--config.generator=vdvae"
    assert main(["ubf", "3", *flags, *QUICK]) == 0
    text = capsys.readouterr().out
    assert [int(row[0]) for row in rows(text).values()] == [7, 36, 36, 73, 7]
    assert {row[1] for row in rows(text).values()} == {"100.00"}
    assert "7 cubes of 16 x 16 pixels train, and 3 test, in the classes farmland, water." in text


@pytest.mark.parametrize(("table", "obtain"), [(1, "Chikusei.*AID"), (3, "HSRS-SC")])
def test_missing_data_says_what_to_obtain(table, obtain, tmp_path, capsys):
    assert main(["ubf", str(table), f"--data={tmp_path}", f"--workdir={tmp_path}/run"]) == 2
    assert re.search(f"Obtain .*{obtain}", capsys.readouterr().err)

import shutil

import numpy as np
import pytest
from scipy.io import savemat

import hsijax
from experiments.reproduce import inss
from experiments.reproduce.__main__ import main
from hsijax import config as configs
from hsijax.methods.inss import training
from hsijax.models import patch_classifiers


def counts(abundances, bands):
    """Mixtures of a rising, a falling and an arched spectrum."""
    ramp = np.linspace(0, 1, bands)
    return abundances @ (500 + 2000 * np.array([ramp, 1 - ramp, np.sin(3 * ramp)]))


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """The layout of the authors' patches, which have no wavelengths, and of Salinas."""
    root, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    for split in ("train", "test_mini"):
        cube = hsijax.Cube(counts(rng.dirichlet(np.ones(3), (16, 16)), 224))
        hsijax.write(root / "mini_aviris" / split / "1.tif", cube)
    labels = np.indices((16, 16))[1] // 6
    cube = counts(np.eye(3)[labels], 204) + rng.normal(0, 20, (16, 16, 204))
    savemat(root / "Salinas_corrected.mat", {"salinas_corrected": cube})
    savemat(root / "Salinas_gt.mat", {"salinas_gt": np.uint8(5 * labels)})
    return root


def rows(text, source="measured here"):
    cells = [line.strip("| ").split(" | ") for line in text.splitlines() if f"| {source} |" in line]
    return {name: figures for name, _, *figures in cells}


def test_table_1_trains_and_table_3_takes_its_weights(data, tmp_path, capsys, monkeypatch):
    flags = f"--data={data}", f"--workdir={tmp_path}"
    assert main(["inss", "I", "--preset=smoke", "--config.model.order=1", *flags]) == 0
    text = capsys.readouterr().out
    assert rows(text, "the paper")["INSS"][4] == "52.36" and "1 cubes of 196 bands" in text
    errors = {name: float(figures[0]) for name, figures in rows(text).items()}
    assert errors["linear regression"] < 1 < errors["INSS"] < 1000

    monkeypatch.setattr(inss, "_TABLE_3", {"3D-FCN": (patch_classifiers.Lee, [0] * 6)})
    monkeypatch.setattr(inss, "_ON_A_STAND_IN", (10, 16))
    assert main(["inss", "III", f"--weights={tmp_path}/model", *flags]) == 0
    found = rows(capsys.readouterr().out)
    assert found["linear"] == ["100.00"] * 6 and len(found["3D-FCN"]) == 6


@pytest.mark.parametrize(("preset", "count"), [("paper", 12), ("smoke", 11)])
def test_table_2_trains_each_variant_that_differs(preset, count, data, tmp_path, monkeypatch):
    seen = []

    def train(config, *_):
        training._check(config)
        seen.append(str(configs.flatten(config)))

    monkeypatch.setattr(training, "train", train)
    monkeypatch.setattr(inss, "_scores", lambda *_: {"hsijax": [0.0] * 6})
    flags = f"--data={data}", f"--workdir={tmp_path}", "--config.library=embedded"
    assert main(["inss", "2", f"--preset={preset}", *flags]) == 0
    assert len(seen) == len(set(seen)) == count


@pytest.mark.parametrize(
    ("table", "folder", "wanted"),
    [
        ("1", "mini_aviris/train", "AVIRIS patches"),
        ("2", ".", "USGS"),
        ("3", "mini_aviris", "Salinas_gt"),
    ],
)
def test_missing_data_is_named(table, folder, wanted, data, capsys):
    assert main(["inss", table, f"--data={data / folder}"]) == 2
    assert wanted in capsys.readouterr().err


def test_weights_that_make_the_water_bands_are_not_scored_on_them(data, tmp_path, capsys):
    cube = hsijax.read(data / "mini_aviris/train/1.tif")
    cube.data[..., 103:114] = np.random.default_rng(0).uniform(0, 9000, (16, 16, 11))
    for split in ("train", "test"):
        hsijax.write(tmp_path / "noisy" / split / "1.tif", cube)
    keys = "--config.model.order=1", "--config.data.water_bands=true", "--config.steps=1"
    flags = f"--data={tmp_path}/noisy", f"--workdir={tmp_path}/run", "--preset=smoke"
    assert main(["inss", "1", *flags, *keys]) == 0
    text = capsys.readouterr().out
    assert float(rows(text)["linear regression"][0]) < 1 and "1 cubes of 196 bands" in text


def test_damaged_labels_are_refused(data, tmp_path, capsys):
    shutil.copy(data / "Salinas_corrected.mat", tmp_path)
    (tmp_path / "Salinas_gt.mat").write_bytes(b"not MATLAB's" * 20)
    assert main(["inss", "3", f"--data={tmp_path}"]) == 2
    assert "Salinas_gt.mat" in capsys.readouterr().err

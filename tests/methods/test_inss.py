import dataclasses
import json
import logging
import shutil

import numpy as np
import pytest
from PIL import Image

import hsijax
from hsijax import config as configs
from hsijax import io
from hsijax.data.crops import sample_pixels
from hsijax.errors import UserError
from hsijax.inference import weights
from hsijax.methods.inss import (
    baselines,
    colours,
    cubes,
    library,
    prediction,
    protocol,
    scoring,
    training,
)
from hsijax.sensors import aviris
from tests.scenes import PLACE

WAVELENGTHS = np.linspace(420, 1000, 24)
RGB = [11, 5, 1]
ALL = {"predict.abundances": "materials"}


def radiance(seed=0, shape=(20, 28)):
    """Counts of three materials under a sloping sun."""
    spectra = np.array([[0.1, 0.15, 0.05, 0.5], [0.1, 0.2, 0.3, 0.35], [0.08, 0.06, 0.03, 0.01]])
    spectra = [np.interp(WAVELENGTHS, (440, 550, 680, 800), each) for each in spectra]
    abundances = np.random.default_rng(seed).dirichlet(np.ones(3), shape)
    counts = abundances @ spectra * np.linspace(9000, 4000, len(WAVELENGTHS))
    return hsijax.Cube(counts, wavelengths=WAVELENGTHS, **PLACE)


def picture(shape=(20, 28)):
    return hsijax.Cube(radiance(3, shape).data[..., RGB], **PLACE)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("cubes")
    for seed, name in enumerate(("train/a", "train/b", "eval/c")):
        hsijax.write(root / f"{name}.tif", radiance(seed))
    return root


@pytest.fixture(scope="module")
def settings(folder):
    """Every loss and both discriminators."""
    terms = {"loss.pixel": 1.0, "loss.cosine": 1.0, "loss.hsv": 0.1, "loss.adversarial": 0.01}
    splits = {"train": "train", "validation": "eval", "eval": "eval"}
    return terms | {f"data.{key}": str(folder / name) for key, name in splits.items()}


@pytest.fixture(scope="module")
def run(command, settings, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("run")
    flags = (f"--config.{key}={value}" for key, value in settings.items())
    assert command("--config=inss:smoke", f"--workdir={workdir}", *flags) == 0
    return workdir


@pytest.mark.parametrize("own", [False, True])
def test_scoring_a_run_takes_its_data_unless_a_file_names_other(
    own, run, command, tmp_path, capsys
):
    hsijax.write(tmp_path / "other/z.tif", radiance(9))
    keys = {"data.eval": str(tmp_path / "other")} if own else {}
    (tmp_path / "mine.py").write_text(
        f"from hsijax import config\nget_config = lambda _: config.load('inss:smoke', {keys!r})"
    )
    shutil.copy(run / "weights.npz", tmp_path)
    assert command(f"--config={tmp_path}/mine.py", "--mode=eval", f"--workdir={tmp_path}") == 0
    printed = capsys.readouterr()
    assert ("As in the run: " in printed.err) != own and printed.out.isascii()
    assert ("z.tif" in (tmp_path / "metrics.json").read_text()) == own


def test_a_run_leaves_a_cube_in_the_training_units_and_a_report(run):
    scores = json.loads((run / "metrics.json").read_text())
    assert set(scores["baselines"]) == {baselines.LINEAR, baselines.NEIGHBOURS}
    assert scores["mrae"] < 0.5
    page = (run / "report.html").read_text()
    assert "Illumination of c.tif" in page and "Abundances of c.tif" in page
    np.testing.assert_allclose(hsijax.read(run / "cube.tif").wavelengths, WAVELENGTHS, atol=0.01)


def test_the_validation_folder_is_scored_at_each_checkpoint(run):
    steps, values = weights.load(run).history["validation psnr"]
    assert steps == [5, 10]
    assert values[-1] == pytest.approx(json.loads((run / "metrics.json").read_text())["psnr"])


def test_the_papers_protocol_scores_each_patch_alone_and_on_all_bands(run, monkeypatch):
    monkeypatch.setattr(protocol, "PATCH", 9)
    trained, truth = weights.load(run), radiance(2, (9, 20))
    found = protocol.scores(trained, [truth.as_scene()])["hsijax"]

    patches = np.float64([truth.data[:, :9], truth.data[:, 9:18]])
    made = np.float64([protocol.predict_alone(trained, np.float32(p[..., RGB])) for p in patches])
    decibels = 10 * np.log10(65535**2 / np.mean((made - patches) ** 2, axis=(1, 2)))
    lengths = np.linalg.norm(made, axis=-1) * np.linalg.norm(patches, axis=-1)
    assert found["mpsnr"] == pytest.approx(decibels.mean())
    assert found["psnr"] == pytest.approx(np.delete(decibels, RGB, axis=1).mean())
    assert found["radians"] == pytest.approx(np.arccos((made * patches).sum(-1) / lengths).mean())
    assert found["mrae"] < 0.5


@pytest.mark.parametrize(
    ("keys", "centres", "kept"),
    [
        ({}, aviris.ALL_WAVELENGTHS, np.delete(np.arange(224), np.r_[103:114, 151:168])),
        ({"edition": 1}, aviris.ALL_WAVELENGTHS, np.arange(224)),
        ({"data.bands": "1-50"}, aviris.ALL_WAVELENGTHS, np.arange(50)),
        ({}, np.linspace(400, 1000, 224), np.arange(224)),
        ({}, aviris.WAVELENGTHS, np.arange(172)),
    ],
)
def test_the_paper_preset_drops_the_water_bands_of_aviris_alone(keys, centres, kept, tmp_path):
    values = np.broadcast_to(np.arange(len(centres)), (2, 2, len(centres)))
    hsijax.write(tmp_path / "a.tif", hsijax.Cube(values, wavelengths=centres))
    config = configs.load("inss:paper", keys)
    [scene] = cubes.load(config, str(tmp_path)).scenes
    np.testing.assert_array_equal(scene.load().data[0, 0], kept)

    facts = {"wavelengths_nm": centres[kept]}
    trained = weights.Weights("inss", configs.flatten(config), {}, facts)
    [scored] = scoring.scored_cubes(configs.load("inss", {"data.eval": tmp_path}), trained).scenes
    np.testing.assert_array_equal(scored.load().data[0, 0], kept)


def test_without_data_the_embedded_scene_is_split_in_two():
    config = configs.load("inss:smoke")
    west, east = (cubes.load(config, "", held_out=held_out) for held_out in (False, True))
    assert west.scenes[0].shape[1] + east.scenes[0].shape[1] == 145
    assert "embedded" in west.description


def test_the_command_writes_the_cube_with_its_causes(run, command, tmp_path, capsys):
    hsijax.write(tmp_path / "rgb.tif", picture())
    extras = ("abundances=materials", "illumination=true", "endmembers=true")
    flags = f"--weights={run}", f"--input={tmp_path}/rgb.tif", f"--output={tmp_path}/cube.tif"
    assert command("--config=inss", *flags, *(f"--config.predict.{e}" for e in extras)) == 0
    assert "in the training units" in capsys.readouterr().err

    cube, maps = (hsijax.read(tmp_path / name) for name in ("cube.tif", "cube.abundances.tif"))
    light, spectra = (
        np.loadtxt(tmp_path / f"cube.{name}.csv", delimiter=",", skiprows=1)[:, 1:].T
        for name in ("illumination", "endmembers")
    )
    assert cube.transform == PLACE["transform"] and "vegetation 1" in maps.band_names
    assert maps.data.min() >= 0
    np.testing.assert_allclose(maps.data.sum(axis=-1), 1, atol=1e-5)
    np.testing.assert_allclose(cube.data, light * (maps.data @ spectra), rtol=0.11)


def test_classes_are_sums_of_materials(run):
    materials, classes = (
        hsijax.load(run, {"predict.abundances": kind}).predict_all(picture())["abundances"]
        for kind in ("materials", "classes")
    )
    soils = [name.startswith("soil") for name in materials.band_names]
    summed = classes.data[..., classes.band_names.index("soil")]
    np.testing.assert_allclose(summed, materials.data[..., soils].sum(axis=-1), atol=1e-6)


def test_tiles_leave_no_trace_and_gaps_stay_gaps(run, monkeypatch):
    image, model = picture((19, 27)), hsijax.load(run, ALL)
    image.data[4, 7, 1] = np.nan
    whole = model.predict(image).data
    monkeypatch.setattr(prediction, "TILE", 8)
    np.testing.assert_allclose(model.predict(image).data, whole, rtol=1e-3)
    assert np.argwhere(np.isnan(whole).any(axis=-1)).tolist() == [[4, 7]]


def test_bands_are_ordered_by_their_wavelengths(run):
    model, image = hsijax.load(run, ALL), picture()
    bgr = hsijax.Cube(image.data[..., ::-1], wavelengths=(460, 550, 660))
    np.testing.assert_array_equal(model.predict(bgr).data, model.predict(image).data)


@pytest.mark.parametrize(
    ("name", "option", "matched"),
    [
        ("a.png", "auto", True),
        ("a.jpg", "auto", True),
        ("a.tif", "auto", True),
        ("a.png", "training", False),
        ("a.npy", "auto", False),
        ("a.npy", "photograph", True),
    ],
)
def test_photographs_are_matched_to_the_training_colours(name, option, matched, tmp_path, caplog):
    values, path = np.random.default_rng(0).integers(0, 256, (40, 40, 3), np.uint8), tmp_path / name
    np.save(path, values) if path.suffix == ".npy" else Image.fromarray(values).save(path)
    target = np.linspace((1000, 2000, 3000), (2000, 3000, 4000), len(colours.LEVELS))
    config = configs.load("inss", {"predict.colours": option})
    with io.open_scene(path, io.ReadOptions()) as scene, caplog.at_level(logging.INFO):
        sample = sample_pixels(scene, 10_000)
        result = colours.to_training_units(config, scene, sample, target)(sample)
    assert ("taken as a photograph" in caplog.text) == matched
    assert ("If its units differ" in caplog.text) != matched
    expected = (1500, 2500, 3500) if matched else np.median(sample, axis=0)
    np.testing.assert_allclose(np.median(result, axis=0), expected, rtol=0.01)


@pytest.mark.parametrize(
    ("image", "overrides", "message"),
    [
        (radiance(), {}, "24 bands, and INSS takes three"),
        (dataclasses.replace(picture(), wavelengths=(860, 660, 550)), {}, "--config.data.rgb"),
        (hsijax.Cube(np.full((4, 4, 3), np.nan)), {}, "no pixel with data"),
        (picture(), {"predict.views": 0}, "from 1 to 4"),
        (picture(), {"predict.colours": "raw"}, "one of auto"),
        (picture(), {"predict.abundances": "yes"}, "one of none"),
        (picture(), {"library": "other.csv"}, "which they hold"),
    ],
)
def test_prediction_refuses(run, image, overrides, message):
    with pytest.raises(UserError, match=message):
        hsijax.load(run, overrides).predict(image)


def test_a_preset_needs_weights():
    with pytest.raises(UserError, match="no weights ship for it"):
        hsijax.load("inss:paper")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("model.order", 0),
        ("model.tile", 16),
        ("model.widths", "8"),
        ("data.crop", 7),
        ("data.rgb", "685,541"),
        ("data.rgb", "2200,541,443"),
        ("loss.hsv", -1.0),
        ("discriminators.every", 0),
    ],
)
def test_training_refuses_a_setting(settings, key, value):
    with pytest.raises(UserError, match=f"--config.{key}="):
        training.train(configs.load("inss:smoke", settings | {key: value}), None)


@pytest.mark.parametrize("key", ["data.train", "data.validation", "data.eval"])
@pytest.mark.parametrize(
    ("wavelengths", "message"), [(None, "no wavelengths"), (WAVELENGTHS + 40, "other bands")]
)
def test_training_refuses_cubes(settings, tmp_path, key, wavelengths, message):
    hsijax.write(tmp_path / "odd.tif", hsijax.Cube(radiance().data, wavelengths=wavelengths))
    with pytest.raises(UserError, match=message):
        training.train(configs.load("inss:smoke", settings | {key: tmp_path}), None)


def test_the_paper_preset_asks_for_the_usgs_library(command, tmp_path, capsys):
    assert command("--config=inss:paper", f"--workdir={tmp_path}") == 2
    assert "USGS" in capsys.readouterr().err


def own_library(folder, table, classes="name,class\nslope,soil\nflat,built\n"):
    (folder / "library.csv").write_text("wavelength_nm,slope,flat\n" + table)
    (folder / "classes.csv").write_text(classes)
    files = {"library": folder / "library.csv", "library_classes": folder / "classes.csv"}
    return library.load(configs.load("inss", files), WAVELENGTHS)


def test_a_library_is_resampled_by_wavelength(tmp_path):
    found = own_library(tmp_path, "1200,0.6,0.3\n800,0.4,0.3\n400,0.2,0.3\n")
    np.testing.assert_allclose(found.spectra[0], WAVELENGTHS / 2000, rtol=1e-5)
    assert found.names[:2] == ("slope", "flat") and found.classes[:3] == ("soil", "built", "haze")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("400,0.2,0.3\n500,0.2,0.3\n600,0.2,0.3\n",), "wider library"),
        (("400,20,30\n800,20,30\n1200,20,30\n",), "not in reflectance"),
        (("400,0.2,0\n800,0.2,0\n1200,0.2,0\n",), "'flat' has no values"),
        (("400,0.2,0.3\n800,0.2,0.3\n1200,0.2,0.3\n", "name,class\nslope,soil\n"), "for 'flat'"),
    ],
)
def test_a_library_is_refused(tmp_path, arguments, message):
    with pytest.raises(UserError, match=message):
        own_library(tmp_path, *arguments)

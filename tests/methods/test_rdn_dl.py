import dataclasses
import json

import jax
import numpy as np
import pytest
from affine import Affine

import hsijax
from hsijax import config as configs
from hsijax import io
from hsijax.data.leaves import Leaves, paint
from hsijax.inference import streaming, weights
from hsijax.methods.rdn_dl import prediction, synthesis, training
from hsijax.methods.rdn_dl.evaluation import baselines, degrade
from hsijax.methods.rdn_dl.survey import survey
from hsijax.sensors.blocks import block_copy
from hsijax.sensors.point_spread import PointSpread
from tests.scenes import PLACE

SENSOR = PointSpread(4, 2.0)
WAVELENGTHS = np.linspace(400, 2400, 24)
ENDMEMBERS = np.random.default_rng(0).uniform(500, 4000, (3, 24))
ABUNDANCES = synthesis.published(np.random.default_rng(1), 96, 3, 0.02)[:80]
TRUTH = hsijax.Cube(ABUNDANCES @ ENDMEMBERS, wavelengths=WAVELENGTHS, **PLACE)
COARSE = degrade(TRUTH, SENSOR, noise=0.002)


def error(estimate, truth=TRUTH.data):
    return np.sqrt(np.nanmean((estimate - truth) ** 2))


def like_coarse(data):
    return dataclasses.replace(COARSE, data=data)


def save_endmembers(path, spectra):
    np.save(path, spectra)
    return f"--config.unmixing.endmembers={path}"


@pytest.fixture(scope="module")
def run(command, tmp_path_factory):
    """The command on a file, with every output and a workdir."""
    folder = tmp_path_factory.mktemp("run")
    hsijax.write(folder / "low.tif", COARSE)
    files = f"--input={folder}/low.tif", f"--output={folder}/fine.tif", f"--workdir={folder}/fit"
    more = "--config.predict.abundances", "--config.predict.endmembers"
    longer = "--config.steps=300", "--config.checkpoint_every=300", "--config.model.width=16"
    rate = "--config.optimizer.learning_rate=0.01"
    assert command("--config=rdn_dl:smoke", *files, *more, *longer, rate) == 0
    return folder


@pytest.fixture(scope="module")
def model(run):
    return hsijax.load(run / "fit")


def test_the_network_beats_wiener_which_beats_bicubic(run):
    simple = baselines(COARSE.as_scene(), SENSOR)
    ours, wiener = error(hsijax.read(run / "fine.tif").data), error(simple["Wiener"].data)
    assert ours < 0.97 * wiener < 0.8 * error(simple["bicubic"].data)


def test_wavelengths_and_place_carry_over_with_the_pixel_size_divided(run):
    fine = hsijax.read(run / "fine.tif")
    assert COARSE.transform == PLACE["transform"] * Affine.scale(4)
    assert fine.place() == hsijax.read(run / "fine.abundances.tif").place() == PLACE
    np.testing.assert_allclose(fine.wavelengths, WAVELENGTHS, atol=1e-3)


def test_blind_unmixing_finds_how_many_endmembers_there_are_and_which(run):
    found = io.read_library(run / "fine.endmembers.csv").spectra
    order = np.linalg.norm(found[:, None] - ENDMEMBERS, axis=-1).argmin(axis=0)
    assert len(found) == 3 and error(found[order], ENDMEMBERS) < 0.1 * ENDMEMBERS.std()
    abundances = hsijax.read(run / "fine.abundances.tif").data
    np.testing.assert_allclose(abundances.sum(axis=-1), 1, atol=1e-4)
    assert abundances.min() >= 0 and error(abundances[..., order], ABUNDANCES) < 0.1


def test_kept_weights_give_the_same_cube_in_any_units(run, model):
    expected = hsijax.read(run / "fine.tif").data
    for unit in (1, 1e-12, 1e12):
        fine = model.predict(like_coarse(COARSE.data * unit))
        np.testing.assert_allclose(fine.data / unit, expected, atol=5)


@pytest.mark.parametrize("wavelengths", [WAVELENGTHS, None])
def test_written_endmembers_can_be_given_back(run, command, tmp_path, wavelengths):
    hsijax.write(tmp_path / "low.tif", dataclasses.replace(COARSE, wavelengths=wavelengths))
    flags = "--config=rdn_dl", f"--weights={run}/fit", f"--input={tmp_path}/low.tif"
    own = save_endmembers(tmp_path / "own.npy", ENDMEMBERS)
    assert command(*flags, own, f"--output={tmp_path}/a.tif", "--config.predict.endmembers") == 0
    own = f"--config.unmixing.endmembers={tmp_path}/a.endmembers.csv"
    assert command(*flags, own, f"--output={tmp_path}/b.tif", "--config.predict.abundances") == 0
    assert error(hsijax.read(tmp_path / "b.abundances.tif").data, ABUNDANCES) < 0.1


def test_what_the_endmembers_do_not_explain_is_kept(model):
    strange = TRUTH.data.copy()
    strange[30:50, 30:50, 5] += 1000
    fine = model.predict(degrade(hsijax.Cube(strange), SENSOR, noise=0.002)).data
    assert (fine - TRUTH.data)[34:46, 34:46, 5].mean() == pytest.approx(1000, rel=0.1)


def test_no_data_neither_spreads_nor_spoils_its_surroundings(run, model):
    holed = COARSE.data.copy()
    holed[5:9, 6:12] = holed[..., 3] = holed[15, 15, 7] = np.nan
    fine = model.predict(like_coarse(holed)).data
    np.testing.assert_array_equal(np.isnan(fine), block_copy(np.isnan(holed), 4))
    assert error(fine) < 1.15 * error(hsijax.read(run / "fine.tif").data)


def test_tiles_leave_no_seams(run, model):
    scene = COARSE.as_scene()
    plan = dataclasses.replace(prediction.plan(model.config, model.weights, scene), tile=12)
    tiled = streaming.to_memory(plan, scene)["cube"].data
    np.testing.assert_allclose(tiled, hsijax.read(run / "fine.tif").data, atol=2)


def test_the_noise_is_estimated():
    found = survey(degrade(TRUTH, SENSOR, noise=0.02).as_scene(), SENSOR)
    noise = found.components.unit * found.prior.noise
    np.testing.assert_allclose(noise, 0.02 * TRUTH.data.max(), rtol=0.2)


def test_the_smallest_cube_works_with_one_band_at_scale_three():
    sensor, truth = PointSpread(3, 1.5), TRUTH.data[:48, :48, :1]
    fine = hsijax.load("rdn_dl:smoke", {"scale": 3}).predict(hsijax.Cube(sensor(truth)))
    assert error(fine.data, truth) < 0.9 * error(sensor.interpolate(sensor(truth)), truth)


def test_the_published_network_learns_on_a_folder_and_is_reported(command, tmp_path):
    hsijax.write(tmp_path / "coarse/a.tif", COARSE)
    hsijax.write(tmp_path / "fine/a.tif", dataclasses.replace(TRUTH, data=TRUTH.data[:40, :48]))
    data = f"--config.data.train={tmp_path}/coarse", f"--config.data.eval={tmp_path}/fine"
    flags = "--config.model.kind=published", "--config.scale=2", f"--workdir={tmp_path}"
    longer = "--config.steps=200", "--config.checkpoint_every=200", "--config.data.maps=200"
    rate = "--config.optimizer.learning_rate=0.005"
    assert command("--config=rdn_dl:smoke", *data, *flags, *longer, rate) == 0
    scores = json.loads((tmp_path / "metrics.json").read_text())
    guess = error(TRUTH.data[:40, :48].mean(axis=(0, 1)), TRUTH.data[:40, :48])
    assert scores["rmse"] < guess / 2
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 4
    assert hsijax.read(tmp_path / "cube.tif").data.shape == (40, 48, 24)
    losses = weights.load(tmp_path).history["loss"][1]
    assert np.mean(losses[-10:]) < np.mean(losses[:3]) / 3


def test_with_no_data_given_the_example_is_indian_pines():
    (case,) = training.cases(configs.load("rdn_dl"), SENSOR)
    assert case.truth.data.shape == (144, 144, 200) and case.coarse.shape == (36, 36, 200)


def test_the_paper_preset_has_the_published_size_and_schedule():
    config, sensor = configs.load("rdn_dl:paper"), PointSpread(4, 4.0)
    task = training.published_task(config, sensor, [survey(COARSE.as_scene(), sensor, 6)])
    state, example = jax.eval_shape(task.init, jax.random.key(0)), task.examples[0]
    assert sum(leaf.size for leaf in jax.tree.leaves(state.params)) == 22_274_566
    assert example.shape == (500, 500, 6)
    assert config.steps * config.batch_size == 100 * config.data.maps == 1_000_000


def test_the_local_variation_layer_puts_some_of_every_material_everywhere():
    plain, varied = (synthesis.published(np.random.default_rng(0), 64, 4, v) for v in (0, 0.2))
    np.testing.assert_allclose([plain.sum(axis=-1), varied.sum(axis=-1)], 1, atol=1e-6)
    assert np.median(plain.max(axis=-1)) == 1 and varied.min() > 0


def test_imitated_leaves_lie_along_the_scenes_edges():
    def direction(fine):
        found = survey(hsijax.Cube(SENSOR(fine)).as_scene(), SENSOR, 3)
        imitation = synthesis.Imitation.of(found, SENSOR)
        return np.angle(imitation.bearings.mean()) / 4, imitation

    rng = np.random.default_rng(0)
    layout = Leaves(10, 80, disorder=0).cover(rng, 192, direction=0.4)
    seen, imitation = direction(paint(np.float32(rng.random((layout.max() + 1, 2))), layout))
    assert seen == pytest.approx(0.4, abs=0.08)
    maps = np.vstack([imitation.draw(rng, number, 96, 0) for number in range(4)])
    assert direction(maps)[0] == pytest.approx(0.4, abs=0.15)


@pytest.mark.parametrize(
    ("data", "flags", "message"),
    [
        (COARSE.data[:15], [], "at least 16 x 16"),
        (np.ones((16, 16, 3)) * [1, 2, 3], [], "is constant"),
        (np.full((16, 16, 3), np.nan), [], "is empty"),
        (COARSE.data, ["--config.scale=5"], "2, 3 or 4"),
        (COARSE.data, ["--config.psf_sigma=0"], "above 0"),
        (COARSE.data, ["--config.unmixing.count=26"], "from 2 to 25"),
        (COARSE.data, ["--config.model.blocks=0"], "at least 1"),
        (COARSE.data, [ENDMEMBERS[:, :20]], "has 20 bands"),
        (COARSE.data, [ENDMEMBERS / 1e4], "in the cube's units"),
        (COARSE.data, [np.where(ENDMEMBERS > 3900, np.nan, ENDMEMBERS)], "lack values"),
        (COARSE.data, [ENDMEMBERS, "--config.unmixing.count=4"], "holds 3 endmembers"),
        (COARSE.data, ["--weights={fit}", "--config.scale=2"], "fitted for 4"),
        (COARSE.data[..., :1], ["--weights={fit}"], "cannot tell apart"),
    ],
)
def test_bad_input_is_refused_and_nothing_written(
    run, command, tmp_path, capsys, data, flags, message
):
    hsijax.write(tmp_path / "low.tif", hsijax.Cube(data))
    flags = [
        flag.format(fit=run / "fit")
        if isinstance(flag, str)
        else save_endmembers(tmp_path / "own.npy", flag)
        for flag in flags
    ]
    files = f"--input={tmp_path}/low.tif", f"--output={tmp_path}/fine.tif"
    assert command("--config=rdn_dl:smoke", *files, *flags) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("*fine*"))

import dataclasses
import logging
import re

import numpy as np
import pytest
from PIL import Image

import hsijax
from hsijax import config as configs
from hsijax.methods.ipnet import damage, examples, networks, prediction, repair, survey, trust
from hsijax.methods.ipnet.evaluation import biharmonic
from tests.methods.fields import HOLES, cube, damaged, fields, rmse
from tests.scenes import PLACE, files

TRUTH = fields()
QUICK = {"loss.adversarial": 0.0, "loss.gradient": 0.0}


@pytest.fixture(scope="module")
def run(command, tmp_path_factory):
    """The command on a file whose stripe is no-data and whose bad rows are in a mask."""
    folder, broken = tmp_path_factory.mktemp("run"), TRUTH.copy()
    broken[:, 20:24], broken[30:32] = np.nan, 1e6
    hsijax.write(folder / "damaged.tif", cube(broken))
    Image.fromarray((broken[..., 0] > 1e5).astype(np.uint8) * 255).save(folder / "mask.png")
    flags = (
        f"--input={folder}/damaged.tif",
        f"--output={folder}/whole.tif",
        f"--workdir={folder}/fit",
    )
    options = QUICK | {"mask": folder / "mask.png", "output.filled": True}
    overrides = (f"--config.{key}={value}" for key, value in options.items())
    assert command("--config=ipnet:smoke", *flags, *overrides) == 0
    return folder


def classical(data, **overrides):
    """The repair with no network in it."""
    config = configs.load("ipnet", overrides)
    weights = hsijax.inference.weights.Weights("ipnet", configs.flatten(config), {}, {})
    return hsijax.Model(config, weights).predict(cube(data)).data


def test_the_command_beats_biharmonic_and_changes_nothing_else(run):
    whole = hsijax.read(run / "whole.tif")
    assert rmse(TRUTH, whole.data) < 0.9 * rmse(TRUTH, biharmonic(damaged(TRUTH)))
    np.testing.assert_array_equal(whole.data[~HOLES], TRUTH[~HOLES])
    np.testing.assert_allclose(whole.wavelengths, cube(TRUTH).wavelengths)
    assert whole.place() == PLACE
    np.testing.assert_array_equal(
        hsijax.read(run / "whole.filled.tif").data, np.isnan(damaged(TRUTH))
    )


def test_a_fit_serves_other_sensors_and_units_and_foretells_its_error(run, caplog):
    model, truth = hsijax.load(run / "fit"), fields(bands=5, seed=1)
    with caplog.at_level(logging.INFO, "hsijax"):
        whole = model.predict(cube(damaged(truth))).data
    expected = float(re.search(r"RMSE of about (\S+) there", caplog.text)[1])
    assert 0.5 < expected / rmse(truth, whole) < 2
    tiny = model.predict(cube(damaged(1e-12 * (truth - 1500)))).data
    np.testing.assert_allclose(tiny * 1e12 + 1500, whole, atol=1)


@pytest.mark.parametrize(("gain", "expected"), [(2, 0.5), (0.5, 1), (-1, 0)])
def test_trust_is_the_share_of_a_correction_that_helps(gain, expected, monkeypatch):
    def draw(rng):
        start, held_out = rng.random((4, 4, 2), np.float32), np.eye(4, dtype=bool)
        truth = np.where(held_out[..., None], 2 * start, 0)  # The others would say otherwise.
        return examples.Example(start, truth, *np.ones((2, 4, 4), bool), ~held_out)

    monkeypatch.setattr(repair.Finish, "change", lambda self, start, holes: gain * start)
    found = survey.take(cube(damaged(TRUTH)).as_scene())
    assert trust.verdict(None, draw, found, 0).trust == pytest.approx(expected)


def test_a_fit_is_taught_neither_real_holes_nor_held_out_pixels():
    scene = cube(damaged(TRUTH[:, :48], HOLES[:, :48])).as_scene()
    draw = examples.from_scene(scene, survey.take(scene), networks.SUBSPACE, 48)
    drawn = [draw(np.random.default_rng(seed)) for seed in range(8)]
    taught = np.any([example.taught for example in drawn], axis=0)
    assert not taught[HOLES[:, :48]].any() and 0.8 < taught[~HOLES[:, :48]].mean() < 0.9
    for example in drawn:
        assert (example.start != example.truth).any(axis=-1)[example.hidden].all()
        assert example.hidden.any() and not example.hidden[HOLES[:, :48]].any()


def test_a_pixels_other_bands_are_used_and_no_network_is_fitted(caplog):
    gaps = HOLES[..., None] & (np.arange(12) % 3 == 0)
    with caplog.at_level(logging.INFO, "hsijax"):
        whole = hsijax.load("ipnet", {"fit": True}).predict(cube(damaged(TRUTH, gaps))).data
    assert rmse(TRUTH, whole, gaps) < 3 and "No network is fitted" in caplog.text
    np.testing.assert_array_equal(whole[~gaps], TRUTH[~gaps])


def test_one_good_band_improves_on_the_neighbours_alone():
    gaps = HOLES[..., None] & (np.arange(12) > 0)
    whole = classical(damaged(TRUTH, gaps))
    assert rmse(TRUTH, whole, gaps) < 0.9 * rmse(TRUTH, classical(damaged(TRUTH)), gaps)
    np.testing.assert_array_equal(whole[..., 0], TRUTH[..., 0])


def test_a_stripe_is_filled_from_pixels_that_have_one_band_and_nothing_whole_nearby():
    truth = fields(48, 160)
    data = truth.copy()
    data[:, 80:, 1:] = data[:, 130:132] = np.nan
    error = classical(data)[:, 130:132, 0] - truth[:, 130:132, 0]
    assert error.std() < 0.5 * truth[:, 130:132, 0].std()


def test_a_band_with_nothing_in_it_is_interpolated_with_a_warning(caplog):
    data = damaged(TRUTH)
    data[..., 4] = np.inf
    whole = classical(data)
    np.testing.assert_allclose(whole[..., 4], (whole[..., 3] + whole[..., 5]) / 2, rtol=1e-3)
    assert "interpolated: 5" in caplog.text


def test_dead_lines_are_found_band_by_band():
    data, dead = TRUTH.copy(), np.zeros(TRUTH.shape, bool)
    dead[:, 7, 2] = dead[11] = True
    data[dead], data[..., 9], dead[..., 9] = 0, 5, False  # A constant band has no dead lines.
    scene = prediction.interpret(configs.load("ipnet", {"dead_lines": True}), cube(data).as_scene())
    np.testing.assert_array_equal(np.isnan(scene.load().data), dead)


def test_the_border_of_a_flight_line_can_stay_empty():
    rows, columns = np.indices(HOLES.shape)
    outside = (rows + columns < 15) | (columns > 50)
    data = damaged(TRUTH, HOLES | outside)
    np.testing.assert_array_equal(np.isnan(classical(data, keep_border=True)[..., 0]), outside)
    assert np.isfinite(classical(data)).all()


def test_tiles_agree_and_a_hole_wider_than_them_takes_after_its_surroundings(monkeypatch):
    truth = fields(120, 200, 3)
    truth[:, 130:] += 20_000
    holes = np.zeros((120, 200), bool)
    holes[10:110, 10:110] = holes[:, 160:164] = True
    at_once = classical(damaged(truth, holes))
    monkeypatch.setattr(repair, "TILE", 32)
    tiled = classical(damaged(truth, holes))
    assert abs(tiled[40:80, 40:80].mean() - truth[:, :130].mean()) < 1000  # The mean is 7000 off.
    assert rmse(at_once, tiled, holes) < 0.2 * rmse(truth, at_once, holes)


@pytest.mark.parametrize("shape", [(1, 9, 1), (5, 4, 3)])
def test_a_tiny_cube_gets_the_classical_fill(shape):
    data = np.full(shape, 2.0)
    data[0, 1] = np.nan
    np.testing.assert_allclose(hsijax.load("ipnet").predict(hsijax.Cube(data)).data, 2)


def test_a_cube_with_nothing_to_repair_is_written_unchanged(command, tmp_path, capsys):
    hsijax.write(tmp_path / "a.tif", cube(TRUTH))
    assert command("--config=ipnet", f"--input={tmp_path}/a.tif", f"--output={tmp_path}/b.tif") == 0
    assert "nothing to repair" in capsys.readouterr().err
    np.testing.assert_array_equal(hsijax.read(tmp_path / "b.tif").data, TRUTH)


@pytest.mark.parametrize("bands", [3, 12])
def test_a_mask_may_be_a_colour_picture_or_have_every_band(bands, tmp_path):
    marks = HOLES[..., None] & (np.arange(bands) < 10)
    hsijax.write(tmp_path / "mask.npy", hsijax.Cube(marks))
    found = damage.from_file(tmp_path / "mask.npy", cube(TRUTH).as_scene())
    np.testing.assert_array_equal(
        found(slice(0, 48), slice(0, 56)), marks[..., : 1 if bands == 3 else 12]
    )


@pytest.mark.parametrize(
    ("mask", "flag", "message"),
    [
        (np.zeros((56, 48, 1)), "", "is 56 x 48 x 1, but"),
        (np.zeros((48, 56, 5)), "", "with 1 band or 12"),
        (np.ones((48, 56, 1)), "", "has no good value"),
        (HOLES[..., None], "--config.mask=absent.png", "a file that exists"),
        (HOLES[..., None], "--config.data.train=.", "left out with --input"),
        (HOLES[..., None], "--config.model.attention=end", "some of stage1"),
        (HOLES[..., None], "--config.discriminator.strides=2,2,2,2", "one for each width"),
    ],
)
def test_refusals_write_nothing(mask, flag, message, command, tmp_path, capsys):
    hsijax.write(tmp_path / "a.tif", cube(TRUTH))
    hsijax.write(tmp_path / "mask.tif", dataclasses.replace(cube(mask), wavelengths=None))
    before = files(tmp_path)
    paths = f"--input={tmp_path}/a.tif", f"--output={tmp_path}/b.tif"
    flags = filter(None, [f"--config.mask={tmp_path}/mask.tif", flag])
    assert command("--config=ipnet:smoke", *paths, *flags) == 2
    assert message in capsys.readouterr().err and files(tmp_path) == before

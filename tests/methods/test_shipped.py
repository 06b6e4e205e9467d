"""The weights that ship for RDN-DL, HSI-IPNet and INSS, and when a command fits instead."""

import logging
import re

import numpy as np
import pytest
from PIL import Image

import hsijax
from hsijax import UserError, choosing, methods
from hsijax import config as configs
from hsijax.evaluation import metrics
from hsijax.methods.ipnet.evaluation import biharmonic
from hsijax.methods.rdn_dl import settings
from hsijax.methods.rdn_dl.evaluation import baselines, degrade
from hsijax.methods.rdn_dl.survey import survey
from hsijax.sensors import aviris
from hsijax.sensors.point_spread import PointSpread
from hsijax.sensors.spectral import nearest_bands
from tests.methods.fields import HOLES, cube, damaged, fields, rmse
from tests.scenes import PLACE, pair

RGB = nearest_bands(aviris.WAVELENGTHS, np.array([665, 560, 490]))


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr(methods, "training", lambda _: pytest.fail("A fit began."))


@pytest.mark.parametrize("method", ["cos2a", "inss", "ipnet", "rdn_dl"])
def test_the_weights_are_small_and_say_what_they_learned_from(method):
    assert methods.prediction(method).SHIPPED.stat().st_size < 3e6
    assert "Pines" not in hsijax.load(method).weights.facts["trained_on"]


@pytest.mark.parametrize(
    ("spec", "keys", "workdir", "cause"),
    [
        ("rdn_dl", {"scale": 2, "psf_sigma": 1, "unmixing.count": 3}, None, None),
        ("ipnet", {"dead_lines": True, "output.filled": True, "input.scale": 2}, None, None),
        ("rdn_dl", {"fit": True}, None, "--config.fit"),
        ("rdn_dl", {"steps": 2500}, None, "--config.steps"),
        ("ipnet", {"model.width": 8}, None, "--config.model.width"),
        ("ipnet", {}, "w", "--workdir"),
        ("rdn_dl:paper", {}, None, "the preset :paper"),
    ],
)
def test_only_what_a_fit_alone_can_honour_causes_one(spec, keys, workdir, cause, caplog):
    caplog.set_level(logging.INFO, "hsijax")
    found = choosing.shipped(configs.load(spec, keys), keys, workdir)
    assert (found is None) == bool(cause)
    assert (f"{cause} asks for a fit" if cause else "Using the shipped weights") in caplog.text


def test_a_fit_is_refused_where_it_is_forbidden():
    with pytest.raises(UserError, match="Leave one of them out"):
        hsijax.load("ipnet", {"fit": False, "steps": 5})


@pytest.mark.parametrize("sigma", [1.4, 2.2, 3.4])
def test_the_blur_is_found_and_errs_on_the_small_side(sigma):
    coarse = degrade(cube(fields(192, 192)), PointSpread(4, sigma), noise=0.002)
    found = survey(coarse.as_scene(), PointSpread(4, 2.0), 3, find_blur=True).sensor.sigma
    assert 0.7 * sigma < found < 1.1 * sigma


def test_earlier_editions_and_fitted_weights_keep_their_blur():
    assert settings.finds_blur(configs.load("rdn_dl"))
    assert not settings.finds_blur(configs.load("rdn_dl", {"edition": 1}))
    assert not settings.finds_blur(configs.load("rdn_dl", {"psf_sigma": 2}))


@pytest.mark.parametrize(("scale", "bands", "told"), [(2, 1, True), (3, 5, True), (4, 20, False)])
def test_one_network_beats_wiener_for_any_sensor(scale, bands, told, no_fit, caplog):
    caplog.set_level(logging.INFO, "hsijax")
    truth, sensor = cube(fields(96, 96, bands)), PointSpread(scale, 0.5 * scale)
    coarse = degrade(truth, sensor, noise=0.002)
    keys = {"scale": scale} | ({"psf_sigma": sensor.sigma} if told else {})
    fine = hsijax.load("rdn_dl", keys).predict(coarse)
    wiener = baselines(coarse.as_scene(), sensor)["Wiener"]
    assert metrics.rmse(truth.data, fine.data) < 0.95 * metrics.rmse(truth.data, wiener.data)
    assert ("its blur is estimated at" in caplog.text) != told


def test_a_repair_needs_no_fit_and_hidden_pixels_back_its_network(no_fit, caplog):
    caplog.set_level(logging.INFO, "hsijax")
    truth, model = fields(), hsijax.load("ipnet")
    whole = model.predict(cube(damaged(truth))).data
    np.testing.assert_array_equal(whole[~HOLES], truth[~HOLES])
    assert rmse(truth, whole) < 0.9 * rmse(truth, biharmonic(damaged(truth)))
    assert 0.5 < float(re.search(r"RMSE of about (\S+) ", caplog.text)[1]) / rmse(truth, whole) < 2
    assert float(re.search(r"which gains them (\S+) dB", caplog.text)[1]) > 0.1


def test_reflectance_becomes_172_bands_with_abundances_and_a_caution(caplog):
    truth = pair().cube
    model = hsijax.load("inss", {"predict.abundances": "classes"})
    made = model.predict_all(hsijax.Cube(truth[..., RGB], **PLACE))
    np.testing.assert_allclose(made["cube"].wavelengths, aviris.WAVELENGTHS)
    np.testing.assert_allclose(made["cube"].data[..., RGB], truth[..., RGB], atol=1e-4)
    np.testing.assert_allclose(made["abundances"].data.sum(axis=-1), 1, atol=1e-3)
    grey = np.broadcast_to(truth[..., RGB].mean(axis=-1, keepdims=True), truth.shape)
    assert metrics.rmse(truth, made["cube"].data) < 0.7 * metrics.rmse(truth, grey)
    assert "infrared is a guess" in caplog.text and made["cube"].place() == PLACE
    with pytest.raises(UserError, match=r"input\.scale=0\.0001"):
        model.predict(hsijax.Cube(1e4 * truth[..., RGB]))


def test_a_cube_looks_like_its_photograph(command, tmp_path):
    photograph = np.random.default_rng(0).integers(60, 256, (6, 9, 3), np.uint8)
    photograph = photograph.repeat(8, 0).repeat(8, 1)
    Image.fromarray(photograph).save(tmp_path / "a.png")
    assert command("--config=inss", f"--input={tmp_path}/a.png", f"--output={tmp_path}/a.tif") == 0
    shown = hsijax.read(tmp_path / "a.tif").data[..., RGB]
    assert np.corrcoef(shown.ravel(), photograph.ravel())[0, 1] > 0.995 and shown.max() < 0.6

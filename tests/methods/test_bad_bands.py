"""Every method on cubes like delivered products: empty bands, bad bands and a border."""

import dataclasses
import logging
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import hsijax
from hsijax import config as configs
from hsijax import methods
from hsijax.evaluation import colour, metrics
from hsijax.methods.cos2a import pairs
from hsijax.methods.ubf import evaluation as ubf_evaluation
from hsijax.methods.ubf import prediction as ubf_prediction
from hsijax.methods.ubf import sources, unmixing
from hsijax.methods.ubf.unmixer import Unmixer
from hsijax.sensors import aviris
from hsijax.sensors.blocks import block_copy
from tests.methods.fields import HOLES, cube, damaged, fields, rmse
from tests.scenes import pair

TRUTH = fields()
BORDER = (np.indices(HOLES.shape).sum(axis=0) < 12) | (np.arange(56) > 51)
EMPTY, BAD = np.isin(range(12), (3, 11)), np.isin(range(12), (3, 8, 11))


def product(data=TRUTH, empty=EMPTY):
    values = np.where(BORDER[..., None] | empty, np.nan, data)
    return dataclasses.replace(cube(values), good_bands=~BAD)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two products whose empty bands differ."""
    root = tmp_path_factory.mktemp("products")
    hsijax.write(root / "a.tif", product())
    hsijax.write(root / "b.img", product(fields(seed=1), np.isin(range(12), (6, 11))))
    return root


def trained(method, folder, overrides):
    """Weights from the folder, with their scores and result on its first cube."""
    data = {"data.train": str(folder), "data.eval": str(folder / "a.tif"), "steps": 2}
    config = configs.load(f"{method}:smoke", data | overrides)
    weights = methods.training(method).train(config, None)
    with mock.patch("matplotlib.figure.Figure.savefig"):
        report, result = methods.training(method).evaluate(config, weights)
    (scores,) = report.scores.values()
    assert np.isfinite(list(scores["hsijax"].values())).all()
    return weights, scores, result


def test_rdn_dl_leaves_gaps_empty_and_the_rest_unharmed(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("hsijax.methods.rdn_dl.survey._UNMIXED", 256)  # one shape to compile
    weights, scores, _ = trained("rdn_dl", folder, {"scale": 2})
    assert scores["Wiener"]["rmse"] < scores["bicubic"]["rmse"]
    outputs = {
        "predict.abundances": True,
        "output.wavelengths": "500-900",
        "output.quicklook": True,
    }
    model = hsijax.Model(configs.load("rdn_dl", outputs), weights)
    model.convert(folder / "a.tif", tmp_path / "fine.tif")
    fine, gaps = hsijax.read(tmp_path / "fine.tif"), block_copy(np.isnan(product().data), 2)
    assert_array_equal(np.isnan(fine.data), gaps[..., 2:])
    assert_array_equal(fine.good_bands, ~BAD[2:])
    assert hsijax.read(tmp_path / "fine.abundances.tif").good_bands is None
    assert np.std(Image.open(tmp_path / "fine.quicklook.png")) > 20  # Green is an empty band.

    clean = model.predict(cube(TRUTH)).data
    assert metrics.rmse(fine.data, clean) < 0.02 * clean.std(axis=(0, 1)).mean()


def test_ipnet_repairs_a_product_and_says_what_it_did(folder, caplog, monkeypatch):
    monkeypatch.setattr("hsijax.methods.ipnet.trust._BATCHES", 2)
    weights, scores, _ = trained("ipnet", folder, {"loss.adversarial": 0.0, "loss.gradient": 0.0})
    assert scores["hsijax"]["hole_rmse"] < 0.5 * scores["zeros"]["hole_rmse"]
    model = hsijax.Model(
        configs.load("ipnet", {"output.filled": True, "keep_border": True}), weights
    )
    given = product(damaged(TRUTH))
    with caplog.at_level(logging.INFO, "hsijax"):
        result = model.predict_all(given)
    assert "interpolated: 4, 12" in caplog.text and "border stay empty" in caplog.text
    assert "some bands" not in caplog.text
    whole, known, inner = result["cube"].data, np.isfinite(given.data), HOLES & ~BORDER
    assert_array_equal(whole[known], TRUTH[known])
    assert_array_equal(np.isnan(whole).any(axis=-1), BORDER)
    assert_allclose(whole[..., 3], (whole[..., 2] + whole[..., 4]) / 2, rtol=1e-2)
    assert_array_equal(result["cube"].good_bands, ~BAD)
    assert result["filled"].good_bands is None

    clean = model.predict_all(cube(damaged(TRUTH)))["cube"].data
    scored = inner[..., None] & ~EMPTY
    assert rmse(TRUTH, whole, scored) < 1.1 * rmse(TRUTH, clean, scored)
    classical = dataclasses.replace(weights, arrays={})
    filled = hsijax.Model(configs.load("ipnet"), classical).predict(given).data
    assert np.isfinite(filled).all() and "--config.keep_border leaves it empty" in caplog.text


def test_inss_learns_from_products_and_marks_bands_that_none_had_good(folder):
    _, _, made = trained("inss", folder, {"loss.adversarial": 0.0})
    assert_array_equal(np.isnan(made.data).any(axis=-1), BORDER)
    assert_array_equal(made.good_bands, ~BAD)


def test_ubf_unmixes_products_and_marks_bands_that_none_had_good(folder):
    config = configs.load("ubf:smoke", {"data.train": str(folder), "unmixing.steps": 2})
    cubes = sources.cubes(config)
    weights = unmixing.train(config, cubes, None)
    unmixer = Unmixer.of(weights)
    assert not EMPTY[unmixer.arrays["rgb_bands"]].any()
    scores = ubf_evaluation.reconstruction(unmixer, cubes, cubes)["hsijax"]
    assert np.isfinite(list(scores.values())).all()
    endmembers = ubf_prediction.as_cube(weights, unmixer.arrays["endmembers"][None])
    assert np.isfinite(endmembers.data).all()
    assert_array_equal(endmembers.good_bands, ~BAD)


def cos2a_source(path, data, good=None, **overrides):
    hsijax.write(path, hsijax.Cube(data, wavelengths=aviris.WAVELENGTHS, good_bands=good))
    return pairs.from_folder(configs.load("cos2a", overrides), path)[0]


def test_the_truth_of_cos2a_comes_from_good_bands_alone(tmp_path):
    truth, good = pair().cube, np.arange(172) != 70
    data = truth.copy()
    data[..., 70], data[..., 40:42], data[:, :9] = 50, np.nan, np.nan
    source = cos2a_source(tmp_path / "a.tif", data, good)
    crop, whole = source.crop(np.random.default_rng(0), 12), source.whole()
    assert np.isfinite(crop.sentinel).all() and crop.cube.max() < 1.5
    assert_allclose(whole.cube[:, 9:], truth[:, 9:], atol=0.02)
    assert np.isfinite(whole.sentinel[:, 9:]).all() and np.isnan(whole.sentinel[:, :9]).all()
    with pytest.raises(hsijax.UserError, match="no good band near"):
        cos2a_source(tmp_path / "b.tif", truth, np.arange(172) < 140)


def test_edition_1_of_cos2a_keeps_the_bad_bands_of_a_full_cube(tmp_path):
    data = pair().cube.copy()
    data[..., 70] = 1
    source = cos2a_source(tmp_path / "a.tif", data, np.arange(172) != 70, edition=1)
    assert_allclose(source.whole().cube, data, atol=1e-6)


def test_scores_and_pictures_pass_over_empty_bands():
    truth, estimate = product().data, TRUTH + fields(seed=1) / 100
    expected = metrics.score(truth[..., ~EMPTY], estimate[..., ~EMPTY])
    assert metrics.score(truth, estimate) == expected and np.isfinite(list(expected.values())).all()
    assert colour.shown_bands(cube(TRUTH), colour.TRUE_COLOUR).tolist() == [5, 3, 1]
    assert colour.shown_bands(product(), colour.TRUE_COLOUR).tolist() == [5, 2, 1]

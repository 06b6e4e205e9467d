"""The paper's protocol, and the data that RDN-DL is trained and scored on."""

from unittest import mock

import numpy as np
import pytest

import hsijax
from hsijax import UserError
from hsijax import config as configs
from hsijax.methods.rdn_dl import benchmark, evaluation, settings, training
from hsijax.sensors.point_spread import PointSpread
from tests.methods.mixtures import ABUNDANCES, ENDMEMBERS, save_mixture

SENSOR = PointSpread(4, 2.0)


def case(path, keys=()):
    config = configs.load("rdn_dl", {"data.eval": path, **dict(keys)})
    return config, *next(evaluation.cases(config, SENSOR))


def test_a_reference_is_read_as_its_mixture_and_unmixed_into_its_own_endmembers(tmp_path):
    config, truth, coarse = case(save_mixture(tmp_path), {"data.bands": "2-9"})
    chosen = ENDMEMBERS[:, 1:9]
    np.testing.assert_allclose(truth.data, ABUNDANCES[:64, :80] @ chosen, atol=1e-6)
    found = settings.examine(config, coarse, SENSOR, None, None)
    assert not found.blind
    np.testing.assert_allclose(found.endmembers, chosen, atol=1e-6)


def test_a_variable_that_the_user_names_is_read_as_it_is(tmp_path):
    _, truth, _ = case(save_mixture(tmp_path), {"input.variable": "A"})
    np.testing.assert_array_equal(truth.data, ABUNDANCES[:64, :80])


def test_a_reference_without_its_sides_is_refused(tmp_path):
    with pytest.raises(UserError, match="as nRow and nCol"):
        case(save_mixture(tmp_path, sides=False))


@pytest.mark.parametrize(("edition", "bands"), [(1, 3), (2, 10)])
def test_a_run_of_edition_1_goes_on_imitating_the_abundances(tmp_path, edition, bands):
    config = configs.load("rdn_dl", {"data.eval": save_mixture(tmp_path), "edition": edition})
    assert next(training._coarse_scenes(config, SENSOR, None)).shape[2] == bands


def test_scores_are_means_over_sixteen_patches_at_a_peak_of_one():
    truth = np.full((8, 12, 2), 0.5)
    estimate = truth + 0.01
    estimate[:2, :3] += 0.09
    scores = benchmark.patch_scores(truth, estimate, 4)
    assert scores["psnr"] == pytest.approx((15 * 40 + 20) / 16)
    assert scores["ergas"] == pytest.approx((15 * 0.5 + 5) / 16)


def test_the_angle_down_columns_sees_rows_that_differ_and_not_bands():
    truth, gains = np.ones((8, 8, 2)), np.tile([1.0, 0.0], 4)
    striped = benchmark.patch_scores(truth, truth * gains[:, None, None] + 1e-9, 4)
    tinted = benchmark.patch_scores(truth, truth * gains[:2] + 1e-9, 4)
    assert (striped["sam"], striped["column_sam"]) == pytest.approx((0, 45), abs=1e-4)
    assert (tinted["sam"], tinted["column_sam"]) == pytest.approx((45, 0), abs=1e-4)


def test_validation_and_the_report_score_a_reference_by_the_papers_protocol(tmp_path):
    path = save_mixture(tmp_path)
    keys = {"data.eval": path, "data.validation": path, "model.kind": "published", "steps": 2}
    config = configs.load("rdn_dl:smoke", keys)
    with mock.patch("matplotlib.figure.Figure.savefig"):
        weights = training.train(config, None)
        report, result = training.evaluate(config, weights)
    expected = benchmark.patch_scores(ABUNDANCES[:64, :80] @ ENDMEMBERS, result.data, 4)
    assert report.scores[str(path)]["hsijax"] == pytest.approx(expected, rel=1e-4)
    assert weights.history["validation psnr"] == ([2], [pytest.approx(expected["psnr"])])
    assert "was given its endmembers" in report.summary


def test_a_validation_cube_that_cannot_be_scored_is_refused_before_training(tmp_path):
    hsijax.write(tmp_path / "a.tif", hsijax.Cube(ABUNDANCES[:20]))
    with pytest.raises(UserError, match=r"data\.validation cubes with sides of 64"):
        training.train(configs.load("rdn_dl:smoke", {"data.validation": tmp_path}), None)


def test_bands_are_selected_from_a_folder_and_from_the_example(tmp_path):
    hsijax.write(tmp_path / "a.tif", hsijax.Cube(ABUNDANCES))
    _, truth, _ = case(tmp_path, {"data.bands": "1,3"})
    np.testing.assert_array_equal(truth.data, ABUNDANCES[:64, :80, ::2])
    assert case("", {"data.bands": "1-20"})[1].data.shape[2] == 20

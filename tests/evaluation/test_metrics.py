import numpy as np
import pytest
import spectral
from skimage import metrics as reference

from hsijax.evaluation import metrics


@pytest.fixture
def pair():
    rng = np.random.default_rng(0)
    truth = rng.uniform(0.1, 1, (18, 23, 4)) * [1, 0.5, 0.2, 0.8]
    return truth.astype(np.float32), (truth + rng.normal(0, 0.05, truth.shape)).astype(np.float32)


def band_mean(metric, truth, estimate, peak, **options):
    bands = zip(truth.T, estimate.T, strict=True)
    return np.mean([metric(t, e, data_range=peak or t.max(), **options) for t, e in bands])


@pytest.mark.parametrize("peak", [None, 2.0])
def test_psnr_matches_scikit_image(pair, peak):
    oracle = reference.peak_signal_noise_ratio
    assert metrics.psnr(*pair, peak) == pytest.approx(band_mean(oracle, *pair, peak))
    pooled = oracle(*pair, data_range=peak or pair[0].max())
    assert metrics.psnr(*pair, peak, pooled=True) == pytest.approx(pooled)


@pytest.mark.parametrize("peak", [None, 2.0])
def test_ssim_matches_scikit_image(pair, peak):
    window = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    expected = band_mean(reference.structural_similarity, *pair, peak, **window)
    assert metrics.ssim(*pair, peak) == pytest.approx(expected, abs=1e-5)


def test_angles_match_spectral_python(pair):
    truth, estimate = (cube.astype(np.float64) for cube in pair)
    every_pair = spectral.spectral_angles(truth, estimate.reshape(-1, 4))
    expected = np.degrees(every_pair.reshape(18 * 23, -1).diagonal()).reshape(18, 23)
    np.testing.assert_allclose(metrics.angles(*pair), expected, rtol=1e-6)
    assert metrics.sam(*pair) == pytest.approx(expected.mean())


def test_sam_is_accurate_near_zero_and_skips_zero_spectra():
    truth = np.float32([[[1, 0], [0, 0], [1, 1]]])
    estimate = np.float32([[[1, 1e-9], [1, 2], [0, 0]]])
    assert metrics.sam(truth, estimate) == pytest.approx(np.degrees(1e-9), rel=1e-6)


def test_rmse_matches_scikit_image(pair):
    assert metrics.rmse(*pair) ** 2 == pytest.approx(reference.mean_squared_error(*pair))


def test_relative_errors_and_the_error_map_on_known_values():
    truth, estimate = np.float32([[[1, 4], [3, 0]]]), np.float32([[[2, 4], [2, 2]]])
    assert metrics.ergas(truth, estimate, scale=4) == pytest.approx(25 * (3 / 8) ** 0.5)
    assert metrics.mrae(truth, estimate, floor=0.5) == pytest.approx((1 + 0 + 1 / 3 + 4) / 4)
    np.testing.assert_allclose(metrics.pixel_rmse(truth, estimate), np.sqrt([[0.5, 2.5]]))


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_pixels_with_nan_in_either_cube_are_left_out(pair):
    truth, estimate = pair
    cropped = metrics.score(truth[2:], estimate[2:])
    truth[0, :, 1] = estimate[1, :, 2] = np.nan
    estimate[0] = truth[1] = 50
    masked = metrics.score(truth, estimate)
    assert masked.pop("ssim") == pytest.approx(cropped.pop("ssim"), abs=0.01)
    assert masked == pytest.approx(cropped)
    assert np.isnan(list(metrics.score(truth[:2], estimate[:2]).values())).all()


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_an_exact_estimate_of_a_tiny_cube_with_an_empty_band(pair):
    truth = pair[0][:3, :4] * np.float32([1, 1, 0, 1])
    perfect = {"psnr": np.inf, "ssim": 1, "sam": 0, "rmse": 0, "ergas": 0, "mrae": 0}
    assert metrics.score(truth, truth) == pytest.approx(perfect)


@pytest.mark.parametrize("metric", [metrics.psnr, metrics.sam, metrics.pixel_rmse])
def test_shapes_that_would_broadcast_are_refused(pair, metric):
    with pytest.raises(ValueError, match="shape"):
        metric(pair[0], pair[1][..., :1])

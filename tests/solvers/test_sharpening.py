import jax
import numpy as np

from hsijax.sensors import aviris, sentinel2, spectral
from hsijax.solvers import sharpening
from hsijax.solvers.consistency import consistency_gain

rng = np.random.default_rng(0)


def test_the_data_step_equals_the_direct_solve():
    fine, coarse = (rng.standard_normal((1, n, 3, 3), np.float32) for n in (4, 6))
    prior, penalty = rng.standard_normal((4, 6), np.float32), rng.random(4, np.float32)
    moments = sharpening.local_moments(fine, coarse)
    gains = jax.jit(sharpening.fit_gains)(moments, prior[..., None, None], penalty[:, None, None])

    x, y = fine.reshape(4, 9).T, coarse.reshape(6, 9).T
    pull = np.diag((x**2).sum(axis=1).mean() * penalty)
    direct = np.linalg.solve(x.T @ x / 9 + pull, x.T @ y / 9 + pull @ prior)
    np.testing.assert_allclose(gains[0, ..., 1, 1], direct, atol=1e-4)
    fitted = sharpening.apply_gains(fine, gains)
    np.testing.assert_allclose(fitted.reshape(6, 9).T, x @ direct, atol=1e-3)


def test_the_convex_stage_meets_its_optimality_condition():
    response = spectral.response(sentinel2.curves(), aviris.WAVELENGTHS)
    covariance = spectral.smooth_covariance(aviris.WAVELENGTHS, 0.15)
    rough, observed, noise = rng.random(172), rng.random(12), rng.uniform(0.03, 1, 12)
    gain = consistency_gain(response, covariance, noise)
    spectrum = rough + (observed - response @ rough) @ gain
    pull = response.T @ ((observed - response @ spectrum) / noise**2)
    np.testing.assert_allclose(spectrum - rough, covariance @ pull, atol=1e-8)
    assert np.abs(spectrum - rough).max() > 0.1

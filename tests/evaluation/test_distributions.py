import numpy as np
import pytest
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from hsijax.evaluation import distributions


def test_the_frechet_distance_agrees_with_a_matrix_square_root():
    rng = np.random.default_rng(0)
    first, second = (rng.normal(n, size=(200, 6)) @ rng.normal(size=(6, 6)) for n in (0, 1))
    one, other = np.cov(first.T), np.cov(second.T)
    expected = np.sum((first.mean(0) - second.mean(0)) ** 2)
    expected += np.trace(one + other - 2 * linalg.sqrtm(one @ other).real)
    assert distributions.frechet_distance(first, second) == pytest.approx(expected)


def test_scores_take_features_as_they_are():
    real = 10 * np.random.default_rng(0).normal(size=(50, 2))
    assert distributions.score(real, real + np.array([3, 4]))["frechet"] == pytest.approx(25)


def test_coverage_agrees_with_all_pairwise_distances_and_keeps_ties():
    covering, covered = 1e3 + np.random.default_rng(0).normal(size=(2, 600, 8))
    radii = np.sort(cdist(covering, covering))[:, 3]
    expected = (cdist(covered, covering) <= radii).any(axis=1).mean()
    assert distributions.coverage(covering, covered) == expected < 1
    assert distributions.coverage(np.repeat(covered, 4, axis=0), covered) == 1


def test_a_dropped_cluster_costs_recall_and_an_invented_one_precision():
    rng = np.random.default_rng(0)
    one, both = rng.normal(size=(2, 600, 2))
    both[300:] += 20
    dropped, invented = distributions.score(both, one), distributions.score(one, both)
    assert dropped["precision"] > 0.9 and dropped["recall"] == pytest.approx(0.5, abs=0.05)
    assert invented["recall"] > 0.9 and invented["precision"] == pytest.approx(0.5, abs=0.05)


def test_haar_features_of_red_stripes():
    image = np.zeros((1, 32, 32, 3))
    image[:, ::2, :, 0] = 6
    features = distributions.haar_features(image)[0]
    expected = np.full(75, np.log(0.01))
    expected[:9] = 1, 3, 0, *np.log(0.01 + np.array([1, 3, 0, 1, 3, 0]))
    np.testing.assert_allclose(features, expected)


def test_the_distance_grows_with_blur():
    rng = np.random.default_rng(0)
    real, other = rng.normal(size=(2, 200, 16, 16, 3)) * rng.lognormal(size=(2, 200, 1, 1, 1))
    sets = [real, *(ndimage.gaussian_filter(other, (0, s, s, 0)) for s in (0, 1, 2))]
    reference, *blurred = map(distributions.haar_features, sets)
    pairs = (distributions.standardised(reference, each) for each in blurred)
    sharp, soft, softer = (distributions.frechet_distance(*pair) for pair in pairs)
    assert 5 * sharp < soft < softer

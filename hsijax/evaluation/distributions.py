"""How close two sets of images are, through their features."""

import numpy as np
from jaxtyping import Float

Features = Float[np.ndarray, "_count features"]

_LEVELS = 4
_FLOOR = 0.01
_NEIGHBOURS = 3


def haar_features(
    images: Float[np.ndarray, "count rows columns 3"],
) -> Float[np.ndarray, "count 75"]:
    """The colour and texture of standardised RGB images whose sides are multiples of 16.

    For the brightness, R - G and B - G: the mean, and the logarithms of the mean magnitude and of
    the RMS of the three Haar details at four levels.
    """
    red, green, blue = np.moveaxis(images, -1, 0)
    planes = np.stack([(red + green + blue) / 3, red - green, blue - green], axis=1)
    features = [planes.mean(axis=(2, 3))]
    for _ in range(_LEVELS):
        a, b, c, d = (planes[..., row::2, column::2] / 4 for row in (0, 1) for column in (0, 1))
        for detail in (a + b - c - d, a - b + c - d, a - b - c + d):
            sizes = np.abs(detail).mean(axis=(2, 3)), np.sqrt(np.mean(detail**2, axis=(2, 3)))
            features += [np.log(_FLOOR + size) for size in sizes]
        planes = a + b + c + d
    return np.concatenate(features, axis=1)


def frechet_distance(first: Features, second: Features) -> float:
    """|m1 - m2|^2 + tr(C1 + C2 - 2 (C1 C2)^(1/2)), between Gaussians fitted to the two sets."""
    one, other = (np.atleast_2d(np.cov(features.T)) for features in (first, second))
    values, vectors = np.linalg.eigh(one)
    root = vectors * np.sqrt(np.maximum(values, 0))
    overlap = np.sqrt(np.maximum(np.linalg.eigvalsh(root.T @ other @ root), 0)).sum()
    shift = first.mean(axis=0) - second.mean(axis=0)
    return float(shift @ shift + np.trace(one + other) - 2 * overlap)


def coverage(covering: Features, covered: Features) -> float:
    """The share of `covered` that is as near to a point of `covering` as its third neighbour is.

    Real points covering generated ones is precision, and the reverse is recall (Kynkaanniemi et
    al., 2019).
    """
    points = np.concatenate([covering, covered], dtype=float) - covering.mean(axis=0)
    squares, count = np.sum(points**2, axis=1), len(covering)
    slack = 1e-12 * squares.max()  # of rounding, which must not part equal points
    inside = np.zeros(len(covered), bool)
    for block in np.array_split(np.arange(count), count // 256 + 1):
        distances = squares[block, None] + squares - 2 * points[block] @ points.T
        radii = np.partition(distances[:, :count], _NEIGHBOURS, axis=1)[:, _NEIGHBOURS]
        inside |= (distances[:, count:] <= radii[:, None] + slack).any(axis=0)
    return float(inside.mean())


def standardised(real: Features, generated: Features) -> tuple[Features, Features]:
    """Both sets, with each feature in units of its spread in the real one."""
    mean, spread = real.mean(axis=0), real.std(axis=0)
    spread = np.where(spread > 1e-6, spread, 1)
    return (real - mean) / spread, (generated - mean) / spread


def score(real: Features, generated: Features) -> dict[str, float]:
    """The three metrics by name, on the features as they are."""
    return {
        "frechet": frechet_distance(real, generated),
        "precision": coverage(real, generated),
        "recall": coverage(generated, real),
    }

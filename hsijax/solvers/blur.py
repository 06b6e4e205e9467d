"""The width of a sensor's blur, from the power spectrum of one of its images."""

import math

import numpy as np
from jaxtyping import Float

from hsijax.sensors.point_spread import PointSpread
from hsijax.solvers import wiener

_WIDTHS = np.geomspace(0.32, 1.5, 36)  # in input pixels. A square detector alone gives 0.29.
_SLOPE = 1.3  # of the ground's power law. Were it free, it could stand in for the blur.
_KEPT = 0.72  # output pixels of blur that are left in, as a real sensor of that resolution has
_RATIOS = np.geomspace(1e-10, 1e4, 57)
_CHANNELS, _RINGS = 3, 16
_INDEPENDENT = 0.15  # A real image tells as much as this share of independent cosines would.
_QUANTILE = 0.4  # Too little blur costs far less than too much.


def estimate(
    periodogram: Float[np.ndarray, "rows columns channels"], noise: float, scale: int
) -> PointSpread:
    """A low quantile of the widths, weighed by their likelihood for the strongest channels.

    Whittle's likelihood is taken over rings of frequency, with the best prior and noise for each.
    """
    rows, columns, _ = periodogram.shape
    radii = np.hypot(np.arange(rows)[:, None] / rows, np.arange(columns) / columns)
    _, rings, counts = np.unique(
        (_RINGS * radii).astype(int).ravel()[1:], return_inverse=True, return_counts=True
    )
    means = np.equal.outer(np.arange(len(counts)), rings) / counts[:, None]

    def by_ring(power: np.ndarray) -> Float[np.ndarray, "rings channels"]:
        return means @ power.reshape(rows * columns, -1)[1:]

    observed, knees = by_ring(periodogram[..., :_CHANNELS]), np.array(wiener.KNEES)
    shapes = wiener.Prior(knees, np.full_like(knees, _SLOPE), 0 * knees, 0 * knees)

    def cost(width: float) -> float:
        sensor = PointSpread(scale, math.hypot(scale * width, _KEPT))
        seen = by_ring(wiener.Filter.of(shapes, sensor, rows, columns).seen)
        costs, _ = wiener.whittle(seen, observed, counts, _RATIOS, noise)
        return costs.min(axis=(0, 1)).sum()

    costs = np.array([cost(width) for width in _WIDTHS])
    odds = np.cumsum(np.exp(-_INDEPENDENT * len(rings) * (costs - costs.min())))
    width = _WIDTHS[np.searchsorted(odds, _QUANTILE * odds[-1])]
    return PointSpread(scale, round(float(scale * width), 2))

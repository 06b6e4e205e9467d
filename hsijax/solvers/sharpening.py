"""A regression of coarse bands on fine ones that varies across the image.

Its gains carry the detail of the fine bands over to the coarse ones. They are fitted one scale up,
where both kinds of band are known. Bands come before rows here, which XLA vectorises far better.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsijax.sensors.optics import on_both_axes
from hsijax.sensors.point_spread import mirrored

Planes = Float[Array, "batch bands rows columns"]
Gains = Float[Array, "batch fine coarse rows columns"]
Moments = Float[Array, "batch fine bands rows/3 columns/3"]

POOL = 3  # Gains are fitted once for this many pixels each way, and interpolated between.


def smooth(planes: Planes) -> Planes:
    """The 3 x 3 binomial filter."""
    for axis in (-1, -2):
        ends = [(1, 1) if each == axis else (0, 0) for each in range(-planes.ndim, 0)]
        padded, length = jnp.pad(planes, ends, "edge"), planes.shape[axis]
        before, after = (jax.lax.slice_in_dim(padded, at, at + length, 1, axis) for at in (0, 2))
        planes = planes / 2 + (before + after) / 4
    return planes


def local_moments(fine: Planes, coarse: Planes) -> Moments:
    """Local means of the products of the fine bands with themselves and with the coarse bands."""
    products = fine[:, :, None] * jnp.concatenate([fine, coarse], axis=1)[:, None]
    rows, columns = (_binomial(n // POOL).repeat(POOL, axis=1) / POOL for n in fine.shape[-2:])
    return on_both_axes(rows, columns, products)


def fit_gains(
    moments: Moments,
    prior: Float[Array, "batch fine coarse rows/3 columns/3"] | float,
    penalty: Float[Array, "batch fine rows/3 columns/3"] | float,
) -> Gains:
    """In each neighbourhood, the gains that minimise

        mean |coarse - fine gains|^2 + energy sum_f penalty_f |gains_f - prior_f|^2,

    where energy is the mean of |fine|^2, which makes the result independent of contrast.
    """
    fine = moments.shape[1]
    gram, cross = moments[:, :, :fine], moments[:, :, fine:]
    identity = np.eye(fine, dtype=np.float32)[..., None, None]
    energy = sum(gram[:, band, band] for band in range(fine)) + jnp.float32(5e-5)
    pull = (energy[:, None] * penalty)[:, :, None]
    system = jnp.concatenate([gram + pull * identity, cross + pull * prior], axis=2)
    for pivot in range(fine):  # Gauss-Jordan: on systems this small it beats a call to LAPACK.
        row = system[:, pivot, None] / system[:, pivot, None, pivot, None]
        system -= (system[:, :, pivot, None] - identity[:, pivot, None]) * row
    gains = system[:, :, fine:]
    *lead, rows, columns = gains.shape
    return jax.image.resize(gains, (*lead, POOL * rows, POOL * columns), "linear")


def apply_gains(
    fine: Float[Array, "batch fine *pixels"], gains: Float[Array, "batch fine coarse *#pixels"]
) -> Float[Array, "batch coarse *pixels"]:
    """The sum over the fine bands, written out: XLA is slow at millions of tiny matrix products."""
    terms = [fine[:, band, None] * gains[:, band] for band in range(fine.shape[1])]
    return sum(terms[1:], terms[0])


def _binomial(length: int) -> Float[np.ndarray, "length length"]:
    taps = np.arange(length)[:, None] + np.arange(-1, 2)
    return mirrored(taps, np.array([0.25, 0.5, 0.25]), length).astype(np.float32)

"""Sharpening coarse bands with fine ones, by a regression that varies across the image.

A 2 x 2 block is its mean and three Haar details. A coarse band gives the mean, so sharpening is
estimating the details, and the result agrees with the observation whatever they are. They are

    details = those of interpolation + (what interpolation misses in the fine bands) @ gains,

with gains fitted one scale up, where both kinds of band are known.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hsijax.sensors.blocks import block_mean

Image = Float[Array, "batch rows columns bands"]
Details = Float[Array, "batch rows columns 3 bands"]
Gains = Float[Array, "batch rows columns fine coarse"]
Moments = Float[Array, "batch rows/3 columns/3 fine bands"]

_POOL = 3  # Gains are fitted once for this many blocks each way, and interpolated between.


def split(image: Float[Array, "batch 2*rows 2*columns bands"]) -> tuple[Image, Details]:
    """Each block's mean, and its horizontal, vertical and diagonal details."""
    (a, b), (c, d) = ([image[:, i::2, j::2] for j in (0, 1)] for i in (0, 1))
    details = jnp.stack([b - a + d - c, c + d - a - b, a - b - c + d], axis=-2)
    return (a + b + c + d) / 4, details / 4


def merge(means: Image, details: Details) -> Float[Array, "batch 2*rows 2*columns bands"]:
    """The inverse of `split`."""
    batch, rows, columns, bands = means.shape
    across, down, diagonal = jnp.unstack(details, axis=-2)
    upper = jnp.stack([means - across - down + diagonal, means + across - down - diagonal], axis=3)
    lower = jnp.stack([means - across + down - diagonal, means + across + down + diagonal], axis=3)
    return jnp.stack([upper, lower], axis=2).reshape(batch, 2 * rows, 2 * columns, bands)


def interpolated_details(means: Image) -> Details:
    """The details of the quadratic surface with these block means."""

    def slope(image: Image, axis: int) -> Image:
        before, after = _neighbours(image, axis)
        return (after - before) / 8

    down = slope(means, 1)
    return jnp.stack([slope(means, 2), down, slope(down, 2)], axis=-2)


def smooth(image: Float[Array, "batch rows columns ..."]) -> Float[Array, "batch rows columns ..."]:
    """The 3 x 3 binomial filter."""
    for axis in (1, 2):
        before, after = _neighbours(image, axis)
        image = (before + after) / 4 + image / 2
    return image


def local_moments(fine: Image, coarse: Image) -> Moments:
    """Local means of the products of the fine bands with themselves and with the coarse bands."""
    products = fine[..., :, None] * jnp.concatenate([fine, coarse], axis=-1)[..., None, :]
    pooled = smooth(block_mean(products.reshape(*fine.shape[:3], -1), _POOL))
    return pooled.reshape(*pooled.shape[:3], *products.shape[3:])


def fit_gains(
    moments: Moments,
    prior: Float[Array, "batch rows/3 columns/3 fine coarse"] | float,
    penalty: Float[Array, "batch rows/3 columns/3 fine"] | float,
) -> Gains:
    """In each neighbourhood, the gains that minimise

        mean |coarse - fine gains|^2 + energy sum_f penalty_f |gains_f - prior_f|^2,

    where energy is the mean of |fine|^2, which makes the result independent of contrast.
    """
    fine = moments.shape[-2]
    gram, cross = moments[..., :fine], moments[..., fine:]
    energy = jnp.trace(gram, axis1=-2, axis2=-1)[..., None] + 5e-5
    pull = (energy * penalty)[..., None]
    system = jnp.concatenate([gram + pull * jnp.eye(fine), cross + pull * prior], axis=-1)
    for pivot in range(fine):  # Gauss-Jordan: on systems this small it beats a call to LAPACK.
        row = system[..., pivot, None, :] / system[..., pivot, None, pivot, None]
        system -= (system[..., pivot, None] - jnp.eye(fine)[:, pivot, None]) * row
    return enlarge(system[..., fine:], _POOL)


def apply_gains(
    fine: Float[Array, "batch rows columns n fine"], gains: Gains
) -> Float[Array, "batch rows columns n coarse"]:
    """`fine @ gains`, written out, since XLA is slow at millions of tiny matrix products."""
    terms = [fine[..., band, None] * gains[..., None, band, :] for band in range(fine.shape[-1])]
    return sum(terms[1:], terms[0])


def follow(guide: Image, coarse: Float[Array, "batch rows/side columns/side bands"]) -> Image:
    """Coarse bands at the resolution of similar guide bands, keeping a smooth ratio to them."""
    floor = 0.02  # Keeps the ratio steady over water.
    side = guide.shape[1] // coarse.shape[1]
    guide = jnp.maximum(guide, 0) + floor
    sharp = guide * enlarge((coarse + floor) / block_mean(guide, side), side) - floor
    # One over-relaxed correction restores most of the block means, where copying would show blocks.
    return sharp + 1.7 * enlarge(coarse - block_mean(sharp, side), side)


def enlarge(image: Float[Array, "batch rows columns ..."], factor: int) -> Array:
    """Bilinear interpolation between pixel centres."""
    batch, rows, columns, *rest = image.shape
    return jax.image.resize(image, (batch, rows * factor, columns * factor, *rest), "linear")


def _neighbours(image: Array, axis: int) -> tuple[Array, Array]:
    """Each pixel's predecessor and successor along an axis. At an edge, the pixel itself."""
    padded = jnp.pad(image, [(int(a == axis),) * 2 for a in range(image.ndim)], mode="edge")
    length = image.shape[axis]
    before, after = (jax.lax.slice_in_dim(padded, at, at + length, axis=axis) for at in (0, 2))
    return before, after

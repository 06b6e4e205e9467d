"""Wiener super-resolution, and the estimate of its prior and noise from the coarse image.

With mirrored borders the degradation takes each fine cosine to one coarse cosine, so the filter
is exact in the cosine transform, aliasing included.
"""

import functools
import itertools
import math
from typing import NamedTuple

import chex
import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import fft

from hsijax.sensors.blocks import Image
from hsijax.sensors.point_spread import PointSpread, separable

KNEES, _SLOPES = (0.01, 0.04, 0.1, 0.2), (1.25, 1.5, 1.75)
_RATIOS = np.geomspace(1e-10, 1e5, 121)
_EVIDENCE = 0.1  # nats per pixel that overrule the expected noise


class Prior(NamedTuple):
    """Each channel's power, (knee^2 + f^2)^-slope at f cycles per coarse pixel, and its noise.

    Attributes:
        ratio: The noise variance, in the units of that power.
        noise: Its standard deviation, in the units of the image.
    """

    knee: Float[np.ndarray, " channels"]
    slope: Float[np.ndarray, " channels"]
    ratio: Float[np.ndarray, " channels"]
    noise: Float[np.ndarray, " channels"]

    def first(self, count: int) -> "Prior":
        return Prior(*(field[:count] for field in self))


class Filter(NamedTuple):
    """The filter for one size of image, as arrays, so that each image of a batch may have its own.

    Attributes:
        down: The degradation between cosine transforms, from row to row.
        across: The same from column to column.
        power: The prior's.
        seen: The power that the coarse image then has, noise included.
    """

    down: Float[np.ndarray, "rows fine_rows"]
    across: Float[np.ndarray, "columns fine_columns"]
    power: Float[np.ndarray, "fine_rows fine_columns channels"]
    seen: Float[np.ndarray, "rows columns channels"]

    @classmethod
    def of(cls, prior: Prior, sensor: PointSpread, rows: int, columns: int) -> "Filter":
        down, across = _aliasing(sensor, rows), _aliasing(sensor, columns)
        power = _power(prior.knee, prior.slope, rows, columns, sensor.scale)
        return cls(down, across, power, separable(down**2, across**2, power) + prior.ratio)

    def deconvolve(self, coarse: Image) -> Image:
        return self._from_cosines(cosine_transform(coarse))

    def unseen(self, detail: Image) -> Image:
        seen = separable(self.down, self.across, cosine_transform(detail))
        return detail - self._from_cosines(seen)

    def _from_cosines(self, coarse: Image) -> Image:
        fine = self.power * separable(self.down.T, self.across.T, coarse / self.seen)
        return separable(_cosines(fine.shape[-3]).T, _cosines(fine.shape[-2]).T, fine)


@functools.partial(jax.jit, static_argnames="sensor")
@jax.default_matmul_precision("highest")
def deconvolve(
    coarse: Float[Array, "*batch rows columns channels"], prior: Prior, sensor: PointSpread
) -> Float[Array, "*batch fine_rows fine_columns channels"]:
    """The mean of a Gaussian image x given y = D x + noise: S D' (D S D' + noise^2)^-1 y."""
    chex.assert_tree_shape_suffix(prior, coarse.shape[-1:])
    return Filter.of(prior, sensor, *coarse.shape[-3:-1]).deconvolve(coarse)


def unseen(
    detail: Float[Array, "*batch rows columns channels"], prior: Prior, sensor: PointSpread
) -> Float[Array, "*batch rows columns channels"]:
    """(I - W D) detail: the part that can join a Wiener estimate and leave it true to the data."""
    return detail - deconvolve(sensor(detail), prior, sensor)


def cosine_transform(image: Image) -> Image:
    return separable(_cosines(image.shape[-3]), _cosines(image.shape[-2]), image)


def reach(sensor: PointSpread) -> int:
    """The distance in coarse pixels past which the filter is negligible, even without noise."""
    sigma = sensor.sigma / sensor.scale
    return 6 + math.ceil(26 * sigma * min(sigma, 1))


def fit_prior(
    periodogram: Float[np.ndarray, "rows columns channels"], noise: float, sensor: PointSpread
) -> Prior:
    """The likeliest prior for these squared cosine coefficients."""
    rows, columns, channels = periodogram.shape
    knees, slopes = np.array(list(itertools.product(KNEES, _SLOPES))).T
    seen = Filter.of(Prior(knees, slopes, 0 * knees, 0 * knees), sensor, rows, columns).seen
    seen, observed = seen.reshape(rows * columns, -1)[1:], periodogram.reshape(-1, channels)[1:]

    # A blur that all but erases some cosine has an inverse that rings too far for any tile.
    ratios = _RATIOS if transfer(sensor, 64).min() > 0.005 else _RATIOS[_RATIOS > 1e-4]
    costs, noises = whittle(seen, observed, np.ones(len(seen)), ratios, noise)
    ratio, shape = np.divmod(costs.reshape(-1, channels).argmin(axis=0), len(knees))
    fields = knees[shape], slopes[shape], ratios[ratio], noises[ratio, shape, range(channels)]
    return Prior(*(field.astype(np.float32) for field in fields))


def whittle(
    seen: Float[np.ndarray, "cosines shapes"],
    observed: Float[np.ndarray, "cosines channels"],
    counts: Float[np.ndarray, " cosines"],
    ratios: Float[np.ndarray, " ratios"],
    noise: float,
) -> tuple[
    Float[np.ndarray, "ratios shapes channels"], Float[np.ndarray, "ratios shapes channels"]
]:
    """The nats per cosine of each shape and ratio at its best level, and the noise that it implies.

    Aliased detail and noise look alike, so the expected `noise` stands unless the evidence is
    against it. Power that the blur cannot have let through is such evidence, whatever its cause.
    """
    shares = counts / counts.sum()
    weighted = shares[:, None] * observed
    levels = np.stack([(1 / (seen + ratio)).T @ weighted for ratio in ratios]) + 1e-30
    volumes = np.stack([shares @ np.log(seen + ratio) for ratio in ratios])
    noises = np.sqrt(levels * ratios[:, None, None])
    doubt = _EVIDENCE * np.minimum(np.log(np.maximum(noises, 1e-6) / max(noise, 1e-6)) ** 2 * 4, 1)
    return (np.log(levels) + volumes[..., None]) / 2 + doubt, noises


def transfer(sensor: PointSpread, size: int) -> Float[np.ndarray, " size"]:
    """The share of each coarse cosine's amplitude that survives the blur."""
    return np.diagonal(_aliasing(sensor, size)) * math.sqrt(sensor.scale)


def _power(
    knee: np.ndarray, slope: np.ndarray, rows: int, columns: int, scale: int
) -> Float[np.ndarray, "fine_rows fine_columns channels"]:
    down, across = (np.arange(n * scale, dtype=np.float32) / (2 * n) for n in (rows, columns))
    return (knee**2 + down[:, None, None] ** 2 + across[:, None] ** 2) ** -slope


@functools.lru_cache(128)
def _aliasing(sensor: PointSpread, size: int) -> Float[np.ndarray, "size fine"]:
    """The degradation between cosine transforms. A column has one entry at most."""
    return _cosines(size) @ sensor.matrix(size) @ _cosines(size * sensor.scale).T


@functools.lru_cache(16)
def _cosines(size: int) -> Float[np.ndarray, "size size"]:
    return fft.dct(np.eye(size), axis=0, norm="ortho")

"""A coarser imager: a Gaussian blur, then bicubic sampling at the centres of larger pixels."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float

from hsijax.sensors.blocks import Image


@dataclasses.dataclass(frozen=True)
class PointSpread:
    """The degradation, for NumPy or JAX images with any leading axes. Borders are mirrored.

    Attributes:
        scale: Fine pixels per coarse pixel, along each axis.
        sigma: Of the Gaussian, in fine pixels. It is cut off at three times that.
    """

    scale: int
    sigma: float

    def __call__(self, fine: Image) -> Image:
        rows, columns = (self.matrix(n // self.scale) for n in fine.shape[-3:-1])
        return separable(rows, columns, fine)

    def matrix(self, size: int) -> Float[np.ndarray, "size fine"]:
        """The degradation along one axis."""
        length, radius = size * self.scale, math.ceil(3 * self.sigma)
        offsets = np.arange(-radius, radius + 1)
        bell = np.exp(-0.5 * (offsets / self.sigma) ** 2)
        blur = mirrored(np.arange(length)[:, None] + offsets, bell / bell.sum(), length)
        return _keys((np.arange(size) + 0.5) * self.scale - 0.5, length) @ blur

    def interpolate(self, coarse: Image) -> Image:
        """Bicubic interpolation onto the fine grid, which leaves the blur as it is."""
        rows, columns = (
            _keys((np.arange(n * self.scale) + 0.5) / self.scale - 0.5, n)
            for n in coarse.shape[-3:-1]
        )
        return separable(rows, columns, coarse)


@jax.default_matmul_precision("highest")
def separable(rows: np.ndarray, columns: np.ndarray, image: Image) -> Image:
    """Multiplies each band by one matrix down its rows and by another along its columns."""
    *lead, height, width, bands = image.shape
    xp = image.__array_namespace__()
    planes = xp.moveaxis(image, -1, -3).reshape(-1, width) @ columns.T.astype(image.dtype)
    planes = planes.reshape(-1, height, len(columns)).mT.reshape(-1, height)
    planes = planes @ rows.T.astype(image.dtype)
    return planes.reshape(*lead, bands, len(columns), len(rows)).swapaxes(-1, -3)


def _keys(positions: Float[np.ndarray, " count"], length: int) -> Float[np.ndarray, "count length"]:
    """Samples a line by Keys' cubic convolution."""
    taps = np.floor(positions).astype(int)[:, None] + np.arange(-1, 3)
    return mirrored(taps, cubic(taps - positions[:, None]), length)


def cubic(offsets: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Keys' kernel, with a = -0.5, for offsets of up to 2."""
    x = np.abs(offsets)
    return np.where(x <= 1, (1.5 * x - 2.5) * x * x + 1, ((-0.5 * x + 2.5) * x - 4) * x + 2)


def mirrored(taps: np.ndarray, weights: np.ndarray, length: int) -> np.ndarray:
    """A matrix with a row of weights for each row of taps, folded back at the line's ends."""
    folded = taps % (2 * length)
    matrix = np.zeros((len(taps), length))
    rows = np.arange(len(taps))[:, None]
    np.add.at(matrix, (rows, np.minimum(folded, 2 * length - 1 - folded)), weights)
    return matrix

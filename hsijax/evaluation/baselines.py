"""Simple methods that a learned one has to beat."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from hsijax.sensors import optics
from hsijax.sensors.blocks import block_mean
from hsijax.sensors.optics import GROUPS, Optics
from hsijax.sensors.sentinel2 import BANDS_10M


def ridge(
    inputs: Float[np.ndarray, "count features"],
    targets: Float[np.ndarray, "count bands"],
    weight: float,
) -> Float[np.ndarray, "features bands"]:
    """The matrix M that minimises mean |inputs M - targets|^2 + weight |M|^2."""
    inputs = inputs.astype(np.float64)
    gram = inputs.T @ inputs + len(inputs) * weight * np.eye(inputs.shape[1])
    return np.linalg.solve(gram, inputs.T @ targets).astype(np.float32)


def sharpen(
    sentinel: Float[np.ndarray, "rows columns 12"], found: Sequence[Optics]
) -> Float[np.ndarray, "rows columns 12"]:
    """Gives the 20 and 60 m bands the detail of the 10 m bands, through each group's optics.

    A group's edges are regressed on those that it would see of the 10 m bands, in Gaussian
    neighbourhoods that lean on the whole scene's gains. What the result misses of the measurements
    is put back. Rows and columns must be multiples of 6.
    """

    def edges(planes: np.ndarray) -> np.ndarray:
        return planes - ndimage.uniform_filter(planes, 3, axes=(-2, -1))

    def solve(moments: np.ndarray, weight: float, prior: np.ndarray | float) -> np.ndarray:
        gram, cross = moments[..., :4], moments[..., 4:]
        pull = weight * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] + 1e-6
        return np.linalg.solve(gram + pull * np.eye(4), cross + pull * prior)

    sharp = np.moveaxis(sentinel, -1, 0).copy()
    fine = sharp[BANDS_10M]
    for group, own in zip(GROUPS, found, strict=True):
        view = optics.view(group.side, own, *sentinel.shape[:2])
        measured = np.moveaxis(block_mean(sentinel[..., group.bands], group.side), -1, 0)
        seen = view.down(fine)
        both = edges(np.concatenate([seen, measured]))
        products = np.einsum("frc,brc->rcfb", both[:4], both)
        overall = solve(products.mean(axis=(0, 1)), 1e-3, 0)
        gains = solve(ndimage.gaussian_filter(products, 3, axes=(0, 1)), 3e-3, overall)
        gains = ndimage.zoom(gains, (group.side,) * 2 + (1, 1), None, 1, "nearest", grid_mode=True)
        estimate = view.up(measured) + np.einsum("frc,rcfb->brc", fine - view.up(seen), gains)
        sharp[list(group.bands)] = estimate + view.up(measured - view.down(estimate))
    return np.moveaxis(sharp, 0, -1)

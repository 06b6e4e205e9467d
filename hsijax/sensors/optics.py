"""How Sentinel-2's coarse bands see the 10 m grid: displaced, blurred, then averaged in blocks.

All three steps act on rows and on columns alike, so a band's view is a matrix for each axis.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hsijax.sensors import point_spread
from hsijax.sensors.blocks import Image


class Optics(NamedTuple):
    """What comes before the block mean, in 10 m pixels.

    Attributes:
        blur: The sigma of a Gaussian, beyond the blur that the 10 m bands have.
        shift: How far down and to the right the image lies from B02's.
    """

    blur: float = 0.0
    shift: tuple[float, float] = (0.0, 0.0)


class Group(NamedTuple):
    """Bands that share their optics, as indices into the twelve."""

    name: str
    bands: tuple[int, ...]
    side: int
    typical: Optics  # of real Level-2A scenes


GROUPS = (
    Group("B01", (0,), 6, Optics(3.1)),
    Group("B05 to B8A", (4, 5, 6, 8), 2, Optics(0.8)),
    Group("B09", (9,), 6, Optics(2.0)),
    Group("B11 and B12", (10, 11), 2, Optics(1.05)),
)

# For each side, the variance of a measurement's error over that of a step between 10 m pixels.
_NOISE = {2: 0.05, 6: 0.3}


class View(NamedTuple):
    """A group's view of a window, and the way back."""

    down_rows: Float[np.ndarray, "*batch coarse_rows rows"]
    down_columns: Float[np.ndarray, "*batch coarse_columns columns"]
    up_rows: Float[np.ndarray, "*batch rows coarse_rows"]
    up_columns: Float[np.ndarray, "*batch columns coarse_columns"]

    def down(self, planes: Image) -> Image:
        """What the group would measure of (..., bands, rows, columns) at 10 m."""
        return on_both_axes(self.down_rows, self.down_columns, planes)

    def up(self, planes: Image) -> Image:
        """The likeliest 10 m planes behind these measurements: registered, and deblurred."""
        return on_both_axes(self.up_rows, self.up_columns, planes)


def view(
    side: int,
    optics: Optics,
    rows: int | Bool[np.ndarray, " rows"],
    columns: int | Bool[np.ndarray, " columns"],
) -> View:
    """The view of a window. For an axis, give its length, or say where it is a mirror image.

    A mirror image is displaced the other way.
    """
    downs, ups = [], []
    for axis, shift in zip((rows, columns), optics.shift, strict=True):
        mirrored = np.zeros(axis, bool) if isinstance(axis, int) else axis
        down, up = _there_and_back(side, optics.blur, shift, tuple(mirrored[::side].tolist()))
        downs.append(down)
        ups.append(up)
    return View(*downs, *ups)


def observe(planes: Float[np.ndarray, "... rows columns"], side: int, optics: Optics) -> np.ndarray:
    """`View.down` alone."""
    rows, columns = (
        sampling(length, side, optics.blur, shift)
        for length, shift in zip(planes.shape[-2:], optics.shift, strict=True)
    )
    return rows @ (planes @ columns.T)


def sampling(length: int, side: int, blur: float, shift: float) -> Float[np.ndarray, "coarse fine"]:
    """The view along one axis, whose ends are mirrored."""
    radius, whole = int(4 * blur + 0.5), math.floor(-shift)
    bell = np.exp(np.arange(-radius, radius + 1) ** 2 / -max(2 * blur**2, 1e-2))
    moved = point_spread.cubic(np.arange(-1, 3) + whole + shift)
    taps = np.convolve(np.convolve(bell, moved), np.ones(side))
    places = np.arange(0, length, side)[:, None] + np.arange(len(taps)) + (whole - 1 - radius)
    return point_spread.mirrored(places, taps / taps.sum(), length).astype(np.float32)


def on_both_axes(rows: np.ndarray, columns: np.ndarray, planes: Image) -> Image:
    """Multiplies planes by one matrix down their rows, and by another along their columns."""
    return rows[..., None, :, :] @ (planes @ columns[..., None, :, :].mT)


@functools.lru_cache(maxsize=64)
def _there_and_back(
    side: int, blur: float, shift: float, mirrored: tuple[bool, ...]
) -> tuple[Float[np.ndarray, "coarse fine"], Float[np.ndarray, "fine coarse"]]:
    """The way back is kriging: a line of ground is taken to be a random walk."""
    length = side * len(mirrored)
    down = sampling(length, side, blur, shift)
    if shift and any(mirrored):
        down = np.where(np.array(mirrored)[:, None], sampling(length, side, blur, -shift), down)
    places = np.arange(length)
    seen = down @ (length - np.abs(places - places[:, None]) / 2)
    up = np.linalg.solve(seen @ down.T + _NOISE[side] * np.eye(len(down)), seen).T
    up = np.where(np.abs(up) > 1e-6, up, 0)  # Products with denormal numbers are slow.
    return down, (up / up.sum(axis=1, keepdims=True)).astype(np.float32)

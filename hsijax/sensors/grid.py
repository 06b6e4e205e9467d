"""Sentinel-2's 20 and 60 m pixels, recovered from twelve bands on the 10 m grid."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hsijax.cube import Scene
from hsijax.sensors.blocks import block_copy, block_mean
from hsijax.sensors.sentinel2 import BANDS, BANDS_10M, BANDS_20M, BANDS_60M

Bands = Float[np.ndarray, "rows columns 12"]

_SAMPLE = 192  # The side of the windows that `find_grid` looks at.
_ALL = np.ones(len(BANDS), bool)


class Grid(NamedTuple):
    """How the coarse bands lie on the 10 m grid.

    Attributes:
        phase: The first row and column at which a 60 m pixel starts.
        bilinear: Whether the 20 m pixels were interpolated instead of copied.
    """

    phase: tuple[int, int]
    bilinear: bool


def in_twelve_bands(
    window: Float[np.ndarray, "rows columns bands"], names: tuple[str, ...] | None
) -> Bands:
    """Sentinel-2's bands in their places, with no data in those that are not named."""
    if window.shape[-1] == len(BANDS):
        return window
    bands = np.full((*window.shape[:2], len(BANDS)), np.nan, np.float32)
    bands[..., np.isin(BANDS, names or ())] = window
    return bands


def with_twelve_bands(scene: Scene) -> Scene:
    """The scene's values as `in_twelve_bands` gives them."""
    return Scene(
        (*scene.shape[:2], len(BANDS)),
        scene.name,
        lambda rows, columns: in_twelve_bands(scene.window(rows, columns), scene.band_names),
    )


def aligned(scene: Scene, phase: tuple[int, int]) -> Scene:
    """The scene from its first whole 60 m pixel on."""
    (rows, columns, bands), (top, left) = scene.shape, phase

    def window(down: slice, across: slice) -> np.ndarray:
        down = slice(down.start + top, down.stop + top)
        return scene.window(down, slice(across.start + left, across.stop + left))

    return Scene((max(rows - top, 0), max(columns - left, 0), bands), scene.name, window)


def find_grid(scene: Scene) -> Grid:
    """Reads the grid from the values, since a crop or an export does not record it."""
    windows = _textured_windows(scene)
    row, column = (_phase([w.swapaxes(0, axis) for w in windows]) for axis in (0, 1))
    # Bilinear interpolation leaves no third difference across the middle of a 20 m pixel.
    lines = [window[(row + 1) % 2 :, :, BANDS_20M] for window in windows]
    third, first = (sum(np.nansum(np.abs(np.diff(x, n, 0)[::2])) for x in lines) for n in (3, 1))
    return Grid((row, column), bool(0 < third < 0.2 * first))


def restore_blocks(window: Bands, bilinear: bool, present: Bool[np.ndarray, " 12"] = _ALL) -> Bands:
    """A window of whole 60 m pixels with no gaps, whose block means are the sensor's values.

    A block that is partly missing keeps the mean of the rest. Other gaps take the nearest value.
    Bands that are not `present` become zero.
    """
    if not present.all():
        window = np.where(present, window, 0)
    if not bilinear and np.isfinite(window).all():
        return window
    restored = np.empty_like(window)
    for bands, side in ((BANDS_10M, 1), (BANDS_20M, 2), (BANDS_60M, 6)):
        values = window[..., bands]
        known = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            share = block_mean(known.astype(np.float32), side)
            native = block_mean(np.where(known, values, 0), side) / share
        if bilinear and side == 2:
            exact = _undo_bilinear(_undo_bilinear(values).swapaxes(0, 1)).swapaxes(0, 1)
            native = np.where(np.isfinite(exact), exact, native)
        restored[..., bands] = block_copy(fill_gaps(native), side)
    return restored


def _textured_windows(scene: Scene) -> list[Bands]:
    """A few windows, from the centre outwards, until they hold enough edges."""
    spans = []
    for extent in scene.shape[:2]:
        starts = [int(at * max(extent - _SAMPLE, 0)) // 6 * 6 for at in (0.5, 0, 1, 0.25, 0.75)]
        spans.append([slice(at, min(at + _SAMPLE, extent)) for at in dict.fromkeys(starts)])
    windows, edges = [], 0
    for rows, columns in itertools.product(*spans):
        windows.append(scene.window(rows, columns))
        edges += int((np.abs(np.diff(windows[-1][..., BANDS_20M], axis=1)) > 0).sum((0, 1)).max())
        if edges > 2000:
            break
    return windows


def _phase(windows: list[Bands]) -> int:
    """Copied or interpolated, a band changes more at its pixels' edges than at their centres."""

    def contrast(bands: np.ndarray, side: int) -> Float[np.ndarray, " 6"]:
        changes = [np.nansum(np.abs(np.diff(w[..., bands], axis=0)), (1, 2)) for w in windows]
        phases = np.concatenate([np.arange(1, len(window)) for window in windows]) % side
        totals = np.bincount(phases, np.concatenate(changes), side)
        steps = np.resize(totals / np.maximum(np.bincount(phases, minlength=side), 1), 6)
        return steps - np.roll(steps, 3)

    # Should the two grids disagree, the 20 m one wins: it holds most of the information.
    return int(np.lexsort((-contrast(BANDS_60M, 6), -contrast(BANDS_20M, 2)))[0])


def _undo_bilinear(values: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "half_rows ..."]:
    padded = np.concatenate([values[:1], values, values[-1:]])
    return 0.75 * (values[::2] + values[1::2]) - 0.25 * (padded[:-2:2] + padded[3::2])


def fill_gaps(
    image: Float[np.ndarray, "rows columns bands"],
) -> Float[np.ndarray, "rows columns bands"]:
    """Gaps take the nearest value, so that a network sees no edge where the ground has none."""
    gaps = ~np.isfinite(image).all(axis=-1)
    if gaps.any() and not gaps.all():
        from scipy.ndimage import distance_transform_edt  # Slow to import, and seldom needed.

        nearest = distance_transform_edt(gaps, return_distances=False, return_indices=True)
        image = np.where(np.isfinite(image), image, image[tuple(nearest)])
    return np.nan_to_num(image, posinf=0, neginf=0)

"""Parts of an image: random crops, its middle, and scattered pixels."""

import dataclasses
import math
import weakref
from collections.abc import Iterator

import numpy as np
from affine import Affine
from jaxtyping import Bool, Float
from scipy import ndimage

from hsijax.cube import Cube, Scene
from hsijax.errors import UserError

_ATTEMPTS = 200
_STRIP = 2**22  # values read at a time

_WHOLE: weakref.WeakKeyDictionary[Scene, Bool[np.ndarray, "rows columns"]]
_WHOLE = weakref.WeakKeyDictionary()


def random_crop(
    rng: np.random.Generator, scene: Scene, size: int, grid: int = 1
) -> Float[np.ndarray, "size size bands"]:
    """A square with no gaps that starts on a multiple of `grid`, flipped and turned at random."""
    return turned_crop(rng, scene, size, grid)[0]


def turned_crop(
    rng: np.random.Generator, scene: Scene, size: int, grid: int = 1
) -> tuple[Float[np.ndarray, "size size bands"], Float[np.ndarray, "2 2"]]:
    """A `random_crop`, and the matrix that takes a step (down, right) in the scene to one in it."""
    rows, columns, _ = scene.shape
    if size > min(rows, columns):
        raise UserError(
            f"{scene.name} has {rows} x {columns} pixels, too few for crops of {size}. "
            "Lower --config.data.crop, or leave the file out."
        )
    empty = np.ones(scene.shape[2], bool)
    for top, left in _corners(rng, scene, size, grid):
        crop = scene.window(slice(top, top + size), slice(left, left + size))
        if np.isfinite(crop).all():
            turns, way = int(rng.integers(4)), -1 if rng.random() < 0.5 else 1
            turn = np.diag([way, 1]) @ np.linalg.matrix_power([[0, -1], [1, 0]], turns)
            return np.rot90(crop, turns)[::way], turn
        empty &= ~np.isfinite(crop).any(axis=(0, 1))
    _refuse_empty_bands(scene, empty)
    raise UserError(
        f"{scene.name} has no data somewhere in every crop of {size} x {size}. "
        "Lower --config.data.crop, or leave the file out."
    )


def middle(scene: Scene, side: int) -> Cube:
    """The middle rows and columns, at most `side` of each, in their place on the map."""
    rows, columns = (
        slice(max(extent - side, 0) // 2, min((extent + side) // 2, extent))
        for extent in scene.shape[:2]
    )
    moved = scene.transform and scene.transform * Affine.translation(columns.start, rows.start)
    part = Cube(scene.window(rows, columns), **scene.metadata())
    return dataclasses.replace(part, transform=moved)


def strips(scene: Scene) -> Iterator[Float[np.ndarray, "_rows columns bands"]]:
    """The whole scene from the top down, some rows at a time."""
    rows, columns, bands = scene.shape
    height = max(_STRIP // (columns * bands), 1)
    for top in range(0, rows, height):
        yield scene.window(slice(top, min(top + height, rows)), slice(0, columns))


def sample_pixels(scene: Scene, count: int) -> Float[np.ndarray, "pixels bands"]:
    """About `count` pixels that have data, from all over the scene, or every one if it is small."""
    rows, columns, bands = scene.shape
    rng, parts, empty = np.random.default_rng(0), [], np.ones(bands, bool)
    for strip in strips(scene):
        pixels = strip.reshape(-1, bands)
        known = np.flatnonzero(np.isfinite(pixels.sum(axis=1)))
        if not len(known):
            empty &= ~np.isfinite(pixels).any(axis=0)
        share = math.ceil(len(known) * count / (rows * columns))
        parts.append(pixels[known if share >= len(known) else rng.choice(known, share, False)])
    if not len(pixels := np.concatenate(parts)):
        _refuse_empty_bands(scene, empty)
        raise UserError(f"{scene.name} has no pixel with data in every band. Check the file.")
    return pixels


def _corners(
    rng: np.random.Generator, scene: Scene, size: int, grid: int
) -> Iterator[tuple[int, int]]:
    """Places for a crop: guesses, and last one that has no gap, for a scene of mostly border."""
    for _ in range(_ATTEMPTS):
        top, left = (grid * int(rng.integers((n - size) // grid + 1)) for n in scene.shape[:2])
        yield top, left
    if scene not in _WHOLE:
        _WHOLE[scene] = np.vstack([np.isfinite(strip).all(axis=-1) for strip in strips(scene)])
    clear = ndimage.minimum_filter(_WHOLE[scene], size, mode="constant", origin=-(size // 2))
    if len(places := np.argwhere(clear[::grid, ::grid])):
        top, left = (grid * rng.choice(places)).tolist()
        yield top, left


def _refuse_empty_bands(scene: Scene, empty: Bool[np.ndarray, " bands"]) -> None:
    if empty.any() and not empty.all():
        raise UserError(
            f"{scene.name} has no data in these bands: "
            f"{', '.join(map(str, np.flatnonzero(empty) + 1))} (from 1). Save it without them, or "
            "fill them with --config=ipnet."
        )

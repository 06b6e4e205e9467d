"""What counts as damage in a scene."""

import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from hsijax import io
from hsijax.cube import Scene
from hsijax.data.masks import Mask
from hsijax.errors import UserError
from hsijax.io.parts import Part

log = logging.getLogger(__name__)

Values = Float[np.ndarray, "rows columns bands"]
Marks = Callable[[slice, slice], Bool[np.ndarray, "rows columns #bands"]]

_BLOCK = 256
_SHORTEST_LINE = 8  # Fewer equal values than this may be chance.
_WIDEST_STRIPE = 32  # Wider no-data that reaches the edge is border.


def blocks(scene: Scene) -> Iterator[tuple[slice, slice]]:
    """Windows of nearly equal size that cover the scene."""
    edges = (np.linspace(0, n, -(-n // _BLOCK) + 1).astype(int).tolist() for n in scene.shape[:2])
    rows, columns = ([slice(*pair) for pair in itertools.pairwise(each)] for each in edges)
    return itertools.product(rows, columns)


def blank(scene: Scene, marks: Marks | None = None) -> Scene:
    """The scene with NaN for its marked values and for infinities."""

    def window(rows: slice, columns: slice) -> Values:
        values = scene.window(rows, columns)
        lost = np.isinf(values) | (marks(rows, columns) if marks else False)
        return np.where(lost, np.float32(np.nan), values) if lost.any() else values

    return dataclasses.replace(scene, window=window)


def from_file(path: Path, scene: Scene) -> Marks:
    """The values that are neither zero nor no-data in a mask of one band, or of all.

    The mask covers the whole image, even where only a part of that is fetched.
    """
    whole, (top, left) = (scene.whole, scene.origin) if isinstance(scene, Part) else (scene, (0, 0))
    with io.open_scene(path) as mask:
        (rows, columns, _), bands = whole.shape, scene.shape[2]
        refusal = UserError(
            f"The mask {path} is {' x '.join(map(str, mask.shape))}, but {scene.name} is {rows} x "
            f"{columns} x {bands}. Give a mask of the same pixels, with 1 band or {bands}."
        )
        if mask.shape[:2] != (rows, columns):
            raise refusal
        packed = np.empty((*scene.shape[:2], -(-mask.shape[2] // 8)), np.uint8)
        grey = True  # as a black and white picture saved in colour is
        for down, across in blocks(scene):
            within = slice(down.start + top, down.stop + top)
            marked = np.abs(mask.window(within, slice(across.start + left, across.stop + left))) > 0
            packed[down, across] = np.packbits(marked, axis=-1)
            grey &= bool((marked == marked[..., :1]).all())
        if mask.shape[2] != bands and not (grey and mask.shape[2] in (1, 3)):
            raise refusal
    count = 1 if grey else bands
    return lambda *window: np.unpackbits(packed[window], axis=-1, count=count).view(bool)


def dead_lines(scene: Scene) -> Marks:
    """The rows and columns that hold one value, in each band where most lines do not."""
    shapes = [(extent, scene.shape[2]) for extent in scene.shape[:2]]
    lows, highs = ([np.full(shape, np.nan, np.float32) for shape in shapes] for _ in range(2))
    counts = [np.zeros(shape, int) for shape in shapes]
    for block in blocks(scene):
        values = scene.window(*block)
        for axis, lines in enumerate(block):
            lows[axis][lines] = np.fmin(lows[axis][lines], np.fmin.reduce(values, 1 - axis))
            highs[axis][lines] = np.fmax(highs[axis][lines], np.fmax.reduce(values, 1 - axis))
            counts[axis][lines] += np.isfinite(values).sum(1 - axis)

    def dead(axis: int) -> Bool[np.ndarray, "lines bands"]:
        constant = (lows[axis] == highs[axis]) & (counts[axis] >= _SHORTEST_LINE)
        return constant & (constant.sum(axis=0) < (lows[axis] < highs[axis]).sum(axis=0))

    dead_rows, dead_columns = dead(0), dead(1)
    found = (lines.any(axis=1).sum() for lines in (dead_rows, dead_columns))
    log.info("%s has %d rows and %d columns that are dead in some band.", scene.name, *found)
    return lambda rows, columns: dead_rows[rows, None] | dead_columns[None, columns]


def border(empty: Mask) -> Mask:
    """The empty pixels around the imaged area, without the stripes and clouds inside it."""
    margin = _WIDEST_STRIPE
    grown = ndimage.maximum_filter(np.pad(~empty, margin), margin + 1)
    closed = ndimage.minimum_filter(grown, margin + 1)[margin:-margin, margin:-margin]
    return ~ndimage.binary_fill_holes(closed)

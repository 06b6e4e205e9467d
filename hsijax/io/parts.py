"""The part of a remote image that is fetched for an area."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from affine import Affine
from jaxtyping import Float
from rasterio.io import DatasetReader

from hsijax.cube import Scene

_HALO = 24  # the least context around an area, in pixels
_GRID = 6  # A part cuts none of Sentinel-2's 60 m pixels.


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Part(Scene):
    """A crop that stands for a remote image, so that no sample, fit or tile looks beyond it.

    Attributes:
        whole: The image.
        origin: The crop's first row and column in it.
        pixels: The wanted area within the crop: first row, first column, rows and columns.
    """

    whole: Scene
    origin: tuple[int, int]
    pixels: tuple[int, int, int, int]


def around(scene: Scene, area: tuple[range, range], files: Sequence[DatasetReader]) -> Part:
    """The area and its halo, widened to the edges of the files' blocks, which come whole anyway."""
    edges = zip(*(_block_edges(scene, file) for file in files), strict=True)
    rows, columns = map(_widened, area, scene.shape, map(np.concatenate, edges))
    top, left = rows.start, columns.start

    def window(down: slice, across: slice) -> Float[np.ndarray, "rows columns bands"]:
        down = slice(down.start + top, down.stop + top)
        return scene.window(down, slice(across.start + left, across.stop + left))

    metadata = scene.metadata()
    metadata["transform"] = scene.transform and scene.transform * Affine.translation(left, top)
    return Part(
        (len(rows), len(columns), scene.shape[2]),
        scene.name,
        window,
        scene.close,
        **metadata,
        whole=scene,
        origin=(top, left),
        pixels=(area[0].start - top, area[1].start - left, len(area[0]), len(area[1])),
    )


def _widened(span: range, extent: int, edges: Float[np.ndarray, " edges"]) -> range:
    start = max((span.start - _HALO) // _GRID * _GRID, 0)
    stop = min(-(-(span.stop + _HALO) // _GRID) * _GRID, extent)
    low = int(np.ceil(edges[edges <= start].max(initial=0) / _GRID)) * _GRID
    high = edges[edges >= stop].min(initial=extent)
    return range(low, extent if high == extent else int(high) // _GRID * _GRID)


def _block_edges(scene: Scene, file: DatasetReader) -> tuple[Float[np.ndarray, " _edges"], ...]:
    """Where a file's blocks meet, in the scene's rows and in its columns."""
    if scene.transform is None or scene.transform.is_degenerate or file.transform.is_identity:
        to_scene = Affine.scale(scene.shape[1] / file.width, scene.shape[0] / file.height)
    else:
        to_scene = ~scene.transform * file.transform
    axes = (to_scene.e, to_scene.f), (to_scene.a, to_scene.c)
    return tuple(
        np.round(np.r_[0:extent:block, extent] * step + start, 3)
        for (step, start), extent, block in zip(axes, file.shape, file.block_shapes[0], strict=True)
    )

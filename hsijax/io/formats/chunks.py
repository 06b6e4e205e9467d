"""How Zarr and NetCDF files cut an image into chunks."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hsijax.cube import Encoding, Header
from hsijax.io.atomic_files import Put

Shape = tuple[int, int, int]  # bands, rows, columns

# A compromise between reading a band of a region and reading a pixel's spectrum.
_SIDES = range(192, 47, -1)
_VALUES = 16 * 192 * 192


def chunked_put(shape: Shape, start: Callable[[Shape], Any]) -> Put:
    """Writes into the array that `start` makes, given chunks that suit the first block.

    It writes one chunk at a time: given many, Zarr goes on writing the rest after one has failed.
    """
    array: Any = None

    def put(row: int, column: int, block: np.ndarray) -> None:
        nonlocal array
        if array is None:
            array = start(chunks_for(shape, *block.shape[1:]))
        for piece in itertools.product(*map(_cuts, (0, row, column), block.shape, array.chunks)):
            in_image, in_block = zip(*piece, strict=True)
            array[in_image] = block[in_block]

    return put


def _cuts(start: int, length: int, chunk: int) -> Iterator[tuple[slice, slice]]:
    """The part of a block in each chunk along one axis: in the image, and in the block."""
    for edge in range(start - start % chunk, start + length, chunk):
        low, high = max(edge, start), min(edge + chunk, start + length)
        yield slice(low, high), slice(low - start, high - start)


def chunks_for(shape: Shape, block_rows: int, block_columns: int) -> Shape:
    """Chunks that a grid of such blocks fills whole, so that none is written twice."""
    bands, rows, columns = shape
    height, width = _side(rows, block_rows), _side(columns, block_columns)
    return _even_part(bands, max(_VALUES // (height * width), 1)), height, width


def stored_bytes(header: Header, block: tuple[int, int]) -> int:
    """A bound on the uncompressed size, with overhanging chunks, coordinates and metadata."""
    rows, columns, bands = header.shape
    shape = bands, rows, columns
    chunk = chunks_for(shape, min(block[0], rows), min(block[1], columns))
    count = math.prod(-(-extent // side) for extent, side in zip(shape, chunk, strict=True))
    size = math.prod(chunk) * np.dtype((header.encoding or Encoding()).dtype).itemsize
    return count * (size + 256) + 8 * (rows + columns) + 1024 * bands + 2**15


def _side(extent: int, block: int) -> int:
    """A divisor of the block. Chunks at the edge are stored whole, so it should overhang little."""
    if block == extent or block < min(_SIDES):
        return _even_part(extent, max(_SIDES))
    sides = [side for side in _SIDES if block % side == 0] or [block]
    snug = (side for side in sides if -extent % side < 0.05 * extent)
    return next(snug, min(sides, key=lambda side: -extent % side))


def _even_part(length: int, most: int) -> int:
    return math.ceil(length / math.ceil(length / most))

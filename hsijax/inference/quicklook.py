"""A small picture of a cube, gathered from its blocks as they are written."""

from pathlib import Path

import numpy as np
from jaxtyping import Shaped
from PIL import Image

from hsijax import io
from hsijax.cube import Cube, Encoding, Header
from hsijax.evaluation import colour
from hsijax.sensors.spectral import nearest_bands

LONGEST_SIDE = 1200


class Quicklook:
    """Keeps every nth pixel of the three bands nearest to true colour that have data."""

    def __init__(self, header: Header) -> None:
        rows, columns, count = header.shape
        self._chosen = False
        self._encoding = header.encoding or Encoding()
        self._stride = -(-max(rows, columns) // LONGEST_SIDE)
        if header.wavelengths is None:
            self._places = np.arange(count, dtype=float)
            self._wanted = (np.array([3, 2, 1]) * count // 4).astype(float)
        else:
            self._places, self._wanted = header.wavelengths, np.array(colour.TRUE_COLOUR, float)
        self._bands = nearest_bands(self._places, self._wanted)
        size = (-(-extent // self._stride) for extent in (rows, columns))
        self._pixels = np.empty((3, *size), np.float32)

    def put(self, row: int, column: int, block: Shaped[np.ndarray, "bands rows columns"]) -> None:
        step = self._stride
        block = block[:, -row % step :: step, -column % step :: step]
        if not self._chosen:  # The first block that has data shows which bands are empty.
            live = (np.isfinite(block) & (block != self._encoding.nodata)).any(axis=(1, 2))
            if live.any():
                places = np.where(live, self._places, np.inf)
                self._bands, self._chosen = nearest_bands(places, self._wanted), True
        kept = block[self._bands]
        top, left = -(-row // step), -(-column // step)
        self._pixels[:, top : top + kept.shape[1], left : left + kept.shape[2]] = np.where(
            kept == self._encoding.nodata, np.nan, kept
        )

    def save(self, path: Path) -> None:
        cube = Cube(np.moveaxis(self._pixels, 0, -1), wavelengths=np.array(colour.TRUE_COLOUR))
        with io.atomic(path) as temporary:
            picture = Image.fromarray(colour.composite(cube, colour.TRUE_COLOUR))
            picture.save(temporary, "PNG", compress_level=1)

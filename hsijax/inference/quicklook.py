"""A small picture of a cube, gathered from its blocks as they are written."""

from pathlib import Path

import numpy as np
from jaxtyping import Float, Shaped
from PIL import Image

from hsijax import io
from hsijax.cube import REFLECTANCE, Cube, Encoding, Header
from hsijax.evaluation import colour
from hsijax.io.formats.qgis_style import write_style
from hsijax.sensors.spectral import nearest_bands

LONGEST_SIDE = 1200

_BRIGHTEST_GROUND = 0.35


class Quicklook:
    """Keeps every nth pixel of the three bands nearest to true colour that have data.

    The blocks are in `encoding`. They hold the header's bands, or the coefficients of a `basis`.
    """

    def __init__(
        self,
        header: Header,
        encoding: Encoding | None = None,
        basis: Float[np.ndarray, "rank bands"] | None = None,
    ) -> None:
        rows, columns, count = header.shape
        self._header, self._basis, self._chosen = header, basis, basis is not None
        self._encoding = encoding or Encoding()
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
        if self._basis is None:
            kept = self._decoded(block[self._bands])
        else:
            weights = (self._basis[:, self._bands].T * self._encoding.scale).astype(np.float32)
            kept = np.tensordot(weights, block, 1) + 0 * self._decoded(block[0])  # with its NaN
        top, left = -(-row // step), -(-column // step)
        self._pixels[:, top : top + kept.shape[1], left : left + kept.shape[2]] = kept

    def save(self, path: Path) -> None:
        with io.atomic(path) as temporary:
            picture = Image.fromarray(colour.composite(self._cube(), colour.TRUE_COLOUR))
            picture.save(temporary, "PNG", compress_level=1)

    def save_style(self, raster: Path) -> None:
        """Reflectance has one stretch for all three bands, which keeps its colours true."""
        (dark, bright), gamma = colour.stretch(self._cube(), colour.TRUE_COLOUR), 1.0
        known = self._pixels[np.isfinite(self._pixels)]
        if self._header.quantity == REFLECTANCE and known.size:
            # Clouds may burn out, unless they or snow fill the scene.
            limit = max(_BRIGHTEST_GROUND, 2 * np.median(known))
            dark, bright = np.full(3, dark.min()), np.full(3, min(1.2 * bright.max(), limit))
            gamma = 1.5
        write_style(raster, self._bands.tolist(), dark.tolist(), bright.tolist(), gamma)

    def _decoded(self, stored: Shaped[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        values = stored * np.float32(self._encoding.scale) + np.float32(self._encoding.offset)
        return np.where(stored == self._encoding.nodata, np.nan, values)

    def _cube(self) -> Cube:
        return Cube(np.moveaxis(self._pixels, 0, -1), wavelengths=np.array(colour.TRUE_COLOUR))

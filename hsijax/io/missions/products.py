"""What the products share: how their files are found, and how stored values become a scene."""

import contextlib
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped
from rasterio.enums import MaskFlags
from rasterio.windows import Window

from hsijax.cube import REFLECTANCE, Scene
from hsijax.io.band_metadata import band_ranges
from hsijax.io.formats import envi, gdal, hdf5
from hsijax.io.formats.envi import StoredWindow
from hsijax.io.limits import check_shape
from hsijax.io.stored_values import Decoder, decoding

logger = logging.getLogger(__name__)

RASTERS = (".tif", ".tiff", ".jp2")
_PICTURES = (".png", ".jpg", ".jpeg")
_IMAGES = (*RASTERS, *hdf5.SUFFIXES, ".hdr", ".vrt", ".mat", ".npy", ".npz", ".zip")
_FILLER = -0.01  # what atmospheric correction leaves in the bands that water vapour hides
_STRIP_ROWS = 512


def product_scene(
    path: Path,
    shape: tuple[int, int, int],
    stored: StoredWindow,
    decode: Decoder,
    close: Callable[[], None] = lambda: None,
    **metadata: Any,
) -> Scene:
    """A scene with no data where a pixel stores 0 in every band, or a bad band holds filler."""
    check_shape(path, shape)
    good = metadata.get("good_bands")
    bad = np.zeros(0, int) if good is None else np.flatnonzero(~good)

    def strip(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        with decoding(path):
            counts = stored(rows, columns)
            values = decode(counts)
        flagged = values[..., bad]
        values[..., bad] = np.where(np.abs(flagged - _FILLER) < 1e-7, np.nan, flagged)
        values[((counts == 0) | np.isnan(values)).all(-1)] = np.nan
        return values

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        if (height := rows.stop - rows.start) <= _STRIP_ROWS:
            return strip(rows, columns)
        # In strips, so that a whole image needs little more memory than its result.
        values = np.empty((height, columns.stop - columns.start, shape[2]), np.float32)
        for top in range(0, height, _STRIP_ROWS):
            part = slice(rows.start + top, min(rows.start + top + _STRIP_ROWS, rows.stop))
            values[top : top + _STRIP_ROWS] = strip(part, columns)
        return values

    metadata["encoding"] = decode.encoding
    return Scene(shape, str(path), window, close, **metadata)


def note_radiance(path: Path, unit: str) -> None:
    logger.info("%s: values are radiance in %s, not reflectance.", path, unit)


def quantity_of(path: Path, is_radiance: bool, unit: str) -> str | None:
    """That of a product which holds reflectance, or else radiance in this unit."""
    if is_radiance:
        note_radiance(path, unit)
    return None if is_radiance else REFLECTANCE


def note_swath(path: Path) -> None:
    logger.warning(
        "%s is a swath as the sensor saw it, so it has no place on Earth. For one, download the "
        "orthorectified product.",
        path,
    )


def note_bad_bands(path: Path, good: Bool[np.ndarray, " bands"] | None) -> None:
    if good is not None and not good.all():
        logger.info(
            "%s: bands %s are marked as bad. Filler (%g) in them is no data; other values stay.",
            *(path, band_ranges(~good), _FILLER),
        )


class Image(NamedTuple):
    """A GeoTIFF, JPEG 2000 or ENVI image: as it describes itself, and as it is stored."""

    scene: Scene
    stored: StoredWindow
    decode: Decoder

    @property
    def is_scaled(self) -> bool:
        return bool(np.any(np.not_equal(self.decode.scales, 1)) or np.any(self.decode.offsets))

    def as_product(self, decode: Decoder, **metadata: Any) -> Scene:
        scene = self.scene
        return product_scene(
            *(Path(scene.name), scene.shape, self.stored, decode, scene.close),
            **(scene.metadata() | metadata),
        )


def open_image(path: Path, files: contextlib.ExitStack) -> Image:
    """An image whose files close with its scene, or with `files`."""
    if path.suffix.lower() not in RASTERS:
        header, data = envi.open_pair(path)
        shape, counts, decoder = envi.open_stored(header, data)
        scene = envi.scene_of(
            path, header, shape, lambda *area: decoder(counts(*area)), decoder.encoding
        )
        return Image(scene, counts, decoder)
    dataset = gdal.open_dataset(path)
    files.callback(dataset.close)
    scene = gdal.as_scene(path, dataset)
    bands, masked = scene.shape[2], MaskFlags.per_dataset in dataset.mask_flag_enums[0]

    def stored(rows: slice, columns: slice) -> Shaped[np.ndarray, "rows columns bands"]:
        area = Window.from_slices(rows, columns)
        with gdal.reading(path):
            values = np.moveaxis(dataset.read(list(range(1, bands + 1)), window=area), 0, -1)
            if masked:
                values[dataset.read_masks(1, window=area) == 0] = 0
        return values

    nodata = [] if dataset.nodata is None else [dataset.nodata]
    scaling = dataset.scales[:bands], dataset.offsets[:bands]
    decode = Decoder(path, dataset.dtypes[0], *scaling, nodata)
    return Image(scene, stored, decode)


def named(folder: Path, pattern: str) -> list[Path]:
    """The files of a folder whose whole names match, in either case. It never raises."""
    matches = re.compile(pattern, re.IGNORECASE).fullmatch
    with contextlib.suppress(OSError):
        return sorted(path for path in folder.iterdir() if matches(path.name) and path.is_file())
    return []


def only_product(folder: Path, locate: Callable[[Path], Path | None]) -> Path | None:
    """The product in a folder that holds no other image."""
    product, pictures = None, []
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            if path.name.startswith((".", "~")):
                continue
            if path.is_dir():
                return None
            if path.suffix.lower() in _PICTURES:
                pictures.append(path.name.lower())
            elif path.suffix.lower() in _IMAGES:
                if (found := locate(path)) is None or product not in (None, found):
                    return None
                product = found
        if product and all(name[:16] == product.name.lower()[:16] for name in pictures):
            return product
    return None

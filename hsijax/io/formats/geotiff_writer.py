"""Writes tiled, band-interleaved GeoTIFF a block at a time."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rasterio.errors import RasterioError
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from hsijax.cube import Encoding, Header
from hsijax.io.atomic_files import Put, atomic, remove_sidecars, unwritable
from hsijax.io.formats import gdal
from hsijax.io.sentinel2.platforms import PLATFORM_TAG, platform_of
from hsijax.io.writer import Storage, Writer

# Each codec's fastest level: higher ones gain little on noisy spectra.
COMPRESSIONS = {"zstd": {"zstd_level": 1}, "deflate": {"zlevel": 1}, "lzw": {}}

# Each divides 384. GDAL writes whole tiles straight to disk, past its cache.
_TILE_SIDES = (384, 192, 128, 96, 64, 32, 16)
_BIGTIFF_BYTES = 4 * 10**9


def stored_bytes(header: Header) -> int:
    """A bound on the uncompressed file's size, with its padding, tile index and tags."""
    rows, columns, bands = header.shape
    side = _tile_side(rows, columns)
    tile = side**2 * np.dtype((header.encoding or Encoding()).dtype).itemsize + 16
    return bands * (_tile_count(rows, columns, side) * tile + 1024) + 4096


@contextlib.contextmanager
def create_geotiff(path: Path, header: Header, storage: Storage) -> Iterator[Put]:
    """Yields the function that writes a block."""
    with atomic(path) as temporary:
        sidecar = temporary.with_name(f"{temporary.name}.aux.xml")  # for a CRS beyond GeoTIFF
        try:
            with _start(temporary, header, storage.compress) as dataset:
                _write_tags(dataset, header)

                def put(row: int, column: int, block: np.ndarray) -> None:
                    dataset.write(block, window=Window(column, row, *block.shape[:0:-1]))

                yield put
            if not _is_whole(temporary):
                raise unwritable(path, "some tiles did not reach the disk")
            remove_sidecars(path)
            for suffix in (".tfw", ".tifw"):
                path.with_suffix(suffix).unlink(missing_ok=True)
            if sidecar.exists():
                sidecar.replace(path.with_name(f"{path.name}.aux.xml"))
        except RasterioError as error:
            raise unwritable(path, error.__cause__ or error) from error
        finally:
            sidecar.unlink(missing_ok=True)


def _tile_count(rows: int, columns: int, side: int) -> int:
    return math.ceil(rows / side) * math.ceil(columns / side)


def _tile_side(rows: int, columns: int) -> int:
    """The largest tile that pads the image by less than a tenth."""
    for side in _TILE_SIDES:
        if _tile_count(rows, columns, side) * side**2 < 1.1 * rows * columns:
            break
    return side


def _start(path: Path, header: Header, compress: str | None) -> DatasetWriter:
    rows, columns, bands = header.shape
    encoding = header.encoding or Encoding()
    side, size, codec = _tile_side(rows, columns), stored_bytes(header), {}
    if compress:
        predictor = 3 if np.dtype(encoding.dtype).kind == "f" else 2
        codec = {"compress": compress, "predictor": predictor, **COMPRESSIONS[compress]}
        size *= 2  # noise can grow, and a tile that is rewritten is appended
    gdal.bound_cache()
    return gdal.open_quietly(
        path,
        "w",
        driver="GTiff",
        height=rows,
        width=columns,
        count=bands,
        dtype=encoding.dtype,
        nodata=encoding.nodata,
        crs=header.crs,
        transform=header.transform,
        tiled=True,
        blockxsize=side,
        blockysize=side,
        interleave="band",
        photometric="minisblack",
        bigtiff="yes" if size > _BIGTIFF_BYTES else "no",
        **codec,
    )


def _write_tags(dataset: DatasetWriter, header: Header) -> None:
    encoding = header.encoding or Encoding()
    if (encoding.scale, encoding.offset) != (1, 0):
        dataset.scales = [encoding.scale] * dataset.count
        dataset.offsets = [encoding.offset] * dataset.count
    if platform := platform_of(header):
        dataset.update_tags(**{PLATFORM_TAG: platform})
    if header.quantity:
        dataset.update_tags(**{gdal.QUANTITY_TAG: header.quantity})
    if header.wavelengths is not None:
        dataset.descriptions = [f"{centre:.2f} nm" for centre in header.wavelengths]
        for band, centre in enumerate(map(float, header.wavelengths), 1):
            dataset.update_tags(band, wavelength=centre, wavelength_units="Nanometers")
            dataset.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=f"{centre / 1e3:.9g}")
    if header.fwhm is not None:
        for band, width in enumerate(map(float, header.fwhm), 1):
            dataset.update_tags(band, fwhm=width)
            dataset.update_tags(band, ns="IMAGERY", FWHM_UM=f"{width / 1e3:.9g}")
    if header.good_bands is not None:
        for band, good in enumerate(map(int, header.good_bands), 1):
            dataset.update_tags(band, bbl=good)
    if header.band_names is not None:
        dataset.descriptions = header.band_names


def _is_whole(path: Path) -> bool:
    """Whether every tile lies inside the file. rasterio does not raise when closing fails."""
    size = path.stat().st_size
    with gdal.open_quietly(path, driver="GTiff") as dataset:
        side = dataset.block_shapes[0][0]
        down, across = (range(math.ceil(length / side)) for length in dataset.shape)
        for band, y, x in itertools.product(dataset.indexes, down, across):
            start = dataset.get_tag_item(f"BLOCK_OFFSET_{x}_{y}", "TIFF", bidx=band)
            length = dataset.get_tag_item(f"BLOCK_SIZE_{x}_{y}", "TIFF", bidx=band)
            if not (start and length and int(start) + int(length) <= size):
                return False
    return True


WRITER = Writer("GeoTIFF", (".tif", ".tiff"), create_geotiff, compressions=tuple(COMPRESSIONS))

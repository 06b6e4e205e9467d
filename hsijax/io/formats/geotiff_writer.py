"""Writes tiled, band-interleaved GeoTIFF a block at a time."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, Resampling
from rasterio.errors import RasterioError
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from hsijax.cube import Encoding, Header
from hsijax.io.atomic_files import Put, atomic, sidecars, unwritable
from hsijax.io.formats import gdal, tags
from hsijax.io.writer import Storage, Writer

# Each codec's fastest level: higher ones gain little on noisy spectra.
COMPRESSIONS = {"zstd": {"zstd_level": 1}, "deflate": {"zlevel": 1}, "lzw": {}}

# Each divides 384. GDAL writes whole tiles straight to disk, past its cache.
_TILE_SIDES = (384, 192, 128, 96, 64, 32, 16)
_SMALLEST_OVERVIEW = 512
_BIGTIFF_BYTES = 4 * 10**9


def stored_bytes(header: Header, overviews: bool | None = False) -> int:
    """A bound on the uncompressed file's size, with its padding, tile index and tags."""
    rows, columns, bands = header.shape
    side = _tile_side(rows, columns)
    tile = side**2 * np.dtype((header.encoding or Encoding()).dtype).itemsize + 16
    size = bands * (_tile_count(rows, columns, side) * tile + 1024) + 4096
    return size * 5 // 4 if overviews else size


def overview_factors(header: Header) -> list[int]:
    """From a quarter of the side, by halves, until one fits a small window.

    A level of half the side would cost more time and space than all the others together.
    """
    levels = math.ceil(math.log2(max(header.shape[:2]) / _SMALLEST_OVERVIEW))
    return [2**level for level in range(2, max(levels, 2) + 1)] if levels > 0 else []


def stale_files(path: Path) -> list[Path]:
    """What could be left beside an older GeoTIFF, and would override a new one."""
    return [*sidecars(path), path.with_suffix(".tfw"), path.with_suffix(".tifw")]


@contextlib.contextmanager
def _create(path: Path, header: Header, storage: Storage) -> Iterator[Put]:
    with atomic(path, stale_files(path)) as new, filling(new, path, header, storage) as put:
        yield put


@contextlib.contextmanager
def filling(temporary: Path, path: Path, header: Header, storage: Storage) -> Iterator[Put]:
    """Yields the function that writes a block, to a file that the caller then renames to `path`."""
    factors = overview_factors(header) if storage.overviews else []
    try:
        with _start(temporary, header, storage) as dataset:
            _write_tags(dataset, header)

            def put(row: int, column: int, block: np.ndarray) -> None:
                dataset.write(block, window=Window(column, row, *block.shape[:0:-1]))

            yield put
            if factors:
                _add_overviews(dataset, factors, storage)
        if not all(_is_whole(temporary, page) for page in range(1 + len(factors))):
            raise unwritable(path, "some tiles did not reach the disk")
    except RasterioError as error:
        raise unwritable(path, error.__cause__ or error) from error


def _add_overviews(dataset: DatasetWriter, factors: list[int], storage: Storage) -> None:
    levels = COMPRESSIONS.get(storage.compress or "", {})
    options = {f"{key.upper()}_OVERVIEW": level for key, level in levels.items()}
    with rasterio.Env(GDAL_NUM_THREADS=2, **options):
        dataset.build_overviews(factors, Resampling.nearest)  # Means take twice as long.


def _tile_count(rows: int, columns: int, side: int) -> int:
    return math.ceil(rows / side) * math.ceil(columns / side)


def _tile_side(rows: int, columns: int) -> int:
    """The largest tile that pads the image by less than a tenth."""
    for side in _TILE_SIDES:
        if _tile_count(rows, columns, side) * side**2 < 1.1 * rows * columns:
            break
    return side


def _start(path: Path, header: Header, storage: Storage) -> DatasetWriter:
    rows, columns, bands = header.shape
    encoding = header.encoding or Encoding()
    side, size, codec = _tile_side(rows, columns), stored_bytes(header, storage.overviews), {}
    if compress := storage.compress:
        predictor = 3 if np.dtype(encoding.dtype).kind == "f" else 2
        if storage.basis is not None:
            predictor = 1  # It saves a twentieth of the coefficients, for a fifth more time.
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
    dataset.update_tags(**tags.of_image(header))
    bands = tags.of_bands(header)
    dataset.descriptions = [band.description for band in bands]
    if any(band.colour != ColorInterp.undefined for band in bands):
        dataset.colorinterp = [band.colour for band in bands]
    for index, band in enumerate(bands, 1):
        dataset.update_tags(index, **band.plain)
        dataset.update_tags(index, ns="IMAGERY", **band.imagery)


def _is_whole(path: Path, page: int) -> bool:
    """Whether a page's tiles lie inside the file. rasterio does not raise when closing fails."""
    size = path.stat().st_size
    with gdal.open_quietly(f"GTIFF_DIR:{page + 1}:{path.absolute()}", driver="GTiff") as dataset:
        side = dataset.block_shapes[0][0]
        down, across = (range(math.ceil(length / side)) for length in dataset.shape)
        for band, y, x in itertools.product(dataset.indexes, down, across):
            start = dataset.get_tag_item(f"BLOCK_OFFSET_{x}_{y}", "TIFF", bidx=band)
            length = dataset.get_tag_item(f"BLOCK_SIZE_{x}_{y}", "TIFF", bidx=band)
            if not (start and length and int(start) + int(length) <= size):
                return False
    return True


WRITER = Writer(
    "GeoTIFF",
    (".tif", ".tiff"),
    _create,
    compressions=tuple(COMPRESSIONS),
    overviews=True,
    styled=True,
)

"""Writes an image in the format that its extension names."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from hsijax.cube import Cube, Encoding, Header, rising_order, with_bands
from hsijax.errors import UserError
from hsijax.io.atomic_files import Put, nearest_existing, unwritable
from hsijax.io.formats import (
    array_writers,
    chunks,
    compact_writer,
    envi_writer,
    geotiff_writer,
    netcdf_writer,
    zarr,
    zarr_writer,
)
from hsijax.io.inputs import Inputs
from hsijax.io.limits import check_shape
from hsijax.io.stored_values import encode
from hsijax.io.writer import Storage, Writer
from hsijax.io.xarrays.layout import is_xarray
from hsijax.io.xarrays.series import as_cube

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

WRITERS = (
    geotiff_writer.WRITER,
    compact_writer.WRITER,
    envi_writer.WRITER,
    zarr_writer.WRITER,
    netcdf_writer.WRITER,
    *array_writers.WRITERS,
)

DTYPES = ("float32", "float64", "uint8", "int16", "uint16", "int32", "uint32")

_ROWS_PER_PUT = 384


def write(
    path: str | Path,
    cube: "Cube | DataArray | Dataset",
    *,
    overwrite: bool = True,
    dtype: str = "float32",
    scale: float | None = None,
    compress: str | None = None,
    overviews: bool | None = None,
) -> None:
    """Saves a cube with its metadata.

    Args:
        path: The output, whose extension picks GeoTIFF, ENVI, Zarr, NetCDF, MATLAB or NumPy.
        cube: The image: a Cube, or an xarray object of one date, which is loaded.
        overwrite: Whether an existing file may be replaced.
        dtype: The stored type.
        scale: The physical value of one stored unit. For integers the default is 1 if the cube
            holds whole numbers, else 1e-4.
        compress: "zstd", "deflate" or "lzw", where the format has it.
        overviews: Whether a GeoTIFF gets smaller copies of itself, for viewers.
    """
    if not any(dtype in (name, np.dtype(name).type) for name in DTYPES):
        raise UserError(f"{path}: cannot write {dtype}. Choose from {', '.join(DTYPES)}.")
    if scale is not None and not 0 < scale < math.inf:
        raise UserError(f"{path}: the scale is {scale}. Give a positive number, like 1e-4.")
    if not isinstance(cube, Cube):
        cube = _as_cube(path, cube)
    check_shape(path, cube.data.shape)
    stored, encoding = encode(path, cube.data, np.dtype(dtype).name, scale)
    header = dataclasses.replace(Header(cube.data.shape, **cube.metadata()), encoding=encoding)
    with create(path, header, compress=compress, overviews=overviews, overwrite=overwrite) as put:
        for row in range(0, len(stored), _ROWS_PER_PUT):
            put(row, 0, np.moveaxis(stored[row : row + _ROWS_PER_PUT], -1, 0))


def _as_cube(path: str | Path, array: "DataArray | Dataset") -> Cube:
    if not is_xarray(array):
        raise UserError(
            f"{path}: write takes a Cube, a DataArray or a Dataset, not {type(array).__name__}. "
            "Use hsijax.Cube(array) with bands last."
        )
    return as_cube(array)


@contextlib.contextmanager
def create(
    path: str | Path,
    header: Header,
    *,
    compress: str | None = None,
    overviews: bool | None = None,
    basis: Float[np.ndarray, "rank bands"] | None = None,
    overwrite: bool = False,
) -> Iterator[Put]:
    """Yields `put(row, column, block)`. The file appears once every pixel has been put.

    A block is (bands, rows, columns), in the stored form of `header.encoding`. MATLAB and NumPy
    files are gathered in memory, and the others go straight to disk. A compact cube
    needs a `basis`, and its blocks are those of `Writer.coefficients`.
    """
    path = Path(path).expanduser()
    check_output(path, overwrite=overwrite, compress=compress, overviews=overviews)
    check_shape(path, header.shape)
    for field in ("wavelengths", "fwhm", "band_names", "good_bands"):
        if (values := getattr(header, field)) is not None and len(values) != header.shape[2]:
            raise ValueError(f"The header has {header.shape[2]} bands but {len(values)} {field}.")
    writer, blocks = writer_for(path), header
    if writer.coefficients:
        if basis is None:
            raise UserError(
                f"{path}: a compact cube holds a model's own coefficients, so only cos2a's "
                "conversion writes one, by the command or Model.convert. Write .tif."
            )
        blocks = writer.coefficients(header, len(basis))
    rows, columns, bands = blocks.shape
    dtype = np.dtype((blocks.encoding or Encoding()).dtype)
    order = rising_order(header) if writer.rising else None
    stored = header if order is None else with_bands(header, order)
    storage, pixels = Storage(compress and compress.lower(), overviews, basis), 0

    with writer.create(path, stored, storage) as put_block:

        def put(row: int, column: int, block: np.ndarray) -> None:
            nonlocal pixels
            count, height, width = block.shape
            inside = 0 <= row <= rows - height and 0 <= column <= columns - width
            if count != bands or block.dtype != dtype or not inside:
                raise ValueError(
                    f"A {block.dtype} block of {block.shape} at ({row}, {column}) does not fit "
                    f"{bands} {dtype} bands of {rows} x {columns}."
                )
            put_block(row, column, np.asarray(block) if order is None else block[order])
            pixels += height * width

        yield put
        if pixels < rows * columns:
            raise ValueError(f"Only {pixels} of the {rows * columns} pixels of {path} were put.")


def writer_for(path: Path) -> Writer:
    """The format that a path's extension picks."""
    for writer in WRITERS:
        if path.suffix.lower() in writer.suffixes:
            return writer
    suffixes = ", ".join(suffix for writer in WRITERS for suffix in writer.suffixes)
    raise UserError(f"{path}: the extension picks the format. Use {suffixes}.")


def check_output(
    path: str | Path,
    *,
    overwrite: bool,
    inputs: Sequence[str | Path] = (),
    compress: str | None = None,
    overviews: bool | None = None,
) -> None:
    """Refuses an output that cannot or must not be written. Touches nothing."""
    path = Path(path).expanduser()
    _check_storage(path, Storage(compress, overviews))
    check_outputs([path], overwrite=overwrite, inputs=inputs)


def check_outputs(
    paths: Sequence[str | Path], *, overwrite: bool, inputs: Sequence[str | Path] = ()
) -> None:
    """Refuses any of the many outputs of one run whose place cannot or must not be taken."""
    protected = Inputs(inputs)
    for path in paths:
        _check_place(Path(path).expanduser(), overwrite, protected)


def _check_storage(path: Path, storage: Storage) -> None:
    writer, compress = writer_for(path), storage.compress
    if compress and not writer.compressions:
        raise UserError(f"{path}: {writer.name} is not compressed. Write .tif, or do not compress.")
    if compress and compress.lower() not in writer.compressions:
        choices = ", ".join(writer.compressions)
        raise UserError(f"{path}: there is no compression {compress!r}. Use {choices}.")
    if storage.overviews and not writer.overviews:
        raise UserError(f"{path}: {writer.name} has no overviews. Write .tif, or leave them out.")


def _check_place(path: Path, overwrite: bool, inputs: Inputs) -> None:
    writer, folder = writer_for(path), nearest_existing(path)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise unwritable(path, f"{folder} is not a writable folder")
    for node in filter(zarr.is_node, path.resolve().parents):
        store = zarr.store_around(node)
        raise UserError(f"{path} would lie inside the Zarr store {store}. Choose another folder.")
    writer.check(path)
    older = [file for file in writer.files(path) if file.exists()]
    for file in older:
        if file.is_dir() and not writer.is_folder:
            raise UserError(f"{file} is a folder. Give the output a file's name.")
        if given := inputs.reading(file):
            raise UserError(f"{path} would replace the input {given}. Choose another output.")
    if older and not overwrite:
        raise UserError(
            f"{older[0]} exists. Add --overwrite to replace it, or choose another name."
        )


def output_bytes(
    header: Header, overviews: bool | None = False, block: tuple[int, int] | None = None
) -> int:
    """A bound on the uncompressed size, in any format.

    Chunks follow the rows and columns of the first `block` that is put, by default `write`'s.
    """
    chunked = chunks.stored_bytes(header, block or (_ROWS_PER_PUT, header.shape[1]))
    return max(geotiff_writer.stored_bytes(header, overviews), chunked)

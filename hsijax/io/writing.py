"""Writes an image in the format that its extension names."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hsijax.cube import Cube, Encoding, Header
from hsijax.errors import UserError
from hsijax.io.atomic_files import Put, atomic, nearest_existing, unwritable
from hsijax.io.formats import envi_writer, geotiff_writer, matlab, npy
from hsijax.io.formats.named_arrays import metadata_arrays
from hsijax.io.inputs import Inputs
from hsijax.io.limits import check_memory, check_shape, size_text
from hsijax.io.stored_values import encode

DTYPES = ("float32", "float64", "uint8", "int16", "uint16", "int32", "uint32")

_GEOTIFF = (".tif", ".tiff")
_ARRAY_FILES = {".mat": matlab.save_matlab, ".npy": npy.save_npy, ".npz": npy.save_npz}
_SUFFIXES = (*_GEOTIFF, *envi_writer.SUFFIXES, *_ARRAY_FILES)
_ROWS_PER_PUT = 384


def write(
    path: str | Path,
    cube: Cube,
    *,
    overwrite: bool = True,
    dtype: str = "float32",
    scale: float | None = None,
    compress: str | None = None,
) -> None:
    """Saves a cube with its metadata.

    Args:
        path: The output, whose extension picks GeoTIFF, ENVI, MATLAB or NumPy.
        cube: The image.
        overwrite: Whether an existing file may be replaced.
        dtype: The stored type.
        scale: The physical value of one stored unit. For integers the default is 1 if the cube
            holds whole numbers, else 1e-4.
        compress: For GeoTIFF: "zstd", "deflate" or "lzw".
    """
    if not any(dtype in (name, np.dtype(name).type) for name in DTYPES):
        raise UserError(f"{path}: cannot write {dtype}. Choose from {', '.join(DTYPES)}.")
    if scale is not None and not 0 < scale < math.inf:
        raise UserError(f"{path}: the scale is {scale}. Give a positive number, like 1e-4.")
    check_shape(path, cube.data.shape)
    stored, encoding = encode(path, cube.data, np.dtype(dtype).name, scale)
    header = dataclasses.replace(Header(cube.data.shape, **cube.metadata()), encoding=encoding)
    with create(path, header, compress=compress, overwrite=overwrite) as put:
        for row in range(0, len(stored), _ROWS_PER_PUT):
            put(row, 0, np.moveaxis(stored[row : row + _ROWS_PER_PUT], -1, 0))


@contextlib.contextmanager
def create(
    path: str | Path, header: Header, *, compress: str | None = None, overwrite: bool = False
) -> Iterator[Put]:
    """Yields `put(row, column, block)`. The file appears once every pixel has been put.

    A block is (bands, rows, columns), in the stored form of `header.encoding`. GeoTIFF and ENVI
    go straight to disk; MATLAB and NumPy files are gathered in memory.
    """
    path = Path(path).expanduser()
    check_output(path, overwrite=overwrite, compress=compress)
    check_shape(path, header.shape)
    rows, columns, bands = header.shape
    dtype = np.dtype((header.encoding or Encoding()).dtype)
    for field in ("wavelengths", "fwhm", "band_names", "good_bands"):
        if (values := getattr(header, field)) is not None and len(values) != bands:
            raise ValueError(f"The header has {bands} bands but {len(values)} {field}.")
    pixels = 0

    with _start(path, header, compress) as put_block:

        def put(row: int, column: int, block: np.ndarray) -> None:
            nonlocal pixels
            count, height, width = block.shape
            inside = 0 <= row <= rows - height and 0 <= column <= columns - width
            if count != bands or block.dtype != dtype or not inside:
                raise ValueError(
                    f"A {block.dtype} block of {block.shape} at ({row}, {column}) does not fit "
                    f"{bands} {dtype} bands of {rows} x {columns}."
                )
            put_block(row, column, np.asarray(block))
            pixels += height * width

        yield put
        if pixels < rows * columns:
            raise ValueError(f"Only {pixels} of the {rows * columns} pixels of {path} were put.")


def check_output(
    path: str | Path,
    *,
    overwrite: bool,
    inputs: Sequence[str | Path] = (),
    compress: str | None = None,
) -> None:
    """Refuses an output that cannot or must not be written. Touches nothing."""
    check_outputs([path], overwrite=overwrite, inputs=inputs, compress=compress)


def check_outputs(
    paths: Sequence[str | Path],
    *,
    overwrite: bool,
    inputs: Sequence[str | Path] = (),
    compress: str | None = None,
) -> None:
    """`check_output` for the many outputs of one run."""
    protected = Inputs(inputs)
    for path in paths:
        _check(Path(path).expanduser(), overwrite, protected, compress)


def _check(path: Path, overwrite: bool, inputs: Inputs, compress: str | None) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise UserError(f"{path}: the extension picks the format. Use {', '.join(_SUFFIXES)}.")
    if compress and path.suffix.lower() not in _GEOTIFF:
        raise UserError(f"{path}: only GeoTIFF is compressed. Write .tif, or do not compress.")
    if compress and compress.lower() not in geotiff_writer.COMPRESSIONS:
        choices = ", ".join(geotiff_writer.COMPRESSIONS)
        raise UserError(f"{path}: there is no compression {compress!r}. Use {choices}.")
    folder = nearest_existing(path)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise unwritable(path, f"{folder} is not a writable folder")
    is_envi = path.suffix.lower() in envi_writer.SUFFIXES
    older = [
        file for file in (envi_writer.output_pair(path) if is_envi else [path]) if file.exists()
    ]
    for file in older:
        if file.is_dir():
            raise UserError(f"{file} is a folder. Give the output a file's name.")
        if given := inputs.reading(file):
            raise UserError(f"{path} would replace the input {given}. Choose another output.")
    if older and not overwrite:
        raise UserError(
            f"{older[0]} exists. Add --overwrite to replace it, or choose another name."
        )


def output_bytes(header: Header) -> int:
    """About how large the uncompressed file will be, in any format. It errs on the high side."""
    return geotiff_writer.stored_bytes(header)


def _start(
    path: Path, header: Header, compress: str | None
) -> contextlib.AbstractContextManager[Put]:
    suffix = path.suffix.lower()
    if suffix in _GEOTIFF:
        return geotiff_writer.create_geotiff(path, header, compress and compress.lower())
    return (
        _gather(path, header) if suffix in _ARRAY_FILES else envi_writer.create_envi(path, header)
    )


@contextlib.contextmanager
def _gather(path: Path, header: Header) -> Iterator[Put]:
    dtype = np.dtype((header.encoding or Encoding()).dtype)
    size = math.prod(header.shape) * dtype.itemsize
    if path.suffix.lower() == ".mat" and size > matlab.MAX_BYTES:
        raise UserError(f"{path}: {size_text(size)} is too much for a MATLAB v5 file. Write .tif.")
    check_memory(path, header.shape, dtype.itemsize)
    data = np.zeros(header.shape, dtype)

    def put(row: int, column: int, block: np.ndarray) -> None:
        _, height, width = block.shape
        data[row : row + height, column : column + width] = np.moveaxis(block, 0, -1)

    yield put
    with atomic(path) as temporary:
        _ARRAY_FILES[path.suffix.lower()](temporary, data, metadata_arrays(header))

"""Writes ENVI a block at a time."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hsijax.cube import Encoding, Header
from hsijax.errors import UserError
from hsijax.io.atomic_files import Put, atomic, sidecars
from hsijax.io.formats.envi import AXES, DATA_TYPES, data_files, header_of
from hsijax.io.formats.envi_header import format_list
from hsijax.io.formats.envi_map import map_fields
from hsijax.io.formats.gdal import QUANTITY_TAG
from hsijax.io.sentinel2.platforms import PLATFORM_TAG, platform_of
from hsijax.io.writer import Storage, Writer
from hsijax.sensors.spectral import true_colour_bands

SUFFIXES = (".hdr", ".img", ".dat", ".bsq", ".bil", ".bip")


def output_pair(path: Path) -> tuple[Path, Path]:
    """The header and the data file to write for `path`. Another image keeps its header."""
    if path.suffix.lower() == ".hdr":
        if path.is_file() and (older := data_files(path)):
            return path, older[0]
        named = Path(path.stem).suffix.lower() in SUFFIXES  # x.img.hdr
        return path, path.with_suffix("" if named else ".img")
    if (header := header_of(path)) is None:
        return path.with_suffix(".hdr"), path
    shared = any(other != path for other in data_files(header))
    return path.with_name(f"{path.name}.hdr") if shared else header, path


@contextlib.contextmanager
def create_envi(path: Path, header: Header, _: Storage) -> Iterator[Put]:
    """Yields the function that writes a block."""
    header_path, data_path = output_pair(path)
    # Pixel-interleaved by default: a block's row is then one write, not one per band.
    interleave = {".bsq": "bsq", ".bil": "bil"}.get(data_path.suffix.lower(), "bip")
    text = _header_text(path, header, interleave)
    dtype = np.dtype((header.encoding or Encoding()).dtype).newbyteorder("<")
    axes = AXES[interleave]
    shape = [header.shape[axis] for axis in axes]
    stale = *sidecars(data_path), data_path.with_name(f"{data_path.name}.hdr")
    with atomic(header_path, stale) as new_header:
        new_header.write_text(text, encoding="utf-8")
        with new_header.with_name(data_path.name).open("wb") as file:
            file.truncate(math.prod(shape) * dtype.itemsize)

            def put(row: int, column: int, block: np.ndarray) -> None:
                first, second, third = ((row, column, 0)[axis] for axis in axes)
                for i, plane in enumerate(np.moveaxis(block, 0, -1).transpose(axes), first):
                    plane = np.ascontiguousarray(plane, dtype)
                    runs = [plane] if plane.shape[1] == shape[2] else plane
                    for j, run in enumerate(runs, second):
                        file.seek(((i * shape[1] + j) * shape[2] + third) * dtype.itemsize)
                        file.write(run.data)

            yield put


def _header_text(path: Path, header: Header, interleave: str) -> str:
    rows, columns, bands = header.shape
    encoding = header.encoding or Encoding()
    codes = {name: code for code, name in DATA_TYPES.items()}
    if encoding.dtype not in codes:
        raise UserError(f"{path}: ENVI cannot hold {encoding.dtype}. Write int16 or float32.")
    fields: dict[str, object] = {
        "samples": columns,
        "lines": rows,
        "bands": bands,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": codes[encoding.dtype],
        "interleave": interleave,
        "byte order": 0,
        **map_fields(path, header.crs, header.transform),
    }
    if encoding.nodata is not None:
        fields["data ignore value"] = encoding.nodata
    if (encoding.scale, encoding.offset) != (1, 0):
        # GDAL reads only the gains, and Spectral Python only the factor.
        fields["data gain values"] = format_list([encoding.scale] * bands)
        fields["data offset values"] = format_list([encoding.offset] * bands)
        if encoding.offset == 0:
            fields["reflectance scale factor"] = 1 / encoding.scale
    if platform := platform_of(header):
        fields[PLATFORM_TAG] = platform
    if header.quantity:
        fields[QUANTITY_TAG] = header.quantity
    if header.band_names is not None:
        fields["band names"] = format_list(header.band_names)
    if header.wavelengths is not None:
        fields["wavelength units"] = "Nanometers"
        fields["wavelength"] = format_list(map(float, header.wavelengths))
    if shown := true_colour_bands(header):
        fields["default bands"] = format_list(band + 1 for band in shown)
    if header.fwhm is not None:
        fields["fwhm"] = format_list(map(float, header.fwhm))
    if header.good_bands is not None:
        fields["bbl"] = format_list(map(int, header.good_bands))
    return "ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items())


WRITER = Writer("ENVI", SUFFIXES, create_envi, files=output_pair, styled=True)

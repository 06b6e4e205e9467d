"""Reads ENVI: a text header beside a file of raw values."""

import contextlib
import logging
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Float, Shaped

from hsijax.cube import REFLECTANCE, Encoding, Scene
from hsijax.errors import UserError
from hsijax.io.band_metadata import from_bad_band_list, from_band_names
from hsijax.io.formats.envi_header import EnviHeader, read_header
from hsijax.io.formats.envi_map import read_crs, read_transform
from hsijax.io.formats.gdal import QUANTITY_TAG, TIFF_SIGNATURES
from hsijax.io.limits import check_shape
from hsijax.io.options import flag
from hsijax.io.reader import Reader
from hsijax.io.sentinel2.platforms import PLATFORM_TAG, tagged_curves
from hsijax.io.stored_values import Decoder
from hsijax.io.text import TABLES, existing

logger = logging.getLogger(__name__)

DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi", ".sli")
_SIDECARS = (".json", ".xml", ".ovr", ".sta", ".enp", ".aux", ".prj", ".log", ".tfw", ".sli")
_NOT_RAW = (
    *(*TABLES, *_SIDECARS, ".hdr", ".pdf", ".zip", ".gz", ".bak", ".old", ".part", ".tmp"),
    *(".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".vrt", ".mat", ".npy", ".npz", ".nc"),
)
DATA_TYPES = {
    1: "uint8",
    2: "int16",
    3: "int32",
    4: "float32",
    5: "float64",
    12: "uint16",
    13: "uint32",
    14: "int64",
    15: "uint64",
}
# The order in which each interleave stores (rows, columns, bands).
AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}

# ENVI also writes headers for files that are not raw values. They start like this.
_SIGNATURES = {
    "TIFF": TIFF_SIGNATURES,
    "ERDAS Imagine": (b"EHFA_HEADER_TAG",),
    "HDF": (b"\x89HDF", b"\x0e\x03\x13\x01"),
}

Window = Callable[[slice, slice], Float[np.ndarray, "rows columns bands"]]
StoredWindow = Callable[[slice, slice], Shaped[np.ndarray, "rows columns bands"]]


def header_of(data: Path) -> Path | None:
    """The header of `x.img`: `x.img.hdr`, else `x.hdr`, in either case."""
    names = (
        base + suffix for base in (data.name, data.stem) for suffix in (".hdr", ".HDR", ".Hdr")
    )
    return next((path for name in names if (path := data.parent / name).is_file()), None)


def data_files(header: Path) -> list[Path]:
    """The files that a header may describe: of its name and size, else of a usual extension."""
    usual, others = _namesakes(header)
    if len(usual) == 1 and not others:
        return usual
    with contextlib.suppress(UserError):
        size = _described_bytes(read_header(header))
        for paths in (usual, others):
            if fitting := [path for path in paths if path.stat().st_size == size]:
                return fitting
    return usual


def _namesakes(header: Path) -> tuple[list[Path], list[Path]]:
    """The files whose header this is: with a usual extension, and with one that may be raw."""
    paths = [
        path
        for path in sorted(header.parent.iterdir())
        if path.name.startswith(header.stem) and path.is_file() and header_of(path) == header
    ]
    usual = [p for p in paths if p.name.removeprefix(header.stem).lower() in DATA_SUFFIXES]
    return usual, [p for p in paths if p not in usual and p.suffix.lower() not in _NOT_RAW]


def _described_bytes(header: EnviHeader) -> int:
    values = math.prod(header.integer(key) for key in ("lines", "samples", "bands"))
    itemsize = np.dtype(DATA_TYPES.get(header.integer("data type"), "uint8")).itemsize
    return header.integer("header offset", 0) + values * itemsize


def is_data_file(path: Path) -> bool:
    """Whether a header describes this file, and not one with a likelier extension."""
    if (header := header_of(path)) is None:
        return False
    likely = path.suffix.lower() in DATA_SUFFIXES or header.stem == path.name
    return likely or path in (data_files(header) or [path])


def open_pair(path: Path) -> tuple[EnviHeader, Path]:
    """The header and the data file, given either."""
    if path.suffix.lower() != ".hdr":
        if (header_path := header_of(path)) is None:
            raise UserError(f"{path} has no ENVI header. Put {path.stem}.hdr beside it.")
        return read_header(header_path), path
    header, candidates = read_header(path), data_files(path) or _namesakes(path)[1]
    if not candidates and "tiff" in header.text("file type").lower():
        raise UserError(
            f"{path} describes a TIFF. Give the .tif file, with {flag('wavelengths')}={path}."
        )
    if not candidates:
        raise UserError(
            f"{path} is a header without its data file. Put {path.stem}.img beside it, or give "
            "the data file's path."
        )
    if len(candidates) > 1:
        names = " or ".join(candidate.name for candidate in candidates)
        raise UserError(f"{path} may describe {names}. Give the data file's path.")
    return header, existing(candidates[0])


def open_envi(path: Path) -> Scene:
    """An ENVI image."""
    header, data = open_pair(path)
    if header.is_library:
        raise UserError(f"{path} is a spectral library, not an image. Use hsijax.io.read_library.")
    return scene_of(path, header, *open_values(header, data))


def scene_of(
    path: Path, header: EnviHeader, shape: tuple[int, int, int], window: Window, encoding: Encoding
) -> Scene:
    """Values with what their header says of them."""
    wavelengths, fwhm = header.bands(shape[2])
    listed = header.text("band names")
    if len(header.items("band names")) in (0, shape[2]) or listed.count(",") + 1 == shape[2]:
        names = header.names("band names", shape[2])
    else:
        logger.warning("%s: 'band names' does not have one name per band; left out.", header.path)
        names = None
    if wavelengths is None:  # GDAL's conversions keep them only in the names.
        wavelengths = from_band_names(header.path, names or ())
    return Scene(
        shape,
        str(path),
        window,
        wavelengths=wavelengths,
        fwhm=fwhm,
        band_names=names,
        good_bands=from_bad_band_list(header.path, header.numbers("bbl", shape[2])),
        transform=read_transform(header),
        crs=read_crs(header),
        curves=tagged_curves(header.text(PLATFORM_TAG), names),
        encoding=encoding,
        quantity=REFLECTANCE if header.text(QUANTITY_TAG) == REFLECTANCE else None,
    )


def open_values(header: EnviHeader, data: Path) -> tuple[tuple[int, int, int], Window, Encoding]:
    """The shape of a data file, a reader of its windows, and its encoding."""
    shape, stored, decode = open_stored(header, data)
    return shape, lambda rows, columns: decode(stored(rows, columns)), decode.encoding


def open_stored(
    header: EnviHeader, data: Path
) -> tuple[tuple[int, int, int], StoredWindow, Decoder]:
    """As `open_values`, with the values as they are stored."""
    shape = header.integer("lines"), header.integer("samples"), header.integer("bands")
    check_shape(header.path, shape)
    dtype, axes, start = _dtype(header), _axes(header, shape[2]), header.integer("header offset", 0)
    if header.integer("file compression", 0):
        raise UserError(f"{data} is compressed. Unzip it, and remove 'file compression'.")
    for key in ("major frame offsets", "minor frame offsets"):
        if any(item != "0" for item in header.items(key)):
            raise UserError(f"{header.path}: '{key}' is not supported. Convert it to GeoTIFF.")
    expected, actual = _described_bytes(header), data.stat().st_size
    sizes = f"{data} has {actual:,} bytes, but {header.path.name} describes {expected:,}"
    if actual != expected and not start:
        with data.open("rb") as file:
            first_bytes = file.read(16)
        for kind, signatures in _SIGNATURES.items():
            if first_bytes.startswith(signatures):
                raise UserError(f"{data} is {kind}, not raw ENVI values. Save it as a .tif file.")
    if actual < expected:
        raise UserError(f"{sizes}. The file is cut short, or the header is wrong. Copy it again.")
    if actual > expected:
        logger.warning("%s. The rest is not read; check the header's sizes and data type.", sizes)
    nodata = header.number("data ignore value")
    decode = Decoder(
        header.path, dtype.name, *scaling(header, shape[2]), [] if nodata is None else [nodata]
    )

    def window(rows: slice, columns: slice) -> Shaped[np.ndarray, "rows columns bands"]:
        # Mapped anew each time, so that the pages of earlier windows do not stay resident.
        stored = np.memmap(data, dtype, "r", start, tuple(shape[axis] for axis in axes))
        return np.asarray(stored).transpose(np.argsort(axes))[rows, columns]

    return shape, window, decode


def _dtype(header: EnviHeader) -> np.dtype:
    if (code := header.integer("data type")) not in DATA_TYPES:
        raise header.error(f"'data type' is {code}, not one of the real types {list(DATA_TYPES)}")
    if not header.text("byte order"):
        logger.info("%s gives no byte order; assuming little-endian.", header.path)
    if (order := header.integer("byte order", 0)) > 1:
        raise header.error(f"'byte order' is {order}, not 0 or 1")
    return np.dtype(DATA_TYPES[code]).newbyteorder(">" if order else "<")


def _axes(header: EnviHeader, bands: int) -> tuple[int, int, int]:
    interleave = header.text("interleave").lower() or ("bsq" if bands == 1 else "missing")
    if interleave not in AXES:
        raise header.error(f"'interleave' is {interleave}; it must be bsq, bil or bip")
    return AXES[interleave]


def scaling(header: EnviHeader, bands: int) -> tuple[list[float], list[float]]:
    """Each band's scale and offset. Gains and a scale factor that agree are one scaling."""
    prefix = "data reflectance" if header.text("data reflectance gain values") else "data"
    gains = header.numbers(f"{prefix} gain values", bands)
    offsets = header.numbers(f"{prefix} offset values", bands)
    factor = header.number("reflectance scale factor")
    if factor is not None and not 0 < factor < math.inf:
        raise header.error(f"'reflectance scale factor' is {factor}, not a positive number")
    factor = factor or 1.0
    offsets = np.zeros(bands) if offsets is None else offsets
    if gains is None or (gains == 1).all():
        return [1 / factor] * bands, list(offsets / factor)
    if factor != 1 and not np.allclose(gains * factor, 1):
        raise header.error(
            f"'{prefix} gain values' and 'reflectance scale factor' give different scales, and "
            "only one can apply"
        )
    return list(gains), list(offsets)


def _locate(path: Path) -> Path | None:
    suffix = path.suffix.lower()
    may_be_data = suffix not in (*TABLES, *_SIDECARS)
    return (
        path
        if path.is_file() and (suffix == ".hdr" or (may_be_data and is_data_file(path)))
        else None
    )


READER = Reader("ENVI", _locate, lambda path, _: open_envi(path))

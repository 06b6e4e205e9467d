"""Wyvern's Dragonette: a GeoTIFF whose bands are named by wavelength, as in `Band_503`."""

import contextlib
import dataclasses
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hsijax.cube import REFLECTANCE, Scene
from hsijax.errors import UserError
from hsijax.io.band_metadata import Spectrum, to_nanometres
from hsijax.io.documents import interpreting, mentions
from hsijax.io.formats import envi, gdal
from hsijax.io.formats.envi_header import read_header
from hsijax.io.missions.products import named, note_radiance, only_product, open_image
from hsijax.io.options import ReadOptions, flag
from hsijax.io.reader import Reader

logger = logging.getLogger(__name__)

_TIFF = (".tif", ".tiff")
_NAME = r"wyvern_dragonette-\d+_\d{8}T\d{6}_[0-9a-f]+(?:_l\d[a-z])?"
_COMPANION = re.compile(r"(wyvern.+?)(?:\.json|_(?:data|pixel_quality)_mask\.tiff?)", re.IGNORECASE)
_BAND_COUNTS = (23, 31, 32)  # by which a renamed file is told from others with such band names
_SEARCHED_BYTES = 2**16


def _centres(names: Sequence[str | None]) -> Spectrum | None:
    """The wavelengths in band names, unless they could be the numbers of bands."""
    matches = [re.fullmatch(r"Band_(\d{3})", name or "", re.IGNORECASE) for name in names]
    centres = np.array([float(match[1]) for match in matches if match])
    if len(centres) != len(names) or len(centres) < 3:
        return None
    return centres if centres.min() >= 400 and np.diff(np.sort(centres)).min() >= 3 else None


def _names(path: Path) -> Sequence[str | None]:
    """Band names, if a glance at the file finds one like Wyvern's."""
    with contextlib.suppress(UserError, OSError):
        if path.suffix.lower() in _TIFF:
            with path.open("rb") as file:  # A TIFF's tags are at its start or its end.
                start = file.read(_SEARCHED_BYTES)
                file.seek(max(path.stat().st_size - _SEARCHED_BYTES, 0))
                if b">band_" not in (start + file.read()).lower():
                    return ()
            with gdal.open_dataset(path) as dataset, gdal.reading(path):
                return dataset.descriptions
        header = path if path.suffix.lower() == ".hdr" else envi.header_of(path)
        is_raw = path.suffix.lower() in (".hdr", *envi.DATA_SUFFIXES)
        if is_raw and header and mentions(header, "Band_", _SEARCHED_BYTES):
            return read_header(header).items("band names")
    return ()


def _locate(path: Path) -> Path | None:
    if path.is_dir():
        return only_product(path, _locate_by_name)
    if not path.is_file() or _COMPANION.fullmatch(path.name):
        return None
    names = _names(path)
    is_likely = "wyvern" in path.name.lower() or len(names) in _BAND_COUNTS
    return path if _is_delivered(path) or (is_likely and _centres(names) is not None) else None


def _is_delivered(path: Path) -> bool:
    return bool(re.fullmatch(rf"{_NAME}\.tiff?", path.name, re.IGNORECASE))


def _locate_by_name(path: Path) -> Path | None:
    if match := _COMPANION.fullmatch(path.name):
        return next(iter(named(path.parent, rf"{re.escape(match[1])}\.tiff?")), None)
    return path if _is_delivered(path) and path.is_file() else None


def _widths(path: Path, count: int) -> Spectrum | None:
    if path.suffix.lower() not in _TIFF:
        return envi.open_pair(path)[0].numbers("fwhm", count)
    with gdal.open_dataset(path) as dataset, gdal.reading(path):
        tags = [{k.lower(): v for k, v in dataset.tags(b + 1).items()} for b in range(count)]
    with interpreting(path):
        return (
            np.array([t["fwhm"] for t in tags], float) if all("fwhm" in t for t in tags) else None
        )


def _open(path: Path, options: ReadOptions) -> Scene:
    with contextlib.ExitStack() as on_failure:
        image = open_image(path, on_failure)
        centres, fwhm = image.scene.wavelengths, image.scene.fwhm
        if centres is None and (centres := _centres(image.scene.band_names or ())) is not None:
            logger.info("%s: wavelengths are from the band names.", path)
            centres, fwhm = to_nanometres(path, centres, _widths(path, len(centres)), "nm")
        elif centres is None and options.wavelengths is None:
            logger.warning("%s has lost its wavelengths. Give %s.", path, flag("wavelengths"))
        decode, dtype = image.decode, np.dtype(image.decode.dtype)
        if not decode.nodata and dtype.itemsize > 1:
            decode = dataclasses.replace(decode, nodata=[65535 if dtype.kind == "u" else -9999])
        quantity = image.scene.quantity
        if image.is_scaled or options.scale is not None:
            pass
        elif dtype.kind != "f" and dtype.itemsize > 1:
            logger.info("%s: integers are taken as Level 2A, reflectance times 10,000.", path)
            decode = dataclasses.replace(decode, scales=[1e-4], offsets=[0.0])
            quantity = REFLECTANCE
        elif dtype.kind != "f":
            logger.warning("%s has 8 bits, and so no known scale. Give %s.", path, flag("scale"))
        elif "_l2a" not in path.name.lower() and (
            _is_delivered(path) or image.scene.wavelengths is None
        ):
            logger.info("%s: floats are taken as Level 1B.", path)
            note_radiance(path, "W/m2/sr/um")
        scene = image.as_product(decode, wavelengths=centres, fwhm=fwhm, quantity=quantity)
        on_failure.pop_all()
    return scene


# The second keeps masks out of lists of scenes, while each still reads as itself.
READERS = (
    Reader("Wyvern", _locate, _open),
    Reader("Wyvern", _locate_by_name, _open, band_files=True),
)

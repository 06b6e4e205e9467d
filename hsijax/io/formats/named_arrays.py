"""Cubes as named arrays, the way MATLAB and NumPy files hold them."""

import dataclasses
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from rasterio.crs import CRS

from hsijax.cube import REFLECTANCE, Encoding, Header, Scene
from hsijax.errors import UserError
from hsijax.io.band_metadata import Spectrum, from_bad_band_list, to_nanometres
from hsijax.io.formats.gdal import QUANTITY_TAG
from hsijax.io.limits import check_memory, check_shape
from hsijax.io.options import flag
from hsijax.io.sentinel2.platforms import PLATFORM_TAG, platform_of, tagged_curves
from hsijax.io.stored_values import Decoder, decoding

logger = logging.getLogger(__name__)

WAVELENGTH_NAMES = ("wavelengths", "wavelength", "wavelength_nm", "wavelen", "wvl", "wl", "lambda")


@dataclasses.dataclass(frozen=True)
class Variable:
    """An array of numbers or strings that is not loaded yet."""

    shape: tuple[int, ...]
    numeric: bool
    load: Callable[[], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Variables:
    """A file's arrays by name."""

    path: Path
    arrays: dict[str, Variable]

    def load(self, name: str) -> np.ndarray:
        """One array."""
        variable = self.arrays[name]
        check_memory(f"{self.path} ({name})", variable.shape)
        with decoding(self.path):
            return variable.load()

    def find(self, *names: str, size: int | None = None, numeric: bool = True) -> Any:
        """The flattened array with one of these names, in any case, or None."""
        for name, variable in self.arrays.items():
            if name.lower() in names and variable.numeric == numeric:
                if size in (None, math.prod(variable.shape)):
                    return self.load(name).ravel().astype(float if numeric else str)
                logger.warning("%s: %r does not have %d values; left out.", self.path, name, size)
        return None

    def choose(self, candidates: list[str], chosen: str | None, kind: str) -> str:
        """The variable that the user chose, or else the only candidate."""
        if chosen is None and len(candidates) == 1:
            if len(self.arrays) > 1:
                logger.info("%s: reading %r, its only %s.", self.path, candidates[0], kind)
            return candidates[0]
        if chosen in self.arrays and self.arrays[chosen].numeric:
            return chosen
        if chosen is not None:
            cause, candidates = f"has no array of numbers called {chosen!r}", []
        else:
            cause = f"holds more than one {kind}" if candidates else f"holds no {kind}"
        listed = ", ".join(
            f"{name} ({' x '.join(map(str, self.arrays[name].shape))})"
            for name in candidates or self.arrays
        )
        raise UserError(f"{self.path} {cause}. Choose with {flag('variable')} from: {listed}.")

    def bands(self, count: int) -> tuple[Spectrum | None, Spectrum | None]:
        """Band centres and widths in nm."""
        if (centres := self.find(*WAVELENGTH_NAMES, size=count)) is None:
            return None, None
        return to_nanometres(
            self.path, centres, self.find("fwhm", size=count), self.text("wavelength_units")
        )

    def text(self, name: str) -> str | None:
        """One string."""
        strings = self.find(name, numeric=False)
        return None if strings is None else "".join(strings)


def as_scene(variables: Variables, chosen: str | None) -> Scene:
    """The image among a file's variables, with the metadata that lies beside it."""
    path, stored = variables.path, _image(variables, chosen)
    rows, columns, bands = stored.shape
    check_shape(path, (rows, columns, bands))
    scale, offset, nodata = (
        variables.find(name, size=1) for name in ("scale_factor", "add_offset", "nodata")
    )
    decode = Decoder(
        path,
        stored.dtype.name,
        [1.0] if scale is None else list(scale),
        [0.0] if offset is None else list(offset),
        [] if nodata is None else list(nodata),
    )
    wavelengths, fwhm = variables.bands(bands)
    names = variables.find("band_names", size=bands, numeric=False)
    names = None if names is None else tuple(names.tolist())
    wkt, geotransform = variables.text("crs_wkt"), variables.find("geotransform", size=6)
    with decoding(path), rasterio.Env():  # which keeps GDAL from printing
        crs = CRS.from_wkt(wkt) if wkt else None
    return Scene(
        (rows, columns, bands),
        str(path),
        lambda rows, columns: decode(stored[rows, columns]),
        wavelengths=wavelengths,
        fwhm=fwhm,
        band_names=names,
        good_bands=from_bad_band_list(path, variables.find("bbl", size=bands)),
        crs=crs,
        transform=None if geotransform is None else Affine.from_gdal(*geotransform),
        curves=tagged_curves(variables.text(PLATFORM_TAG), names),
        encoding=decode.encoding,
        quantity=REFLECTANCE if variables.text(QUANTITY_TAG) == REFLECTANCE else None,
    )


def metadata_arrays(header: Header) -> dict[str, np.ndarray]:
    """The variables from which `as_scene` restores a header."""
    encoding = header.encoding or Encoding()
    values: dict[str, Any] = {
        "wavelengths": header.wavelengths,
        "wavelength_units": None if header.wavelengths is None else "nm",
        "fwhm": header.fwhm,
        "band_names": header.band_names,
        "bbl": None if header.good_bands is None else np.asarray(header.good_bands, np.uint8),
        "crs_wkt": None if header.crs is None else header.crs.to_wkt(version="WKT2_2019"),
        "geotransform": None if header.transform is None else header.transform.to_gdal(),
        PLATFORM_TAG: platform_of(header),
        QUANTITY_TAG: header.quantity,
        "scale_factor": None if encoding.scale == 1 else encoding.scale,
        "add_offset": encoding.offset or None,
        "nodata": None if encoding.nodata is None or np.isnan(encoding.nodata) else encoding.nodata,
    }
    return {name: np.asarray(value) for name, value in values.items() if value is not None}


def _image(variables: Variables, chosen: str | None) -> np.ndarray:
    """The stored values as (rows, columns, bands)."""
    path = variables.path
    sides = [variables.find(name, size=1) for name in ("nrow", "ncol")]
    with decoding(path):
        rows, columns = (0 if side is None else max(int(side[0]), 0) for side in sides)

    def is_unfolded(shape: tuple[int, ...]) -> bool:
        return len(shape) == 2 and rows * columns in shape and min(shape) > 1

    cubes = [
        name
        for name, variable in variables.arrays.items()
        if variable.numeric and (len(variable.shape) == 3 or is_unfolded(variable.shape))
    ]
    name = variables.choose(cubes, chosen, "cube")
    stored = variables.load(name)
    if is_unfolded(stored.shape):
        logger.info("%s: %r is taken as nRow x nCol pixels, column-major.", path, name)
        pixels = stored.T if stored.shape[1] == rows * columns else stored
        return pixels.reshape(columns, rows, -1).swapaxes(0, 1)
    if stored.ndim not in (2, 3):
        raise UserError(f"{path}: {name!r} is {stored.shape}. Save (rows, columns, bands).")
    counts = {
        math.prod(v.shape) for n, v in variables.arrays.items() if n.lower() in WAVELENGTH_NAMES
    }
    if stored.ndim == 3 and stored.shape[2] not in counts:
        if stored.shape[0] in counts and stored.shape[1] not in counts:
            logger.info("%s: by its wavelengths, %s is bands, rows, columns.", path, stored.shape)
            return np.moveaxis(stored, 0, -1)
        if stored.shape[0] != stored.shape[1] == stored.shape[2]:
            logger.warning(
                "%s: the axes %s are taken as rows, columns, bands, though the bands seem to be "
                "first. If they are, save the array with the bands last.",
                *(path, stored.shape),
            )
            return stored
    logger.info("%s: the axes %s are taken as rows, columns, bands.", path, stored.shape)
    return np.atleast_3d(stored)

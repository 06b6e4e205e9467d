"""An image by the CF conventions, as plain data for Zarr, NetCDF and xarray."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from rasterio.crs import CRS

from hsijax.cube import REFLECTANCE, Encoding, Header, Metadata
from hsijax.extras import require
from hsijax.io.sentinel2.platforms import PLATFORM_TAG, platform_of

GLOBAL_ATTRIBUTES = {"Conventions": "CF-1.9"}

GRID_MAPPING = "spatial_ref"
BAND_NAME = "band_name"
GOOD_BAND = "good_band"
# The true centres, beside a `wavelength` whose equal values had to be moved apart.
BAND_CENTRE = "band_centre"

_NUDGE = 0.001  # nm


class Coordinate(NamedTuple):
    """In the form that xarray takes."""

    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any]


def variable_name(image: Metadata) -> str:
    """What the array of values is called."""
    return REFLECTANCE if image.quantity == REFLECTANCE or platform_of(image) else "data"


def dimensions(image: Metadata) -> tuple[str, str, str]:
    """Those of the values, with the bands first."""
    return "band" if image.wavelengths is None else "wavelength", "y", "x"


def attributes(image: Metadata) -> dict[str, Any]:
    """Those of the physical values."""
    found: dict[str, Any] = {}
    if variable_name(image) == REFLECTANCE:
        found |= {"long_name": REFLECTANCE, "units": "1"}
    if image.crs is not None or image.transform is not None:
        found["grid_mapping"] = GRID_MAPPING
    if platform := platform_of(image):
        found[PLATFORM_TAG] = platform
    return found


def stored_attributes(header: Header) -> dict[str, Any]:
    """Those of the values in a file, but for the fill value, which each format keeps its way."""
    encoding, found = header.encoding or Encoding(), attributes(header)
    if (encoding.scale, encoding.offset) != (1, 0):
        found |= {"scale_factor": float(encoding.scale), "add_offset": float(encoding.offset)}
    if others := [name for name in coordinates(header) if name not in dimensions(header)]:
        found["coordinates"] = " ".join(others)
    return found


def fill_value(header: Header) -> np.generic | None:
    """The stored value that means no data, if the stored type has it."""
    encoding = header.encoding or Encoding()
    dtype, nodata = np.dtype(encoding.dtype), encoding.nodata
    if nodata is None or (dtype.kind != "f" and np.isnan(nodata)):
        return None
    return dtype.type(nodata)


def coordinates(header: Header) -> dict[str, Coordinate]:
    """All that labels an image whose bands are in order of wavelength."""
    return _along_bands(header) | _on_earth(header)


def _along_bands(header: Header) -> dict[str, Coordinate]:
    axis, found = dimensions(header)[:1], {}
    if header.wavelengths is None:
        labels = header.band_names or np.arange(1, header.shape[2] + 1, dtype=np.int32)
        found["band"] = Coordinate(axis, np.array(labels), {})
    else:
        centres = np.asarray(header.wavelengths, float)
        distinct = _strictly_rising(centres)
        about = {"standard_name": "radiation_wavelength", "long_name": "wavelength", "units": "nm"}
        found["wavelength"] = Coordinate(axis, distinct, about)
        if not np.array_equal(distinct, centres):
            about = {"long_name": "wavelength before equal ones were moved apart", "units": "nm"}
            found[BAND_CENTRE] = Coordinate(axis, centres, about)
        if header.band_names is not None:
            found[BAND_NAME] = Coordinate(axis, np.array(header.band_names), {})
    if header.fwhm is not None:
        about = {"long_name": "full width at half maximum", "units": "nm"}
        found["fwhm"] = Coordinate(axis, np.asarray(header.fwhm, float), about)
    if header.good_bands is not None:
        about = {"long_name": "0 for a band that its maker marks as bad, else 1"}
        found[GOOD_BAND] = Coordinate(axis, np.asarray(header.good_bands, np.uint8), about)
    return found


def _strictly_rising(centres: Float[np.ndarray, " bands"]) -> Float[np.ndarray, " bands"]:
    """Selecting by the nearest label needs labels that differ."""
    if (np.diff(centres) < 0).any():
        raise ValueError("The bands are not in order of wavelength.")
    distinct = centres.copy()
    for band in range(1, len(distinct)):
        if distinct[band] <= distinct[band - 1]:
            distinct[band] = distinct[band - 1] + _NUDGE
    return distinct


def _on_earth(header: Header) -> dict[str, Coordinate]:
    """The centres of the rows and columns, unless the grid is rotated, and the grid mapping."""
    found: dict[str, Coordinate] = {}
    mapping, about = ({}, {}) if header.crs is None else _projection(header.crs)
    if (grid := header.transform) is not None:
        mapping["GeoTransform"] = " ".join(str(float(term)) for term in grid.to_gdal())
        if grid.b == grid.d == 0:
            y, x = (np.arange(side) + 0.5 for side in header.shape[:2])
            found["y"] = Coordinate(("y",), grid.f + grid.e * y, about.get("Y", {"axis": "Y"}))
            found["x"] = Coordinate(("x",), grid.c + grid.a * x, about.get("X", {"axis": "X"}))
    if mapping:
        found[GRID_MAPPING] = Coordinate((), np.array(0, np.int32), mapping)
    return found


def _projection(crs: CRS) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The attributes of the grid mapping, and those of each axis."""
    wkt = crs.to_wkt(version="WKT2_2019")
    projection = require("pyproj", "Describing a CRS by the CF conventions").CRS.from_wkt(wkt)
    with warnings.catch_warnings(action="ignore"):  # What CF has no name for is in the WKT.
        mapping = projection.to_cf() | {"crs_wkt": wkt, "spatial_ref": wkt}
    return mapping, {axis["axis"]: axis for axis in projection.cs_to_cf()}

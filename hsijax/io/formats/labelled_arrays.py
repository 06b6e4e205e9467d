"""Arrays with named dimensions and CF attributes, the way NetCDF and Zarr hold images."""

import dataclasses
import logging
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from jaxtyping import Float
from rasterio.crs import CRS

from hsijax.cube import REFLECTANCE, Scene
from hsijax.errors import UserError
from hsijax.io import dates
from hsijax.io.band_metadata import to_nanometres
from hsijax.io.formats import cf
from hsijax.io.formats.named_arrays import WAVELENGTH_NAMES
from hsijax.io.limits import MAX_SIDE, check_shape
from hsijax.io.options import ReadOptions, flag
from hsijax.io.sentinel2.platforms import PLATFORM_TAG, tagged_curves
from hsijax.io.stored_values import Decoder, decoding

logger = logging.getLogger(__name__)

Y_NAMES = ("y", "lat", "latitude", "northing")
X_NAMES = ("x", "lon", "longitude", "easting")
_NANOSECONDS = {"day": 864e11, "hour": 36e11, "minute": 6e10, "second": 1e9}
_NANOSECONDS |= {"millisecond": 1e6, "microsecond": 1e3, "nanosecond": 1.0}


@dataclasses.dataclass(frozen=True, eq=False)
class Array:
    """An array that is not loaded. `read` takes an index or a slice for each dimension."""

    shape: tuple[int, ...]
    dtype: np.dtype
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]
    read: Callable[[tuple[int | slice, ...]], np.ndarray]

    def coordinates(self) -> np.ndarray:
        """All the values of a vector."""
        [length] = self.shape
        if length > MAX_SIDE:
            raise ValueError(f"a coordinate has {length:,} values")
        return self.read((slice(None),))

    def scaling(self) -> tuple[float, float, list[float]]:
        """The scale, the offset that follows it, and the stored values that mean no data."""
        marks = (self.attributes.get(key) for key in ("_FillValue", "missing_value", "fill_value"))
        return (
            float(self.attributes.get("scale_factor", 1)),
            float(self.attributes.get("add_offset", 0)),
            [float(mark) for mark in marks if isinstance(mark, int | float)],
        )


def as_scene(path: Path, arrays: Mapping[str, Array], options: ReadOptions) -> Scene:
    """One date of a variable with a dimension of bands, or of a variable per band."""
    with decoding(path):
        times = {name: found for name, array in arrays.items() if (found := _dates(array))}
        chosen = _choose(path, arrays, set(times), options.variable)
        first = next(iter(chosen.values()))
        y, x, *others = _axes(first, set(times))
        moments = _moments(path, chosen, times, options)
        sizes = dict(zip(first.dimensions, first.shape, strict=True))
        shape = sizes[y], sizes[x], sizes[others[0]] if others else len(chosen)
        check_shape(path, shape)
        decoders = [_decoder(path, array) for array in chosen.values()]
        labels: dict[str, Any] = {"band_names": tuple(chosen)}
        if others:
            labels = _labels(path, arrays, others[0])
            platform = first.attributes.get(PLATFORM_TAG)
            labels["curves"] = tagged_curves(platform, labels.get("band_names"))
        if REFLECTANCE in chosen and len(chosen) == 1 and _is_fraction(first):
            labels["quantity"] = REFLECTANCE
        place = _place(path, arrays, first, y, x)

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        index: dict[str, int | slice] = {y: rows, x: columns, **moments}
        layers = []
        for array, decode in zip(chosen.values(), decoders, strict=True):
            kept = [name for name in array.dimensions if name not in moments]
            with decoding(path):
                stored = array.read(tuple(index.get(d, slice(None)) for d in array.dimensions))
            layers.append(decode(stored.transpose([kept.index(d) for d in (y, x, *others)])))
        return np.dstack(layers)

    encodings = [decode.encoding for decode in decoders]
    kinds = [(each.dtype, each.scale, each.offset) for each in encodings]
    usual = encodings[kinds.index(max(kinds, key=kinds.count))]
    return Scene(shape, str(path), window, encoding=usual, **labels, **place)


def grid_of(y: Array, x: Array, *, stated: Affine | None = None) -> Affine | None:
    """The transform of evenly spaced pixel centres.

    A stated one is more exact, and knows the size of a lone pixel, but cropping outdates it.
    """
    axes = []
    hints = [(0.0, 0.0)] * 2 if stated is None else [(stated.a, stated.c), (stated.e, stated.f)]
    for axis, (size, edge) in zip((x, y), hints, strict=True):
        centres = np.asarray(axis.coordinates(), float)
        expected = edge + size * (np.arange(len(centres)) + 0.5)
        if size and np.allclose(centres, expected, rtol=0, atol=1e-6 * abs(size)):
            axes.append((size, edge))
            continue
        step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else size
        if not step or not np.allclose(np.diff(centres), step, rtol=0.1, atol=0):
            return None
        axes.append((step, centres[0] - step / 2))
    (width, left), (height, top) = axes
    return Affine(width, 0, left, 0, height, top)


def crs_of(code: object) -> CRS:
    """From an EPSG code or WKT. GDAL's other notations can name files."""
    with rasterio.Env():  # which keeps GDAL from printing
        match = re.fullmatch(r"(?:EPSG:)?(\d+)", str(code).strip(), re.IGNORECASE)
        return CRS.from_epsg(int(match[1])) if match else CRS.from_wkt(str(code))


def _axes(array: Array, times: set[str]) -> list[str]:
    """The dimensions of rows, columns and any others but time. Empty if it is no image."""
    y, x = ([d for d in array.dimensions if d.lower() in names] for names in (Y_NAMES, X_NAMES))
    others = [d for d in array.dimensions if d not in {*y, *x, *times}]
    is_image = len(y) == len(x) == 1 and len(others) < 2 and array.dtype.kind in "biuf"
    return [*y, *x, *others] if is_image else []


def _choose(
    path: Path, arrays: Mapping[str, Array], times: set[str], variable: str | None
) -> dict[str, Array]:
    axes = {name: _axes(array, times) for name, array in arrays.items()}
    images = [name for name in arrays if axes[name] and name.lower() not in Y_NAMES + X_NAMES]
    cubes = [name for name in images if len(axes[name]) == 3]
    if not images:
        raise UserError(
            f"{path} is not a known product, and has no variable with dimensions y and x. Give "
            "the product as it was downloaded, or save the cube as GeoTIFF or ENVI."
        )
    if variable in images or (variable is None and len(cubes) == 1):
        name = variable or cubes[0]
        logger.info("%s: reading the variable %r.", path, name)
        return {name: arrays[name]}
    if variable is None and not cubes and len({tuple(axes[name]) for name in images}) == 1:
        logger.info("%s: each of its %d variables is taken as a band.", path, len(images))
        return {name: arrays[name] for name in images}
    cause = f"has no image called {variable!r}" if variable else "holds several images"
    raise UserError(f"{path} {cause}. Choose with {flag('variable')} from: {', '.join(images)}.")


def _moments(
    path: Path, chosen: Mapping[str, Array], times: Mapping[str, list[str]], options: ReadOptions
) -> dict[str, int]:
    """The index along the dimension of time, if there is one."""
    used = {name: times[name] for a in chosen.values() for name in a.dimensions if name in times}
    date = dates.choose(path, [date for each in used.values() for date in each], options) or ""
    if any(each.count(date) != 1 for each in used.values()):
        raise UserError(f"{path} holds {date} more than once. Save the one that you want alone.")
    return {name: each.index(date) for name, each in used.items()}


def _dates(array: Array) -> list[str]:
    """Those of a coordinate of time. Empty for any other array."""
    pattern = r"(\w+?)s? since (\d+)-(\d+)-(\d+)[ T]?(\d\d:\d\d(?::\d\d)?)?"
    match = re.match(pattern, str(array.attributes.get("units", "")))
    if not match or len(array.shape) != 1:
        return []
    unit, year, month, day, clock = match.groups()
    start = np.datetime64(f"{year:0>4}-{month:0>2}-{day:0>2}T{clock or '00:00'}", "s")
    seconds = np.rint(array.coordinates() * (_NANOSECONDS[unit.lower()] / 1e9))
    return [str(time).removesuffix("T00:00:00") for time in start + seconds.astype("m8[s]")]


def _decoder(path: Path, array: Array) -> Decoder:
    scale, offset, nodata = array.scaling()
    return Decoder(path, array.dtype.name, [scale], [offset], nodata)


def _is_fraction(array: Array) -> bool:
    """Whether values run from 0 to 1, and are neither percentages nor counts."""
    units = str(array.attributes.get("units", "")).lower()
    is_counts = array.dtype.kind != "f" and array.scaling()[0] == 1
    return units == "1" or (units in ("", "unitless", "dimensionless") and not is_counts)


def _labels(path: Path, arrays: Mapping[str, Array], bands: str) -> dict[str, Any]:
    """What is said of the bands along a dimension."""
    along = {name.lower(): array for name, array in arrays.items() if array.dimensions == (bands,)}
    labels: dict[str, Any] = {}
    if (own := along.get(cf.BAND_NAME) or along.get(bands.lower())) and own.dtype.kind in "OSU":
        names = own.coordinates().tolist()
        labels["band_names"] = tuple(n.decode() if isinstance(n, bytes) else n for n in names)
    if good := along.get(cf.GOOD_BAND):
        labels["good_bands"] = good.coordinates() != 0
    if centres := next((along[n] for n in (cf.BAND_CENTRE, *WAVELENGTH_NAMES) if n in along), None):
        fwhm = along["fwhm"].coordinates().astype(float) if "fwhm" in along else None
        values, unit = centres.coordinates().astype(float), centres.attributes.get("units")
        labels["wavelengths"], labels["fwhm"] = to_nanometres(path, values, fwhm, unit)
    return labels


def _place(path: Path, arrays: Mapping[str, Array], image: Array, y: str, x: str) -> dict[str, Any]:
    holders = (image.attributes.get("grid_mapping", ""), "crs", "spatial_ref")
    mapping = next((arrays[name].attributes for name in holders if name in arrays), {})
    code = mapping.get("crs_wkt") or mapping.get("spatial_ref") or image.attributes.get("proj:epsg")
    if not code and y.lower().startswith("lat"):
        logger.info("%s: its latitudes and longitudes are taken as WGS 84.", path)
        code = 4326
    transform = None
    if "GeoTransform" in mapping:
        transform = Affine.from_gdal(*map(float, mapping["GeoTransform"].split()))
    if y in arrays and x in arrays:
        transform = grid_of(arrays[y], arrays[x], stated=transform) or transform
    if transform is None or not code:
        logger.warning("%s has no CRS or no regular grid, so it has no place on Earth.", path)
    return {"crs": crs_of(code) if code else None, "transform": transform}

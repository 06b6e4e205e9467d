"""Where the values, labels and georeference of a DataArray or a Dataset are."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from hsijax.cube import Header
from hsijax.errors import UserError
from hsijax.io.band_metadata import from_band_names
from hsijax.io.formats import cf, labelled_arrays
from hsijax.io.formats.named_arrays import WAVELENGTH_NAMES
from hsijax.io.options import NO_OPTIONS, ReadOptions, flag
from hsijax.io.sentinel2.platforms import PLATFORM_TAG

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, Variable

NAME = "the array"
AXES = ("time", "band", "y", "x")

_SPATIAL = dict.fromkeys(labelled_arrays.Y_NAMES, "y") | dict.fromkeys(labelled_arrays.X_NAMES, "x")


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """An array whose dimensions are renamed to `AXES`. Its values are not loaded.

    Attributes:
        layers: One variable with a dimension of bands, or a variable for each band.
        coordinates: The array's own, in its own order, and a Dataset's facts about each date.
        header: That of one date, with north up.
        south_up: Whether the rows of `layers` are the array's in reverse.
        at_corners: Whether y and x are pixels' corners, as stackstac's are, and not centres.
    """

    layers: list[Variable]
    coordinates: dict[str, Variable]
    header: Header
    south_up: bool
    at_corners: bool


def is_xarray(value: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def layout_of(array: DataArray | Dataset, options: ReadOptions) -> Layout:
    axes = {str(name): _axis(array, str(name)) for name in array.dims}
    images = _images(array, axes, options)
    used = {str(name): axes[str(name)] for image in images.values() for name in image.dims}
    if len(set(used.values())) < len(used):
        raise _no_image(array)
    if text := [image.dtype for image in images.values() if image.dtype.kind not in "biuf"]:
        raise UserError(
            f"{NAME} holds {text[0]} values, not real numbers. If to_array stacked text such as "
            "the platform with the bands, give the Dataset itself."
        )
    if empty := [name for name in used if not array.sizes[name]]:
        raise UserError(f"{NAME} is empty along {empty[0]}. Check what was selected from it.")

    def renamed(variable: Variable) -> Variable:
        variable = variable.to_base_variable().copy(deep=False)
        variable.dims = tuple(used[str(name)] for name in variable.dims)
        return variable

    facts = {n: v for n, v in getattr(array, "data_vars", {}).items() if v.ndim < 2}
    own = {str(name): each for name, each in (facts | dict(array.coords)).items()}
    coordinates = {
        name if name in WAVELENGTH_NAMES else used.get(name, name): renamed(each.variable)
        for name, each in own.items()
        if set(each.dims) <= set(used)
    }
    layers = [renamed(image.variable) for image in images.values()]
    first = next(iter(images.values()))
    attributes = {**array.attrs, "grid_mapping": first.encoding.get("grid_mapping"), **first.attrs}
    if not attributes.get("crs") and any(name.lower().startswith("lat") for name in used):
        attributes["crs"] = "EPSG:4326"
    header, at_corners = _header(list(images), layers, coordinates, attributes)
    if south_up := bool(header.crs and header.transform and header.transform.e > 0):
        header = upside_down(header)
        layers = [layer.isel(y=slice(None, None, -1)) for layer in layers]
    return Layout(layers, coordinates, header, south_up, at_corners)


def upside_down(header: Header) -> Header:
    """The header of the same image with its rows in reverse."""
    assert header.transform is not None
    flip = Affine(1, 0, 0, 0, -1, header.shape[0])
    return dataclasses.replace(header, transform=header.transform * flip)


def _axis(array: DataArray | Dataset, name: str) -> str:
    is_time = name == "time" or array[name].dtype.kind == "M"
    return "time" if is_time else _SPATIAL.get(name.lower(), "band")


def _images(
    array: DataArray | Dataset, axes: Mapping[str, str], options: ReadOptions
) -> dict[str, DataArray]:
    """One cube, or the bands of one, by name."""

    def spans(image: DataArray, *wanted: str) -> bool:
        return set(wanted) <= {axes[str(name)] for name in image.dims}

    if not hasattr(type(array), "data_vars"):
        options.refuse(NAME, "variable", because="it is not a Dataset")
        if not spans(array, "band", "y", "x"):  # type: ignore[arg-type]
            raise _no_image(array)
        return {str(array.name): array}  # type: ignore[dict-item]
    images = {str(name): each for name, each in array.data_vars.items() if spans(each, "y", "x")}
    cubes = [name for name, each in images.items() if spans(each, "band")]
    if not images:
        raise _no_image(array)
    if options.variable in images or (options.variable is None and len(cubes) == 1):
        return {(name := options.variable or cubes[0]): images[name]}
    if options.variable is None and not cubes:
        return images
    cause = f"has no image called {options.variable!r}" if options.variable else "has several cubes"
    raise UserError(f"{NAME} {cause}. Choose with {flag('variable')} from: {', '.join(images)}.")


def _no_image(array: DataArray | Dataset) -> UserError:
    return UserError(
        f"{NAME} has the dimensions ({', '.join(map(str, array.dims))}). Give a DataArray of band, "
        "y, x and perhaps time, or a Dataset with a variable of y, x and perhaps time per band."
    )


def _header(
    names: list[str],
    layers: list[Variable],
    coordinates: Mapping[str, Variable],
    attributes: Mapping[str, Any],
) -> tuple[Header, bool]:
    """As for a NetCDF file, once the habits of stackstac and rioxarray are put in CF's terms."""
    sizes = {"band": len(layers), **layers[0].sizes}
    shape = sizes["y"], sizes["x"], sizes["band"]
    labels = {
        name: _vector(each.dims, each.values, each.attrs)
        for name, each in coordinates.items()
        if each.dims == ("band",) or name in ("y", "x")
    }
    if own := names if "band" not in layers[0].dims else _long_names(shape[2], labels, attributes):
        labels["band"] = _vector(("band",), own)
    stated = attributes.get("transform")
    grid = None if stated is None or isinstance(stated, str) else Affine(*tuple(stated)[:6])
    at_corners = False
    if grid and {"y", "x"} <= labels.keys():
        y, x = (labels[axis].coordinates() for axis in "yx")
        if at_corners := _are_edges(y, grid.e, grid.f) and _are_edges(x, grid.a, grid.c):
            labels |= {"y": _vector(("y",), y + grid.e / 2), "x": _vector(("x",), x + grid.a / 2)}
    labels[cf.GRID_MAPPING] = _vector((), 0, _grid_mapping(coordinates, attributes, grid))

    keys = "units", PLATFORM_TAG
    told = {key: attributes[key] for key in keys if key in attributes}
    values = np.broadcast_to(np.zeros((), layers[0].dtype), shape)
    name = names[0] if len(names) == 1 and names[0] not in labels else "values"
    labels[name] = _vector(("y", "x", "band"), values, told)
    scene = labelled_arrays.as_scene(Path(NAME), labels, NO_OPTIONS)
    header = Header(shape, **scene.metadata())
    if header.wavelengths is None and header.band_names:
        header = dataclasses.replace(header, wavelengths=from_band_names(NAME, header.band_names))
    return header, at_corners


def _vector(
    dimensions: tuple[Any, ...], values: Any, attributes: Mapping[Any, Any] | None = None
) -> labelled_arrays.Array:
    held = np.asarray(values)
    held = held.astype(object) if held.dtype.kind == "T" else held  # as Zarr 3 gives text
    return labelled_arrays.Array(
        held.shape, held.dtype, dimensions, attributes or {}, held.__getitem__
    )


def _long_names(
    count: int, labels: Mapping[str, labelled_arrays.Array], attributes: Mapping[str, Any]
) -> list[str]:
    """rioxarray numbers the bands from 1, and its list of their names outlasts a selection."""
    names = attributes.get("long_name")
    numbers = labels["band"].coordinates() if "band" in labels else np.arange(1, count + 1)
    if not isinstance(names, tuple | list) or numbers.dtype.kind not in "iu":
        return []
    is_listed = numbers.min() >= 1 and numbers.max() <= len(names)
    return [str(names[number - 1]) for number in numbers] if is_listed else []


def _are_edges(values: np.ndarray, size: float, origin: float) -> bool:
    places = (values - origin) / (size or np.nan)
    is_whole = np.allclose(places, np.rint(places), rtol=0, atol=1e-3)
    return bool(is_whole and (np.abs(np.diff(np.rint(places))) == 1).all())


def _grid_mapping(
    coordinates: Mapping[str, Variable], attributes: Mapping[str, Any], grid: Affine | None
) -> dict[str, Any]:
    holders = attributes["grid_mapping"], cf.GRID_MAPPING, "crs"
    mapping = next((dict(coordinates[name].attrs) for name in holders if name in coordinates), {})
    epsg = coordinates.get("epsg")
    code = int(epsg) if epsg is not None and not epsg.ndim else attributes.get("crs")
    if code and not mapping.keys() & {"crs_wkt", "spatial_ref"}:
        try:
            mapping["crs_wkt"] = CRS.from_user_input(code).to_wkt()
        except ValueError as error:
            raise UserError(f"{NAME} has the unknown CRS {code!r}. Give an EPSG code.") from error
    if grid:
        mapping.setdefault("GeoTransform", " ".join(map(str, grid.to_gdal())))
    return mapping

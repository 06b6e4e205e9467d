"""The part of an output that the user wants: an area and some wavelengths."""

import dataclasses
import math

import numpy as np
from affine import Affine
from jaxtyping import Float
from ml_collections import ConfigDict

from hsijax.config import choice, require
from hsijax.cube import Header, Scene, with_bands
from hsijax.errors import UserError
from hsijax.inference.tiler import Window
from hsijax.io import projections


def area(config: ConfigDict, scene: Scene) -> Window:
    """The rows and columns of the scene that `config.area` touches."""
    bounds, pixels = config.area.bounds, config.area.pixels
    rows, columns, _ = scene.shape
    require(config, "area.crs", bool(bounds) or not config.area.crs, "given with area.bounds")
    if pixels:
        require(config, "area.bounds", not bounds, "left out when area.pixels is given")
        whole = len(pixels) == 4 and all(isinstance(value, int) for value in pixels)
        require(config, "area.pixels", whole, "first row,first column,rows,columns")
        top, left, height, width = pixels
        bottom, right = top + height, left + width
    elif bounds:
        top, left, bottom, right = _pixel_bounds(config, scene)
    else:
        top, left, bottom, right = 0, 0, rows, columns
    window = range(max(top, 0), min(bottom, rows)), range(max(left, 0), min(right, columns))
    if not all(window):
        raise UserError(
            f"The area {bounds or pixels} holds no pixel of {scene.name}, {_extent(scene)}. "
            "For bounds in longitude and latitude add --config.area.crs=EPSG:4326."
        )
    return window


def bands(config: ConfigDict, header: Header | Scene) -> tuple[int, ...]:
    """The bands that `config.output.wavelengths` asks for, in `config.output.order`."""
    wanted, wavelengths = config.output.wavelengths, header.wavelengths
    rising = choice(config, "output.order", {"instrument": False, "wavelength": True})
    if not wanted and not rising:
        return tuple(range(header.shape[2]))
    if wavelengths is None:
        raise UserError(
            f"--config.output.{'wavelengths' if wanted else 'order'} needs a cube with "
            "wavelengths. Give them with --config.input.wavelengths=FILE."
        )
    chosen = sorted(_bands_at(wanted, wavelengths)) if wanted else range(len(wavelengths))
    return tuple(sorted(chosen, key=lambda band: wavelengths[band]) if rising else chosen)


def _bands_at(wanted: str, wavelengths: Float[np.ndarray, " bands"]) -> set[int]:
    """Those in a list of ranges and single values, as in "450-900,1650"."""
    chosen: set[int] = set()
    for item in wanted.split(","):
        low, dash, high = item.partition("-")
        try:
            start, stop = float(low), float(high if dash else low)
        except ValueError:
            raise UserError(
                f"--config.output.wavelengths={wanted}: give nanometres, as in 450-900,1650."
            ) from None
        if dash:
            found = np.flatnonzero((start <= wavelengths) & (wavelengths <= stop))
        else:
            distance = np.abs(wavelengths - start)
            spacing = np.median(np.abs(np.diff(wavelengths)))
            found = np.flatnonzero(distance <= min(distance.min(), spacing))[:1]
        if not len(found):
            raise UserError(
                f"--config.output.wavelengths: no band lies at {item} nm. The bands run from "
                f"{wavelengths.min():.0f} to {wavelengths.max():.0f} nm, and may have gaps."
            )
        chosen.update(found.tolist())
    return chosen


def select(header: Header, window: Window, scale: int, chosen: tuple[int, ...]) -> Header:
    """The header of some bands of an output, over a window of its input."""
    rows, columns = window
    shift = Affine.translation(columns.start * scale, rows.start * scale)
    return dataclasses.replace(
        with_bands(header, chosen),
        shape=(len(rows) * scale, len(columns) * scale, len(chosen)),
        transform=None if header.transform is None else header.transform * shift,
    )


def _pixel_bounds(config: ConfigDict, scene: Scene) -> tuple[int, int, int, int]:
    from rasterio import errors, warp

    bounds = config.area.bounds
    ordered = len(bounds) == 4 and bounds[0] < bounds[2] and bounds[1] < bounds[3]
    require(config, "area.bounds", ordered, "west,south,east,north")
    if scene.transform is None or (config.area.crs and scene.crs is None):
        raise UserError(f"{scene.name} is not georeferenced. Use --config.area.pixels.")
    if config.area.crs:
        projections.check_database()
        try:
            bounds = warp.transform_bounds(config.area.crs, scene.crs, *bounds)
        except errors.CRSError:
            require(config, "area.crs", False, "a coordinate system such as EPSG:4326")
        require(config, "area.bounds", np.isfinite(bounds).all().item(), "valid in area.crs")
    corners = [~scene.transform * (x, y) for x in bounds[::2] for y in bounds[1::2]]
    columns, rows = np.round(corners, 6).T
    return (
        math.floor(rows.min()),
        math.floor(columns.min()),
        math.ceil(rows.max()),
        math.ceil(columns.max()),
    )


def _extent(scene: Scene) -> str:
    rows, columns, _ = scene.shape
    if scene.transform is None:
        return f"which has {rows} rows and {columns} columns"
    (west, north), (east, south) = scene.transform * (0, 0), scene.transform * (columns, rows)
    bounds = ",".join(f"{value:.10g}" for value in (west, south, east, north))
    return f"whose {rows} rows and {columns} columns span {bounds} in {scene.crs}"

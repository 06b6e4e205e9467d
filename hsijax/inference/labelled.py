"""Running a plan for each date of an xarray object, into DataArrays."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from ml_collections import ConfigDict

from hsijax.cube import Encoding, Header, Scene, rising_order
from hsijax.errors import UserError
from hsijax.extras import require
from hsijax.inference import lazy, selection, tiler
from hsijax.inference.tiler import MAIN, Plan, Sink, Window
from hsijax.io.formats import cf
from hsijax.io.limits import check_memory
from hsijax.io.xarrays.layout import upside_down
from hsijax.io.xarrays.series import Series

if TYPE_CHECKING:
    from xarray import DataArray, Variable

log = logging.getLogger(__name__)

Planner = Callable[[Scene], tuple[Plan, Scene]]
Wanted = dict[str, tuple[Header, tuple[int, ...]]]  # each output's header and bands


def predict(
    series: Series, planner: Planner, config: ConfigDict, side_outputs: bool
) -> dict[str, DataArray]:
    """Each output in float32: the part that the config selects, or all of it."""
    area = _area(config, series)
    wanted: Wanted = {}
    values: dict[str, Any] = {}
    jobs: list[lazy.Job | None] = [None] * len(series.dates)
    for time, plan, scene in _plans(series, planner):
        own = _wanted(plan, area, config, side_outputs)
        wanted, scale = wanted or own, plan.scale
        if differing := [name for name in own if own[name][0].shape != wanted[name][0].shape]:
            raise UserError(
                f"{scene.name} gives other bands of {differing[0]} than the dates before it. "
                "Set their number in the config, or predict each date alone."
            )
        if series.is_lazy:
            scene.close()
            forms = tuple((name, bands, Encoding()) for name, (_, bands) in own.items())
            jobs[time] = lazy.Job(plan, scene, series.dates[time], forms)
            continue
        values = values or {name: _blank(len(jobs), header) for name, (header, _) in own.items()}
        puts = {name: functools.partial(_put, values[name][time]) for name in own}
        tiler.run(plan, scene, area, {n: Sink(puts[n], own[n][1], Encoding()) for n in own})
    values = values or lazy.to_dask(jobs, area, series.arrays)
    return {
        name: _labelled(name, values[name], header, series, area, scale)
        for name, (header, _) in wanted.items()
    }


def _plans(series: Series, planner: Planner) -> Iterator[tuple[int, Plan, Scene]]:
    """Those of the dates with data. If there are none, the first date tells the outputs' form."""
    is_empty = True
    for time, date in enumerate(series.dates):
        if scene := series.open(date):
            is_empty = False
            yield time, *planner(scene)
        else:
            log.warning("%s has no data, so its result is NaN.", series.name(date))
    if is_empty and (scene := series.open(series.dates[0], even_if_empty=True)):
        yield 0, *planner(scene)


def _area(config: ConfigDict, series: Series) -> Window:
    """With north up, as the scenes are. `area.pixels` counts the array's own rows."""
    rows, columns = selection.area(config, series.outline())
    if series.layout.south_up and config.area.pixels:
        return _reversed(rows, series), columns
    return rows, columns


def _reversed(rows: range, series: Series) -> range:
    height = series.layout.header.shape[0]
    return range(height - rows.stop, height - rows.start)


def _wanted(plan: Plan, area: Window, config: ConfigDict, side_outputs: bool) -> Wanted:
    wanted = {}
    for name, header in ({MAIN: plan.outputs[MAIN]} | plan.outputs).items():
        chosen = selection.bands(config, header) if name == MAIN else range(header.shape[2])
        order = rising_order(header) or range(header.shape[2])
        bands = tuple(band for band in order if band in chosen)
        if name == MAIN or side_outputs:
            wanted[name] = selection.select(header, area, plan.scale, bands), bands
    return wanted


def _blank(dates: int, header: Header) -> np.ndarray:
    rows, columns, bands = header.shape
    try:
        check_memory("The result", (dates, bands, rows, columns))
    except UserError as error:
        raise UserError(
            f"The result, {dates} x {bands} x {rows} x {columns} values, does not fit in memory. "
            "Select a part, or for cos2a call .chunk() on the array, which makes the result lazy."
        ) from error
    return np.full((dates, bands, rows, columns), np.nan, np.float32)


def _put(array: np.ndarray, row: int, column: int, block: np.ndarray) -> None:
    _, rows, columns = block.shape
    array[:, row : row + rows, column : column + columns] = block


def _labelled(
    name: str, values: Any, header: Header, series: Series, area: Window, scale: int
) -> DataArray:
    """With the input's own coordinates wherever they still hold."""
    layout, (rows, columns) = series.layout, area
    if layout.south_up:
        values, header, rows = values[:, :, ::-1], upside_down(header), _reversed(rows, series)
    index = {"time": series.dates, "y": slice(rows.start, rows.stop)}
    index["x"] = slice(columns.start, columns.stop)
    coordinates: dict[str, Any] = {k: tuple(each) for k, each in cf.coordinates(header).items()}
    attributes, kept = cf.attributes(header), {"time", "y", "x"} if scale == 1 else {"time"}
    for key, own in layout.coordinates.items():
        is_label = key in coordinates or key in ("band", "wavelength")
        if set(own.dims) <= kept and (key in kept or not is_label) and _is_fact(own):
            own = own.isel(index, missing_dims="ignore")
            about = coordinates[key][2] if key in coordinates else {}
            coordinates[key] = own.dims, _storable(own), about | own.attrs
    if layout.at_corners and scale == 1 and header.transform:
        grid = upside_down(header).transform if layout.south_up else header.transform
        attributes["transform"] = tuple(grid or ())[:6]  # which tells that they are corners
    dimensions = ["time", *cf.dimensions(header)]
    if not series.has_time:
        values, dimensions = values[0], dimensions[1:]
    name = cf.variable_name(header) if name == MAIN else name
    return require("xarray", "A DataArray").DataArray(
        values, coordinates, dimensions, name, attributes
    )


def _is_fact(coordinate: Variable) -> bool:
    """Neither another grid mapping, nor a lone Python object, which no file can hold."""
    is_mapping = coordinate.attrs.keys() & {"crs_wkt", "spatial_ref"}
    return bool(coordinate.ndim or not (is_mapping or coordinate.dtype == object))


def _storable(coordinate: Variable) -> Any:
    """stackstac keeps STAC's lists, dictionaries and gaps as objects. They become text or NaN."""
    if coordinate.dtype != object or coordinate.ndim != 1:
        return coordinate.data
    items = coordinate.values.tolist()
    if all(item is None or isinstance(item, int | float) for item in items):
        return np.array(items, float)
    if not any(item is None or isinstance(item, dict | list | tuple | set) for item in items):
        return coordinate.data
    return np.array(["" if item is None else str(item) for item in items])

"""Bands that are stored apart, each at its own resolution, brought onto the grid of B02."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from jaxtyping import Bool, Float, Int, Shaped
from rasterio.crs import CRS
from rasterio.io import DatasetReader
from rasterio.windows import Window

from hsijax.cube import Encoding, Scene
from hsijax.errors import UserError
from hsijax.io import links, remote
from hsijax.io.formats import envi, gdal
from hsijax.io.options import NO_OPTIONS, ReadOptions
from hsijax.io.sentinel2.masks import blank_zero_pixels, is_scl_cloud, special_numbers
from hsijax.io.sentinel2.names import CLOUDS
from hsijax.io.sentinel2.radiometry import is_reflectance
from hsijax.io.stored_values import Decoder
from hsijax.sensors.sentinel2 import in_order

logger = logging.getLogger(__name__)

_SLACK = 1.5  # how far a band's edge may lie from the 10 m grid's, in the band's own pixels


@dataclasses.dataclass(frozen=True, eq=False)
class Plane:
    """One band as it is stored.

    Attributes:
        read: Gives stored values, with NaN where a mask says that there are none.
        encoding: What those values mean. A source that knows better than the file replaces it.
        has_special_numbers: Whether integers follow ESA, as `special_numbers` has them.
    """

    name: str
    shape: tuple[int, ...]
    read: Callable[[slice, slice], Shaped[np.ndarray, "rows columns"]]
    encoding: Encoding
    crs: CRS | None
    transform: Affine | None
    has_special_numbers: bool = True
    close: Callable[[], None] = lambda: None

    def stating(self, **fields: float | None) -> "Plane":
        """With another scale, offset or nodata."""
        encoding = dataclasses.replace(self.encoding, **fields)  # type: ignore[arg-type]
        return dataclasses.replace(self, encoding=encoding)


@contextlib.contextmanager
def opened(places: Mapping[str, links.Place], masked: bool = False) -> Iterator[dict[str, Plane]]:
    """Yields the plane in each file. They stay open unless the block fails.

    If `masked`, a second band may say where there is data.
    """
    planes, datasets = {}, []
    with contextlib.ExitStack() as on_failure:
        for key, place in places.items():
            if isinstance(place, Path) and place.suffix.lower() not in gdal.DRIVERS:
                planes[key] = _from_envi(place, masked)
            else:
                datasets.append(gdal.open_dataset(place))
                on_failure.callback(datasets[-1].close)
                planes[key] = _from_gdal(place, datasets[-1], masked)
        gdal.bound_cache(datasets)
        yield planes
        on_failure.pop_all()


def stack(
    name: str,
    planes: Mapping[str, Plane],
    is_cloud: Callable[[np.ndarray], Bool[np.ndarray, "rows columns"]] = is_scl_cloud,
) -> Scene:
    """The bands, scaled, and without clouds if one of the planes is `CLOUDS`."""
    bands, grid = in_order(list(planes)), planes["B02"]
    encodings = [planes[band].encoding for band in bands]
    if len({np.dtype(each.dtype).kind == "f" for each in encodings}) > 1:
        raise UserError(
            f"{name}: some band files hold integers and others floats, perhaps in other "
            "units. Export all of them in the same way."
        )
    if len({each.scale == 1 for each in encodings}) > 1:
        raise UserError(
            f"{name}: some band files have a scale or offset tag and others do not. "
            "Export all of them in the same way."
        )
    nearest = {key: _nearest(name, key, plane, grid) for key, plane in planes.items()}
    decoders = {band: _decoder(planes[band]) for band in bands}

    def layer(key: str, rows: slice, columns: slice) -> np.ndarray:
        y, x = nearest[key][0][rows], nearest[key][1][columns]
        values = planes[key].read(*(slice(int(i.min()), int(i.max()) + 1) for i in (y, x)))
        values = decoders[key](values) if key in decoders else values
        return values.take(x - x.min(), axis=1).take(y - y.min(), axis=0)

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        values = np.moveaxis(np.stack([layer(band, rows, columns) for band in bands]), 0, -1)
        blank_zero_pixels(values, grid.encoding)
        if CLOUDS in planes:
            values[is_cloud(layer(CLOUDS, rows, columns))] = np.nan
        return values

    def close() -> None:
        for plane in planes.values():
            plane.close()

    shape = grid.shape[0], grid.shape[1], len(bands)
    place: dict[str, Any] = {"crs": grid.crs, "transform": grid.transform}
    return Scene(
        shape, name, window, close, band_names=bands, encoding=decoders["B02"].encoding, **place
    )


def from_esa(planes: Mapping[str, Plane]) -> dict[str, Plane]:
    """A product's own integer files, in which 0 is no data though JPEG 2000 cannot declare it."""

    def is_unmarked(plane: Plane) -> bool:
        return plane.encoding.nodata is None and "int" in plane.encoding.dtype

    return {key: p.stating(nodata=0) if is_unmarked(p) else p for key, p in planes.items()}


def hold_reflectance(
    name: str, planes: Mapping[str, Plane], options: ReadOptions = NO_OPTIONS
) -> bool:
    """Whether files were saved again as floats, to which a product's scale no longer applies."""
    if "float" not in planes["B02"].encoding.dtype:
        return False
    if not is_reflectance(remote.part(stack(name, planes), options)):
        return False
    logger.info("%s: its floats are reflectance already, so no scale or offset is applied.", name)
    return True


def _decoder(plane: Plane) -> Decoder:
    own = plane.encoding
    nodata = [] if own.nodata is None else [own.nodata]
    nodata += special_numbers(own) if plane.has_special_numbers else ()
    return Decoder(plane.name, own.dtype, [own.scale], [own.offset], nodata)


def _check_count(name: str, count: int, masked: bool) -> None:
    if count > 1 + masked:
        raise UserError(
            f"{name} is named after one band but has {count}. Give that file itself, or a folder "
            "with one band in each file."
        )


def _unmasked(layers: Shaped[np.ndarray, "layers rows columns"]) -> Shaped[np.ndarray, "r c"]:
    return layers[0] if len(layers) == 1 else np.where(layers[1] > 0, layers[0], np.nan)


def _from_gdal(place: links.Place, dataset: DatasetReader, masked: bool) -> Plane:
    _check_count(name := links.shown(place), dataset.count, masked)

    def read(rows: slice, columns: slice) -> Shaped[np.ndarray, "rows columns"]:
        with gdal.reading(name, links.is_remote(place)):
            return _unmasked(dataset.read(window=Window.from_slices(rows, columns)))

    encoding = Encoding(dataset.dtypes[0], dataset.scales[0], dataset.offsets[0], dataset.nodata)
    place_on_earth = dataset.crs or None, gdal.transform_of(dataset)
    return Plane(name, dataset.shape, read, encoding, *place_on_earth, close=dataset.close)


def _from_envi(path: Path, masked: bool) -> Plane:
    scene = envi.open_envi(path)
    _check_count(scene.name, scene.shape[2], masked)
    encoding = scene.encoding or Encoding()

    def read(rows: slice, columns: slice) -> Shaped[np.ndarray, "rows columns"]:
        stored = (scene.window(rows, columns) - encoding.offset) / encoding.scale
        return _unmasked(np.moveaxis(np.rint(stored) if "int" in encoding.dtype else stored, -1, 0))

    return Plane(scene.name, scene.shape[:2], read, encoding, scene.crs, scene.transform)


def _nearest(
    name: str, band: str, plane: Plane, grid: Plane
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " columns"]]:
    """The plane's pixel under the centre of each pixel of `grid`."""
    remedy = "Export all bands of one scene with the same area and projection."
    elsewhere = UserError(f"{name}: {band} does not cover the same area as B02. {remedy}")
    height, width = grid.shape
    if plane.crs != grid.crs:
        raise UserError(f"{name}: {band} is in {plane.crs} and B02 in {grid.crs}. {remedy}")
    if plane.transform is None and grid.transform is None:
        to_band = Affine.scale(1 / max(round(width / plane.shape[1]), 1))
    elif plane.transform is None or grid.transform is None:
        raise elsewhere
    elif plane.transform.is_degenerate:
        raise UserError(f"{name}: {band} has a pixel size of zero. {remedy}")
    else:
        matrices = [np.reshape(each[:9], (3, 3)) for each in (plane.transform, grid.transform)]
        to_band = Affine(*np.linalg.solve(*matrices).ravel()[:6])
    if abs(to_band.b) * height + abs(to_band.d) * width > 0.1:
        raise elsewhere

    def axis(step: float, start: float, length: int, own: int) -> Int[np.ndarray, " length"]:
        low, high = sorted((start, start + step * length))
        if not (abs(low) <= _SLACK and abs(high - own) <= _SLACK):
            raise elsewhere
        # A centre on the edge between two pixels goes where it would if the grids were aligned.
        centres = start + step * (np.arange(length) + 0.5) - np.sign(start) * 1e-4
        return np.clip(np.floor(centres).astype(int), 0, own - 1)

    return (
        axis(to_band.e, to_band.f, height, plane.shape[0]),
        axis(to_band.a, to_band.c, width, plane.shape[1]),
    )

"""What the products in HDF5 and NetCDF-4 share."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from jaxtyping import Int, Shaped
from rasterio.crs import CRS

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io.band_metadata import Spectrum, to_nanometres
from hsijax.io.documents import interpreting, unusable
from hsijax.io.formats import hdf5
from hsijax.io.formats.envi import AXES, StoredWindow
from hsijax.io.limits import MAX_XML_BYTES, check_shape
from hsijax.io.missions.products import note_bad_bands
from hsijax.io.options import ReadOptions
from hsijax.io.stored_values import Decoder

FILL = -9999.0
_BLOCK = 128  # a lookup reads the swath in blocks of about this many rows and columns


def opener(build: Callable[[Path, Any], Scene]) -> Callable[[Path, ReadOptions], Scene]:
    """A reader's `open`, from a function of the path and the `h5py.File`."""

    def open_product(path: Path, _: ReadOptions) -> Scene:
        with hdf5.opening(path) as file, interpreting(path), rasterio.Env():
            return build(path, file)

    return open_product


def first_of(group: Any, *names: str) -> str | None:
    """The first of these members that is there."""
    return next((name for name in names if hdf5.find(group, name) is not None), None)


def holds(path: Path, test: Callable[[Any], object]) -> bool:
    """Whether a file is HDF5 and passes a test. It never raises."""
    if hdf5.may_be_hdf5(path):
        with contextlib.suppress(UserError), hdf5.opening(path) as file, file:
            return bool(test(file))
    return False


def layout(path: Path, dataset: Any, interleave: str) -> tuple[tuple[int, int, int], StoredWindow]:
    """A dataset's (rows, columns, bands), and a reader of its windows."""
    if dataset.ndim != 3:
        raise unusable(path, f"{dataset.name} has {dataset.ndim} axes, not 3")
    axes = AXES[interleave]
    rows, columns, bands = (dataset.shape[axis] for axis in np.argsort(axes))
    check_shape(path, (rows, columns, bands))

    def stored(rows: slice, columns: slice) -> Shaped[np.ndarray, "rows columns bands"]:
        area = rows, columns, slice(None)
        return dataset[tuple(area[axis] for axis in axes)].transpose(np.argsort(axes))

    return (rows, columns, bands), stored


def cf_decoder(path: Path, dataset: Any) -> Decoder:
    """From the attributes of the CF conventions."""
    facts = hdf5.attributes(dataset)
    scale, offset = float(facts.get("scale_factor", 1)), float(facts.get("add_offset", 0))
    fill = float(facts.get("_FillValue", FILL))
    return Decoder(path, dataset.dtype.name, [scale], [offset], [fill])


def per_band(path: Path, values: Any, count: int) -> Spectrum | None:
    """A dataset or an attribute with a number for each band."""
    if values is None:
        return None
    if (size := math.prod(np.shape(values))) != count:
        raise unusable(path, f"it has {count} bands, and a list of {size} describes them")
    return np.array(np.asarray(values), float).ravel()


def band_facts(
    path: Path, count: int, centres: Any, fwhm: Any, good: Any = None, unit: str | None = "nm"
) -> dict[str, Any]:
    """Keywords for a scene, from datasets or attributes."""
    if (centres := per_band(path, centres, count)) is None:
        raise unusable(path, "it lists no wavelengths")
    centres, fwhm = to_nanometres(path, centres, per_band(path, fwhm, count), unit)
    good = None if good is None else per_band(path, good, count) != 0
    note_bad_bands(path, good)
    return {"wavelengths": centres, "fwhm": fwhm, "good_bands": good}


def unit_of(dataset: Any) -> str:
    """That of a dataset of wavelengths. These products use nanometres."""
    facts = hdf5.attributes(dataset)
    return str(facts.get("units") or facts.get("Units") or "nm")


def text(group: Any, name: str) -> str:
    """A dataset of one string or number."""
    dataset = hdf5.member(group, name)
    if dataset.size != 1 or dataset.dtype.itemsize > MAX_XML_BYTES:
        raise ValueError(f"{name} is not one short text")
    return str(hdf5.plain(dataset[()])).strip("\0 ")


def epsg(code: object) -> CRS:
    return CRS.from_epsg(int(float(str(code).upper().removeprefix("EPSG:"))))


def grid(numbers: str | Sequence[float]) -> Affine:
    """A geotransform in GDAL's order."""
    items = numbers.replace(",", " ").split() if isinstance(numbers, str) else numbers
    transform = Affine.from_gdal(*map(float, items))
    if transform.is_degenerate or not np.isfinite(transform[:6]).all():
        raise ValueError("its grid has no size, or a number that is not finite")
    return transform


def looked_up(
    path: Path, dataset: Any, interleave: str, lines: Any, samples: Any
) -> tuple[tuple[int, int, int], StoredWindow]:
    """As `layout`, for a swath on the grid of its geometric lookup table.

    The table gives each cell's line and sample in the swath, from 1. It has 0 where there is none,
    and a negative number where a neighbour stands in.
    """
    (height, width, bands), swath = layout(path, dataset, interleave)
    if lines.ndim != 2 or lines.shape != samples.shape:
        raise unusable(path, "the halves of its lookup table differ in shape")
    chunk = np.array(dataset.chunks or (1, 1, 1))[np.argsort(AXES[interleave])]
    block = [min(math.ceil(_BLOCK / side) * int(side), 2 * _BLOCK) for side in chunk[:2]]
    fills = [FILL, *(hdf5.attributes(table).get("_FillValue", 0) for table in (lines, samples))]

    def places(table: Any, rows: slice, columns: slice) -> Int[np.ndarray, " cells"]:
        numbers = np.nan_to_num(table[rows, columns].ravel())
        return np.abs(np.where(np.isin(numbers, fills), 0, numbers).astype(np.int64)) - 1

    def stored(rows: slice, columns: slice) -> Shaped[np.ndarray, "rows columns bands"]:
        line, sample = places(lines, rows, columns), places(samples, rows, columns)
        cells = np.flatnonzero((line >= 0) & (sample >= 0))
        if (line[cells] >= height).any() or (sample[cells] >= width).any():
            raise unusable(path, "its lookup table points outside the swath")
        values = np.zeros((len(line), bands), dataset.dtype)  # 0 in every band is no data
        for group in _groups(cells, line[cells] // block[0] * width + sample[cells] // block[1]):
            y, x = line[group], sample[group]
            part = swath(slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1))
            values[group] = part[y - y.min(), x - x.min()]
        return values.reshape(rows.stop - rows.start, columns.stop - columns.start, bands)

    return (lines.shape[0], lines.shape[1], bands), stored


def _groups(
    cells: Int[np.ndarray, " cells"], keys: Int[np.ndarray, " cells"]
) -> Iterator[Int[np.ndarray, " some"]]:
    order = np.argsort(keys, kind="stable")
    yield from filter(len, np.split(cells[order], np.flatnonzero(np.diff(keys[order])) + 1))

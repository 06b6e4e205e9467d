"""PRISMA: a cube from each of two spectrometers in HDF-EOS5. Only Level 2D is on a map."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from hsijax.cube import Scene
from hsijax.io.band_metadata import Spectrum
from hsijax.io.documents import unusable
from hsijax.io.formats import hdf5
from hsijax.io.formats.envi import StoredWindow
from hsijax.io.missions import hdf5_cubes as cubes
from hsijax.io.missions.products import note_swath, product_scene, quantity_of
from hsijax.io.reader import Reader
from hsijax.io.stored_values import Decoder

logger = logging.getLogger(__name__)

_FIELDS = "HDFEOS/SWATHS/PRS_{}_HCO/Data Fields"
_PIXEL = 30.0


class _Spectrometer(NamedTuple):
    size: tuple[int, int]
    dtype: np.dtype
    stored: StoredWindow
    order: Int[np.ndarray, " bands"]  # the bands in use, by rising wavelength
    table: Shaped[np.ndarray, "5 bands"]  # their centres, widths, flags, scales and offsets


def _level(file: Any) -> str | None:
    levels = "L2D", "L2C", "L2B", "L1"
    return next((level for level in levels if cubes.first_of(file, _FIELDS.format(level))), None)


def _spectrometer(path: Path, file: Any, level: str | None, name: str) -> _Spectrometer:
    dataset = hdf5.member(file, f"{_FIELDS.format(level)}/{name.upper()}_Cube")
    (rows, columns, count), stored = cubes.layout(path, dataset, "bil")

    def listed(values: Any) -> Spectrum:
        return np.asarray(cubes.per_band(path, values, count))

    def number(key: str) -> float:
        return float(hdf5.plain(file.attrs[key]))

    centres, fwhm = listed(file.attrs[f"List_Cw_{name}"]), listed(file.attrs[f"List_Fwhm_{name}"])
    flags = listed(file.attrs.get(f"List_Cw_{name}_Flags", np.ones(count)))
    if level == "L1":
        scale, offset = 1 / number(f"ScaleFactor_{name}"), -number(f"Offset_{name}")
    else:
        offset = number(f"L2Scale{name}Min")
        scale = (number(f"L2Scale{name}Max") - offset) / 65535
    order = np.argsort(centres, kind="stable")
    order = order[centres[order] != 0]
    table = np.stack(np.broadcast_arrays(centres, fwhm, flags, scale, offset))[:, order]
    return _Spectrometer((rows, columns), dataset.dtype, stored, order, table)


def _scene(path: Path, file: Any) -> Scene:
    level = _level(file)
    vnir, swir = (_spectrometer(path, file, level, name) for name in ("Vnir", "Swir"))
    if vnir.size != swir.size:
        raise unusable(path, "its VNIR and SWIR cubes differ in size")
    centres, fwhm, flags, scales, offsets = np.hstack([vnir.table, swir.table])
    logger.info("%s: bands are rising VNIR, then rising SWIR, less those that are off.", path)
    quantity = quantity_of(path, level in ("L1", "L2B"), "W/m2/sr/um")

    def stored(rows: slice, columns: slice) -> Shaped[np.ndarray, "rows columns bands"]:
        return np.dstack([part.stored(rows, columns)[..., part.order] for part in (vnir, swir)])

    return product_scene(
        path,
        (*vnir.size, len(centres)),
        stored,
        Decoder(path, vnir.dtype.name, list(scales), list(offsets)),
        file.close,
        quantity=quantity,
        **cubes.band_facts(path, len(centres), centres, fwhm, None if flags.all() else flags),
        **_place(path, file, level),
    )


def _place(path: Path, file: Any, level: str | None) -> dict[str, Any]:
    if level != "L2D":
        note_swath(path)
        return {}
    keys = "Epsg_Code", "Product_ULcorner_easting", "Product_ULcorner_northing"
    code, x, y = (hdf5.plain(file.attrs[key]) for key in keys)
    logger.info("%s: its corners are taken as the centres of 30 m pixels.", path)
    transform = cubes.grid([x - _PIXEL / 2, _PIXEL, 0, y + _PIXEL / 2, 0, -_PIXEL])
    return {"crs": cubes.epsg(code), "transform": transform}


READER = Reader(
    "PRISMA", lambda path: path if cubes.holds(path, _level) else None, cubes.opener(_scene)
)

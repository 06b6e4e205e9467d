"""Planet's Tanager: HDF-EOS5, as a grid (`ortho_*`) or a swath (`basic_*`)."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped

from hsijax.cube import Scene
from hsijax.io.formats import hdf5
from hsijax.io.missions import hdf5_cubes as cubes
from hsijax.io.missions.products import note_swath, product_scene, quantity_of
from hsijax.io.reader import Reader

_CUBES = [
    f"HDFEOS/{geometry}/HYP/Data Fields/{kind}"
    for geometry in ("GRIDS", "SWATHS")
    for kind in ("surface_reflectance", "toa_radiance")
]


def _cube(file: Any) -> str:
    return cubes.first_of(file, *_CUBES) or ""


def _scene(path: Path, file: Any) -> Scene:
    name = _cube(file)
    dataset = hdf5.member(file, name)
    shape, values = cubes.layout(path, dataset, "bsq")
    missing = hdf5.find(file, f"{name.rpartition('/')[0]}/nodata_pixels")

    def stored(rows: slice, columns: slice) -> Shaped[np.ndarray, "rows columns bands"]:
        window = values(rows, columns)
        if missing is not None:
            window[missing[rows, columns] != 0] = 0
        return window

    quantity = quantity_of(path, name.endswith("radiance"), "W/m2/sr/um")
    if "/SWATHS/" in name:
        note_swath(path)
    place = _place(file, shape) if "/GRIDS/" in name else {}
    lists = (dataset.attrs.get(key) for key in ("wavelengths", "fwhm", "good_wavelengths"))
    bands = cubes.band_facts(path, shape[2], *lists)
    decode = cubes.cf_decoder(path, dataset)
    return product_scene(
        path, shape, stored, decode, file.close, quantity=quantity, **bands, **place
    )


def _place(file: Any, shape: tuple[int, int, int]) -> dict[str, Any]:
    structure = cubes.text(file, "HDFEOS INFORMATION/StructMetadata.0")
    structure = structure[max(structure.find('GridName="HYP"'), 0) :]

    def corner(key: str) -> list[float]:
        if not (match := re.search(rf"{key}\s*=\s*\(([^()]*)\)", structure)):
            raise ValueError(f"it lacks {key}")
        return [float(number) for number in match[1].split(",")]

    (left, top), (right, bottom) = corner("UpperLeftPointMtrs"), corner("LowerRightMtrs")
    width, height = (right - left) / shape[1], (bottom - top) / shape[0]
    code = hdf5.plain(hdf5.member(file, "HDFEOS/GRIDS/HYP").attrs["epsg_code"])
    return {"crs": cubes.epsg(code), "transform": cubes.grid([left, width, 0, top, 0, height])}


READER = Reader(
    "Tanager", lambda path: path if cubes.holds(path, _cube) else None, cubes.opener(_scene)
)

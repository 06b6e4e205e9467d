"""NEON's airborne tiles and flight lines: HDF5, with everything under the code of the site."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io.band_metadata import Spectrum
from hsijax.io.formats import hdf5
from hsijax.io.formats.envi import StoredWindow
from hsijax.io.formats.envi_header import EnviHeader
from hsijax.io.formats.envi_map import read_transform
from hsijax.io.missions import hdf5_cubes as cubes
from hsijax.io.missions.products import note_bad_bands, product_scene, quantity_of
from hsijax.io.reader import Reader
from hsijax.io.stored_values import Decoder

_CUBES = "Reflectance/Reflectance_Data", "Radiance/Radiance_Data", "Radiance/RadianceIntegerPart"


def _cubes(file: Any) -> list[str]:
    sites = itertools.islice(file, 16)
    found = (cubes.first_of(file, *(f"{site}/{cube}" for cube in _CUBES)) for site in sites)
    return [name for name in found if name]


def _scene(path: Path, file: Any) -> Scene:
    name, *others = _cubes(file)
    if others:
        raise UserError(f"{path} holds several sites. Give each as NEON delivers it, in a file.")
    dataset, group = hdf5.member(file, name), hdf5.member(file, name.rpartition("/")[0])
    shape, stored = cubes.layout(path, dataset, "bip")
    if name.endswith("IntegerPart"):
        stored, decode = _two_parts(path, group, stored)
    else:
        facts = hdf5.attributes(dataset)
        factor = (
            facts.get("Scale_Factor", 1) if dataset.dtype.kind == "f" else facts["Scale_Factor"]
        )
        fill = float(facts.get("Data_Ignore_Value", cubes.FILL))
        decode = Decoder(path, dataset.dtype.name, [1 / float(factor)], nodata=[fill])
    quantity = quantity_of(path, "/Radiance/" in name, "uW/cm2/sr/nm")
    centres = hdf5.member(group, "Metadata/Spectral_Data/Wavelength")
    fwhm = hdf5.find(group, "Metadata/Spectral_Data/FWHM")
    bands = cubes.band_facts(path, shape[2], centres, fwhm)
    bands["good_bands"] = _outside_water_bands(group, dataset, bands["wavelengths"])
    note_bad_bands(path, bands["good_bands"])
    system = hdf5.member(group, "Metadata/Coordinate_System")
    header = EnviHeader(path, {"map info": [cubes.text(system, "Map_Info").strip("{}")]})
    place = {
        "crs": cubes.epsg(cubes.text(system, "EPSG Code")),
        "transform": read_transform(header),
    }
    return product_scene(
        path, shape, stored, decode, file.close, quantity=quantity, **bands, **place
    )


def _two_parts(path: Path, group: Any, whole: StoredWindow) -> tuple[StoredWindow, Decoder]:
    """Radiance is split into whole numbers and scaled fractions."""
    parts = [hdf5.member(group, f"Radiance{part}Part") for part in ("Integer", "Decimal")]
    fractions = cubes.layout(path, parts[1], "bip")[1]
    factor = float(hdf5.plain(parts[1].attrs["Scale_Factor"]))
    fills = [hdf5.attributes(part).get("Data_Ignore_Value", cubes.FILL) for part in parts]

    def stored(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        units, rest = whole(rows, columns), fractions(rows, columns)
        missing = (units == fills[0]) | (rest == fills[1]) | (rest > factor)
        return np.where(missing, np.float32("nan"), units + rest / np.float32(factor))

    return stored, Decoder(path, "float32", nodata=[np.nan])


def _outside_water_bands(
    group: Any, dataset: Any, centres: Spectrum
) -> Bool[np.ndarray, " bands"] | None:
    facts = hdf5.attributes(dataset) | hdf5.attributes(group)
    spans = [facts[key] for n in (1, 2) if (key := f"Band_Window_{n}_Nanometers") in facts]
    outside = [(centres < low) | (centres > high) for low, high in map(np.ravel, spans)]
    return np.all(outside, axis=0) if outside else None


READER = Reader(
    "NEON", lambda path: path if cubes.holds(path, _cubes) else None, cubes.opener(_scene)
)

"""EMIT: a swath of reflectance or radiance in NetCDF, and a table that puts it on a map."""

import logging
import re
from pathlib import Path
from typing import Any

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io.formats import hdf5
from hsijax.io.formats.labelled_arrays import crs_of
from hsijax.io.missions import hdf5_cubes as cubes
from hsijax.io.missions.products import named, note_swath, product_scene, quantity_of
from hsijax.io.reader import Reader

logger = logging.getLogger(__name__)

_BANDS = "sensor_band_parameters"
_COMPANION = re.compile(r"EMIT_(L2A|L1B)_(?:RFLUNCERT|MASK|OBS)_\d+_(.+\.nc)", re.IGNORECASE)


def _locate(path: Path) -> Path | None:
    if match := _COMPANION.fullmatch(path.name):
        level, granule = match[1], re.escape(match[2])
        for kind in (f"{level}_(RFL|RAD)", "L2A_RFL"):
            if mains := named(path.parent, rf"EMIT_{kind}_\d+_{granule}"):
                return mains[-1]
    return path if hdf5.has(path, _BANDS) else None


def _scene(path: Path, file: Any) -> Scene:
    if (kind := cubes.first_of(file, "reflectance", "radiance")) is None:
        raise UserError(
            f"{path} holds neither reflectance nor radiance, like EMIT's masks, uncertainty and "
            "geometry. Give the EMIT_L2A_RFL or EMIT_L1B_RAD file."
        )
    quantity = quantity_of(path, kind == "radiance", "uW/cm2/sr/nm")
    dataset, place = hdf5.member(file, kind), {}
    if cubes.first_of(file, "location/glt_y", "location/glt_x"):
        tables = hdf5.member(file, "location/glt_y"), hdf5.member(file, "location/glt_x")
        shape, stored = cubes.looked_up(path, dataset, "bip", *tables)
        place["crs"] = crs_of(hdf5.plain(file.attrs["spatial_ref"]))
        place["transform"] = cubes.grid(hdf5.plain(file.attrs["geotransform"]))
        logger.info("%s: the swath is put on the map by its own lookup table.", path)
    else:
        shape, stored = cubes.layout(path, dataset, "bip")
        note_swath(path)
    centres = hdf5.member(file, f"{_BANDS}/wavelengths")
    fwhm, good = (hdf5.find(file, f"{_BANDS}/{name}") for name in ("fwhm", "good_wavelengths"))
    if good is None and kind == "reflectance":
        logger.warning("%s does not say which bands are bad, so their filler is read.", path)
    bands = cubes.band_facts(path, shape[2], centres, fwhm, good, cubes.unit_of(centres))
    decode = cubes.cf_decoder(path, dataset)
    return product_scene(
        path, shape, stored, decode, file.close, quantity=quantity, **bands, **place
    )


READER = Reader("EMIT", _locate, cubes.opener(_scene))

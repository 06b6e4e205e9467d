"""AVIRIS-3, AVIRIS-5 and AVIRIS-NG in NetCDF. Their ENVI products need no reader of their own."""

import logging
import re
from pathlib import Path
from typing import Any

from hsijax.cube import Scene
from hsijax.io.formats import hdf5
from hsijax.io.formats.labelled_arrays import crs_of
from hsijax.io.missions import hdf5_cubes as cubes
from hsijax.io.missions.products import named, note_swath, product_scene, quantity_of
from hsijax.io.reader import Reader

logger = logging.getLogger(__name__)

_COMPANION = re.compile(
    r"((?:AV\d|ang)\d{8}t\d{6}(?:_\d{3})?_).*?(?:(UNC|OBS|BANDMASK)(?:_ORT)?\.nc|_QL\.tiff?)",
    re.IGNORECASE,
)


def _kind(file: Any) -> str | None:
    for kind in ("reflectance", "radiance"):
        if all(hdf5.find(file, f"{kind}/{name}") is not None for name in (kind, "wavelength")):
            return kind
    return None


def _locate(path: Path) -> Path | None:
    return path if cubes.holds(path, _kind) else None


def _locate_companion(path: Path) -> Path | None:
    if not (match := _COMPANION.fullmatch(path.name)):
        return None
    kinds = ("RDN", "RFL") if "_L1B_" in path.name.upper() else ("RFL", "RDN")
    mains = (m for kind in kinds for m in named(path.parent, rf"{match[1]}.*{kind}(_ORT)?\.nc"))
    return next(mains, None)


def _scene(path: Path, file: Any) -> Scene:
    kind = _kind(file) or "reflectance"
    quantity = quantity_of(path, kind == "radiance", "uW/cm2/sr/nm")
    group = hdf5.member(file, kind)
    dataset, place = hdf5.member(group, kind), {}
    shape, stored = cubes.layout(path, dataset, "bsq")
    mapping = cubes.first_of(file, "transverse_mercator", f"{kind}/transverse_mercator")
    table = hdf5.find(file, "geolocation_lookup_table")
    if mapping is None:
        note_swath(path)
    else:
        facts = hdf5.attributes(hdf5.member(file, mapping))
        place["crs"] = crs_of(facts.get("spatial_ref") or facts["crs_wkt"])
        place["transform"] = cubes.grid(facts["GeoTransform"])
    if mapping and table is not None:
        lines, samples = hdf5.member(table, "line"), hdf5.member(table, "sample")
        if kind == "radiance" or lines.shape != shape[:2]:  # else it is on the map already
            shape, stored = cubes.looked_up(path, dataset, "bsq", lines, samples)
            logger.info("%s: the swath is put on the map by its own lookup table.", path)
    centres = hdf5.member(group, "wavelength")
    fwhm, good = hdf5.find(group, "fwhm"), hdf5.find(group, "good_wavelengths")
    bands = cubes.band_facts(path, shape[2], centres, fwhm, good, cubes.unit_of(centres))
    decode = cubes.cf_decoder(path, dataset)
    return product_scene(
        path, shape, stored, decode, file.close, quantity=quantity, **bands, **place
    )


READERS = (
    Reader("AVIRIS NetCDF", _locate, cubes.opener(_scene)),
    Reader("AVIRIS NetCDF", _locate_companion, cubes.opener(_scene), band_files=True),
)

"""Sentinel-2 as a file per band, from a source that says nothing more of them."""

import logging
import re
from pathlib import Path

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io import dates
from hsijax.io.options import ReadOptions, flag
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import bundles, planes, platforms
from hsijax.io.sentinel2.masks import no_cloud_mask
from hsijax.io.sentinel2.names import CLOUDS, band_name
from hsijax.io.sentinel2.radiometry import Source, to_reflectance
from hsijax.sensors.sentinel2 import BANDS, BLOCKS, REQUIRED

logger = logging.getLogger(__name__)

_NATIVE_METRES = {CLOUDS: 20} | {band: 10 * side for band, side in zip(BANDS, BLOCKS, strict=True)}


def match_bands(
    name: str, paths: list[Path], options: ReadOptions, scl: bool = True
) -> dict[str, Path]:
    """The one file of each band that is there, at its native resolution and of one date.

    If clouds are to be masked and the source has `scl`, that is among them.
    """
    options.refuse(name, "bands", "wavelengths", because="its files name its Sentinel-2 bands")
    dated = {path: dates.date_in(path.name) for path in paths}
    if options.date or len({dated[path] for path in paths if band_name(path.stem) == "B02"}) > 1:
        date = dates.choose(name, list(dated.values()), options)
        paths = [path for path in paths if dated[path] == date]
    wanted = (*BANDS, CLOUDS) if options.mask_clouds and scl else BANDS
    found = {band: [path for path in paths if band_name(path.stem) == band] for band in wanted}
    if missing := [band for band in REQUIRED if not found[band]]:
        raise UserError(
            f"{name} has no file for {', '.join(missing)}. A Sentinel-2 scene needs at least "
            f"{', '.join(REQUIRED)}, as .tif or .jp2 files with names such as B02.tif or "
            "T33UUU_B08_10m.jp2."
        )
    if found.get(CLOUDS) == []:
        raise no_cloud_mask(name)
    files = {}
    for band in filter(found.get, wanted):
        candidates, native = found[band], rf"(?<!\d){_NATIVE_METRES[band]}m"
        finest = [p for p in candidates if re.search(native, f"{p.parent.name}/{p.stem}", re.I)]
        first, *others = finest or candidates
        if others:
            raise UserError(
                f"{name}: both {first.name} and {others[0].name} are {band}. Keep each scene in "
                "a folder of its own, with one file per band."
            )
        files[band] = first
    return files


def open_band_files(path: Path, options: ReadOptions) -> Scene:
    name, bundle = str(path), bundles.bundle(path)
    files = match_bands(name, bundle.band_images(), options)
    other_names = f"{bundle.top} {files['B02'].name}"
    if platforms.named_l1c(name, other_names):
        platforms.check_l1c(name, options)
    for item in (file for file in bundle.named(r"[^/]*json") if b"stac_" in bundle.read(file)):
        logger.warning(
            "%s: %s is not used, as it is zipped or one of several. Give it as the input, or give "
            "any offset that it states as %s.",
            *(name, item, flag("offset")),
        )
    with planes.opened(bundle.places(files)) as bands:
        if len({plane.encoding.offset == 0 for b, plane in bands.items() if b != CLOUDS}) > 1:
            raise UserError(
                f"{name}: some band files have an offset tag and others do not. Export all of them "
                "in the same way."
            )
        as_esa_names_them = bool(re.search(r"10m(/B02)?\.\w+$", files["B02"].as_posix()))
        source = Source(other_names, may_hold_offset=as_esa_names_them)
        bands = planes.from_esa(bands) if as_esa_names_them else bands
        return to_reflectance(planes.stack(name, bands), options, source)


def _locate(path: Path) -> Path | None:
    """Any zip, so that `open` can say what is wrong with it."""
    is_zip = path.suffix.lower() == ".zip" and path.is_file()
    return path if is_zip else bundles.locator(bundles.Bundle.has_bands)(path)


READER = Reader("Sentinel-2 band files", _locate, open_band_files, ("date",), band_files=True)

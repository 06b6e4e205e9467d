"""Which Sentinel-2 satellite took an image, and the mark of one that is ready for use."""

import dataclasses
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

from hsijax.cube import REFLECTANCE, Curves, Metadata, Scene
from hsijax.errors import UserError
from hsijax.io.options import ReadOptions, flag
from hsijax.sensors import sentinel2

logger = logging.getLogger(__name__)

# Marks a written file as Sentinel-2 reflectance, and names their platform.
PLATFORM_TAG = "hsijax_platform"

_EARTH_RADIUS = 6_378_137  # m


def platform_of(image: Metadata) -> str | None:
    """The platform of an image that is Sentinel-2's bands in reflectance. None for any other."""
    names = image.band_names or ()
    if image.curves is None or not _is_standard(names) or len(image.curves.values) != len(names):
        return None
    match = re.fullmatch(r"Sentinel-(2[A-Z])", image.curves.name)
    return match[1] if match else None


def tagged_curves(tag: str | None, band_names: Sequence[str] | None) -> Curves | None:
    """The curves that a file's `PLATFORM_TAG` stands for, while its bands are Sentinel-2's."""
    if tag in sentinel2.PLATFORMS and band_names and _is_standard(band_names):
        return sentinel2.only(sentinel2.curves(tag), band_names)
    return None


def check_platform(name: str, platform: str, options: ReadOptions) -> None:
    """Refuses an option that contradicts the known platform."""
    if options.platform not in (None, platform):
        raise UserError(
            f"{name} is from Sentinel-{platform}, which {flag('platform')}={options.platform} "
            "contradicts. Leave the option out."
        )


def choose_curves(
    name: str, options: ReadOptions, file_name: str = "", stated: str = ""
) -> tuple[Curves, str]:
    """The curves of the platform that metadata states, else the option, the name or 2A, and why."""
    if (platform := stated.upper()[-2:]) in sentinel2.PLATFORMS:
        check_platform(name, platform, options)
        return sentinel2.curves(platform), "by its metadata"
    if options.platform:
        return sentinel2.curves(options.platform), "as given"
    pattern = r"(?<![A-Z0-9])(?:S|SENTINEL[-_ ]?)(2[ABC])(?![A-Z])"
    if match := re.search(pattern, _own_names(name, file_name)):
        return sentinel2.curves(match[1]), "by its name"
    return sentinel2.curves("2A"), f"assumed; see {flag('platform')}"


def named_l1c(name: str, file_name: str = "") -> bool:
    """Whether an image's name says that it is Level-1C."""
    names = _own_names(name, file_name)
    is_l1c = re.search(r"(MSI|(?<![A-Z0-9]))L1C(?![A-Z])|S2[A-D]1C_\d{8}_", names)  # or sen2r's
    return bool(is_l1c) and "L2A" not in names


def check_l1c(name: str, options: ReadOptions) -> None:
    """Refuses Level-1C data, unless the user insists."""
    cause = f"{name} is Level-1C: top-of-atmosphere reflectance, with the haze still in it"
    if not options.allow_l1c:
        raise UserError(f"{cause}. Use the Level-2A product, or insist with {flag('allow_l1c')}.")
    logger.warning("%s. Results will not be surface reflectance.", cause)


def with_sensor(scene: Scene, curves: Curves) -> Scene:
    """Marks named bands of reflectance as ready, given the curves of all twelve."""
    curves = sentinel2.only(curves, scene.band_names or ())
    if (metres := _pixel_metres(scene)) and not 7 < metres < 15:
        logger.warning("%s has pixels of %.3g m, not Sentinel-2's 10 m.", scene.name, metres)
    return dataclasses.replace(
        scene,
        wavelengths=sentinel2.centres(curves),
        fwhm=sentinel2.widths(curves),
        curves=curves,
        quantity=REFLECTANCE,
    )


def _pixel_metres(scene: Scene) -> float | None:
    """The longer side of a pixel on the ground."""
    if (grid := scene.transform) is None or (crs := scene.crs) is None:
        return None
    width, height = math.hypot(grid.a, grid.d), math.hypot(grid.b, grid.e)
    if crs.is_geographic:
        return math.radians(max(width * math.cos(math.radians(grid.f)), height)) * _EARTH_RADIUS
    if not crs.is_projected:
        return None
    is_mercator = "Pseudo-Mercator" in crs.to_wkt()
    stretch = math.cosh(min(abs(grid.f) / _EARTH_RADIUS, 4)) if is_mercator else 1
    return max(width, height) * crs.linear_units_factor[1] / stretch


def _is_standard(names: Sequence[str]) -> bool:
    return tuple(names) == sentinel2.in_order(names) and set(sentinel2.REQUIRED) <= set(names)


def _own_names(name: str, file_name: str) -> str:
    """The image's names, with those of any product folders around it."""
    *folders, last = Path(name).absolute().parts
    products = [folder for folder in folders if re.match(r"S2[A-Z]_MSIL", folder)]
    return " ".join([file_name, last, *products]).upper()

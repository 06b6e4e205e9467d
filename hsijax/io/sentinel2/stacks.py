"""Interprets a stack of bands as Sentinel-2's, in reflectance."""

import dataclasses
import logging
import re

import numpy as np
from jaxtyping import Bool, Float

from hsijax.cube import Encoding, Scene
from hsijax.errors import UserError
from hsijax.io.options import NO_OPTIONS, ReadOptions, flag
from hsijax.io.sentinel2 import platforms
from hsijax.io.sentinel2.radiometry import to_reflectance
from hsijax.io.stored_values import check_scaling
from hsijax.sensors import sentinel2
from hsijax.sensors.sentinel2 import BANDS, REQUIRED

logger = logging.getLogger(__name__)

SPECIAL_DN = (0, 65535)  # no data and saturated
CLOUD_CLASSES = (3, 8, 9, 10)  # SCL: shadow, cloud of medium and high probability, cirrus

# The names that STAC catalogues give the bands.
_COMMON_NAMES = dict(
    zip(
        "COASTAL BLUE GREEN RED REDEDGE1 REDEDGE2 REDEDGE3 NIR NIR08 NIR09 SWIR16 SWIR22".split(),  # noqa: SIM905
        BANDS,
        strict=True,
    )
)
_WAVELENGTH_TOLERANCE = 18  # nm: covers the platforms, and keeps neighbouring bands apart


def band_name(text: str) -> str | None:
    """The band that a name mentions, as in `BANDS`, or B10 or SCL."""
    text = text.strip().upper()
    found = re.findall(r"(?<![A-Z0-9])(?:B(0?8A|0?[1-9]|1[0-2])|(SCL))(?![A-Z0-9])", text)
    if not found:
        return _COMMON_NAMES.get(text)
    number, scl = found[-1]
    return scl or f"B{number.lstrip('0'):0>2}"


def as_sentinel2(scene: Scene, options: ReadOptions = NO_OPTIONS) -> Scene:
    """Sentinel-2's bands in order and in reflectance. A scene that is already so passes through."""
    if platform := platforms.platform_of(scene):
        encoding = scene.encoding or Encoding()
        platforms.check_platform(scene.name, platform, options)
        check_scaling(scene.name, options, encoding.scale, encoding.offset / encoding.scale)
        return scene
    names = _names(scene, options)
    if platforms.named_l1c(scene.name):
        platforms.check_l1c(scene.name, options)
    elif "B10" in names and not options.allow_l1c:
        logger.warning("%s has B10, so it may be Level-1C, not surface reflectance.", scene.name)
    return to_reflectance(_select(scene, names, options), options)


def no_scl(name: str) -> UserError:
    """The error for masking clouds without a scene classification."""
    return UserError(
        f"{name} has no SCL band, which {flag('mask_clouds')} needs. Use the whole Level-2A "
        "product, add a band or file named SCL, or leave the option out."
    )


def _names(scene: Scene, options: ReadOptions) -> list[str | None]:
    """What each band of the stack is. None of the twelve appears twice."""
    count = scene.shape[2]
    remedy = f"name them in file order, as in {flag('bands')}={','.join(BANDS)}"
    if count < len(REQUIRED):
        raise UserError(
            f"{scene.name} has {count} band{'s' * (count > 1)}, and at least {', '.join(REQUIRED)} "
            "are needed. Give the Level-2A product (.zip or .SAFE), a folder with one file per "
            "band, or a stack of the bands. For an RGB picture use --config=inss."
        )
    given = scene.band_names or () if options.bands is None else options.bands.split(",")
    names = [band_name(name) for name in given]
    if options.bands is not None:
        if len(names) != count:
            raise UserError(
                f"{scene.name} has {count} bands, but {flag('bands')} names {len(names)}. "
                "Give one name per band, extra bands included."
            )
        own = [band_name(name) for name in scene.band_names or ()]
        if any(own) and own != names:
            logger.warning("%s: %s replaces its own band names.", scene.name, flag("bands"))
    elif len(set(names) - {None}) < 2:
        names = _unnamed(scene, remedy)
    if missing := [band for band in REQUIRED if band not in names]:
        raise UserError(
            f"{scene.name} lacks {', '.join(missing)}. Export at least {', '.join(REQUIRED)}, or "
            f"if they are there, {remedy}."
        )
    if repeated := [band for band in BANDS if names.count(band) > 1]:
        raise UserError(
            f"{scene.name} has {repeated[0]} twice. Keep one date's bands, or {remedy}."
        )
    if extra := count - len(sentinel2.in_order(names)):
        logger.info("%s: extra bands dropped: %d.", scene.name, extra)
    return names


def _unnamed(scene: Scene, remedy: str) -> list[str | None]:
    count = scene.shape[2]
    if scene.wavelengths is not None and count <= len(BANDS) + 1:
        logger.info("%s: bands are matched by wavelength.", scene.name)
        distances = np.abs(scene.wavelengths[:, None] - sentinel2.centres(sentinel2.curves()))
        return [BANDS[d.argmin()] if d.min() < _WAVELENGTH_TOLERANCE else None for d in distances]
    if count != len(BANDS):
        raise UserError(
            f"{scene.name} has {count} bands without Sentinel-2 names, so their order is unknown. "
            f"If it is a Sentinel-2 stack, {remedy} (extra bands such as B10 included)."
        )
    logger.info("%s: twelve unnamed bands are taken as %s.", scene.name, ",".join(BANDS))
    return list(BANDS)


def _select(scene: Scene, names: list[str | None], options: ReadOptions) -> Scene:
    """Sentinel-2's bands in order, without special values or, if asked, clouds."""
    if options.mask_clouds and "SCL" not in names:
        raise no_scl(scene.name)
    bands = sentinel2.in_order(names)
    order = [names.index(band) for band in bands]
    encoding = scene.encoding or Encoding()
    keeps_zero = bool(encoding.nodata) and np.isfinite(encoding.nodata or 0)

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        stack = scene.window(rows, columns)
        values = stack.copy() if names == list(bands) else stack.take(order, axis=-1)
        if np.dtype(encoding.dtype).kind in "iu":
            special = _stored_as(values, SPECIAL_DN, encoding)
            if keeps_zero:  # The file has another mark for no data, and dark water reaches 0.
                zero = _stored_as(values, (0,), encoding)
                special &= ~zero | zero.all(axis=-1, keepdims=True)
            values[special] = np.nan
        if options.mask_clouds:
            classes = stack[..., names.index("SCL")]  # with or without the bands' scale
            cloudy = np.isin(classes, CLOUD_CLASSES) | _stored_as(classes, CLOUD_CLASSES, encoding)
            values[cloudy] = np.nan
        return values

    shape = (*scene.shape[:2], len(bands))
    return dataclasses.replace(scene, shape=shape, window=window, band_names=bands)


def _stored_as(
    values: Float[np.ndarray, "*shape"], numbers: tuple[int, ...], encoding: Encoding
) -> Bool[np.ndarray, "*shape"]:
    """Where physical values came from one of these stored numbers."""
    found = np.zeros(values.shape, bool)
    for number in numbers:
        physical = number * encoding.scale + encoding.offset
        if encoding.scale == 1:
            found |= values == physical
        else:
            found |= np.abs(values - physical) < abs(encoding.scale) / 4
    return found

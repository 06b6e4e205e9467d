"""Interprets a stack of bands as Sentinel-2's, in reflectance."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from hsijax.cube import Encoding, Scene
from hsijax.errors import UserError
from hsijax.io import dates
from hsijax.io.options import NO_OPTIONS, ReadOptions, flag
from hsijax.io.sentinel2 import masks, platforms, radiometry
from hsijax.io.sentinel2.names import BROWSER, CLOUDS, band_name, is_only_a_band
from hsijax.io.stored_values import check_scaling
from hsijax.sensors import sentinel2
from hsijax.sensors.sentinel2 import BANDS, REQUIRED

logger = logging.getLogger(__name__)

_WAVELENGTH_TOLERANCE = 18  # nm: covers the platforms, and keeps neighbouring bands apart

# The orders that twelve bands get from sorting their names, as B01 and as B1.
_SORTED = (sorted(BANDS), sorted(BANDS, key=lambda band: band.replace("B0", "B")))
_ALIKE = (("B02", "B03"), ("B06", "B07"), ("B07", "B8A"), ("B8A", "B09"), ("B11", "B12"))


def as_sentinel2(scene: Scene, options: ReadOptions = NO_OPTIONS) -> Scene:
    """Sentinel-2's bands in order and in reflectance. A scene that is already so passes through."""
    if platform := platforms.platform_of(scene):
        encoding = scene.encoding or Encoding()
        platforms.check_platform(scene.name, platform, options)
        check_scaling(scene.name, options, encoding.scale, encoding.offset / encoding.scale)
        return scene
    names = _names(scene, options)
    own = scene.band_names or ()
    file_name = own[names.index("B02")] if own else ""  # A VRT names its bands after their files.
    if platforms.named_l1c(scene.name, file_name):
        platforms.check_l1c(scene.name, options)
    elif "B10" in names and not options.allow_l1c and "HLS" not in scene.name + file_name:
        logger.warning("%s has B10, so it may be Level-1C, not surface reflectance.", scene.name)
    selected = _select(scene, names, options, is_esa=not BROWSER.search(file_name))
    return radiometry.to_reflectance(selected, options, radiometry.Source(file_name))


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
    elif plain := {band_name(text) for text in given if is_only_a_band(text)}:
        names = [
            None if n in plain and not is_only_a_band(t) else n
            for n, t in zip(names, given, strict=True)
        ]
    if options.date or names.count("B02") > 1:
        when = [dates.date_in(text) for text in given]
        if date := dates.choose(scene.name, when, options):
            names = [name if own == date else None for name, own in zip(names, when, strict=True)]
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
    pixels = radiometry.sample(scene, across=2)
    likeliest = min(_SORTED, key=lambda order: _disagreement(pixels, order))
    if _disagreement(pixels, likeliest) < 0.4 * _disagreement(pixels, BANDS):
        logger.warning(
            "%s: its twelve unnamed bands look sorted by name, and are taken as %s. If they are "
            "not, give their order with %s.",
            *(scene.name, ",".join(likeliest), flag("bands")),
        )
        return list(likeliest)
    logger.info("%s: twelve unnamed bands are taken as %s.", scene.name, ",".join(BANDS))
    return list(BANDS)


def _disagreement(pixels: Float[np.ndarray, "pixels 12"], order: Sequence[str]) -> float:
    """How much the bands that are alike on the ground differ, were they in this order."""
    if len(pixels) < 100:
        return 0.0
    first, second = ([order.index(band) for band in side] for side in zip(*_ALIKE, strict=True))
    gaps = pixels[:, first] - pixels[:, second]
    level = gaps.mean(axis=0, dtype=float)
    return np.prod(np.abs(gaps - level).mean(axis=0) + abs(level) / 4 + abs(pixels).mean() / 200)


def _select(scene: Scene, names: list[str | None], options: ReadOptions, is_esa: bool) -> Scene:
    """Sentinel-2's bands in order, without fill, ESA's special numbers or, if asked, clouds."""
    if options.mask_clouds and CLOUDS not in names:
        raise masks.no_cloud_mask(scene.name)
    bands = sentinel2.in_order(names)
    order = [names.index(band) for band in bands]
    encoding = scene.encoding or Encoding()
    special = masks.special_numbers(encoding) if is_esa else ()

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        stack = scene.window(rows, columns)
        values = stack.copy("K") if names == list(bands) else stack.take(order, axis=-1)
        masks.blank_zero_pixels(values, encoding)
        masks.blank(values, special, encoding)
        if options.mask_clouds:
            values[masks.is_scl_cloud(stack[..., names.index(CLOUDS)], encoding)] = np.nan
        return values

    shape = (*scene.shape[:2], len(bands))
    return dataclasses.replace(scene, shape=shape, window=window, band_names=bands, good_bands=None)

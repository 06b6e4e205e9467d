"""Sentinel-2's numbers as reflectance, for files that may not say how they are scaled."""

import dataclasses
import logging
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hsijax.cube import Encoding, Scene
from hsijax.errors import UserError
from hsijax.io.options import ReadOptions, flag
from hsijax.io.sentinel2 import masks, platforms
from hsijax.io.sentinel2.names import BROWSER
from hsijax.io.stored_values import rescale

logger = logging.getLogger(__name__)

_DN_SCALE = 1e-4
_BRIGHTEST = 2.0
_PATCHES, _PATCH_SIDE = 4, 96  # the sample is a grid of 4 x 4 patches
_TOO_DARK = -0.04  # for the darkest hundredth of any band
_NEW_BASELINE = re.compile(r"(?<![a-z\d])N(0[4-9]\d\d)(?!\d)", re.IGNORECASE)  # as in product names


class Source(NamedTuple):
    """What a reader knows beside the values.

    Attributes:
        file_name: Another name than the scene's, which may tell its platform or its maker.
        platform: As its metadata spells it.
        scaled_by: Where the scene's scale is from, if it has one.
        may_hold_offset: Whether the values are likely to be ESA's own, with the offset unknown.
    """

    file_name: str = ""
    platform: str = ""
    scaled_by: str = "by its tags"
    may_hold_offset: bool = False


def to_reflectance(scene: Scene, options: ReadOptions, source: Source) -> Scene:
    """Named bands, with their platform, scaled by their tags, else the options, else a default."""
    old, pixels = scene.encoding or Encoding(), sample(scene)
    origin = "as given" if old.scale == 1 else source.scaled_by
    if old.scale == 1 and options.scale is None:
        if old.dtype in ("uint8", "uint16") and BROWSER.search(source.file_name):
            scale, origin = 1 / np.iinfo(old.dtype).max, "as Copernicus Browser saves it"
        else:
            scale, origin = _default_scale(scene, pixels, options), f"assumed; see {flag('scale')}"
        options = dataclasses.replace(options, scale=scale)
    scene = rescale(scene, options)
    new = scene.encoding or Encoding()
    if new.offset < 0 and not old.offset:
        scene = masks.without_special_numbers(scene, new)
    curves, reason = platforms.choose_curves(scene.name, options, source.file_name, source.platform)
    value = f"(value {new.offset / new.scale:+g})" if new.offset else "value"
    logger.info(
        "%s: %s (%s), reflectance = %s x %g (%s).",
        *(scene.name, curves.name, reason, value, new.scale, origin),
    )
    is_open = options.offset is None and (old.scale, old.offset) == (1, 0)
    if baseline := is_open and _NEW_BASELINE.search(f"{scene.name} {source.file_name}"):
        logger.warning(
            "%s: its name has the baseline %s, whose values hold an offset, and nothing states "
            "one. If they are as ESA delivers them, give %s=%g. If your source has already taken "
            "the offset out, 0 silences this.",
            *(scene.name, baseline[0], flag("offset"), -0.1 / new.scale),
        )
    if len(pixels):
        pixels = (pixels - old.offset) * (new.scale / old.scale) + new.offset
        # Dark water with the offset in it can lie well under 0.1.
        suspect = 0.04 if source.may_hold_offset else 0.09
        is_settled = baseline or options.offset is not None
        _warn_if_unlikely(scene.name, pixels, new, np.inf if is_settled else suspect)
    return platforms.with_sensor(scene, curves)


def is_reflectance(scene: Scene) -> bool:
    pixels = sample(scene)
    return bool(len(pixels) and np.percentile(pixels, 95) <= _BRIGHTEST)


def is_too_dark(scene: Scene) -> bool:
    """Whether an offset has been taken from values that no longer held it."""
    pixels = sample(scene)
    return bool(len(pixels) and _darkest(pixels) < _TOO_DARK)


def sample(scene: Scene, across: int = _PATCHES) -> Float[np.ndarray, "pixels bands"]:
    """Whole, non-zero pixels from patches spread over the scene."""

    def spans(length: int) -> list[slice]:
        if length <= across * _PATCH_SIDE:
            return [slice(0, length)]
        starts = np.linspace(0, length - _PATCH_SIDE, across).astype(int).tolist()
        return [slice(start, start + _PATCH_SIDE) for start in starts]

    rows, columns, bands = scene.shape
    patches = [scene.window(r, c).reshape(-1, bands) for r in spans(rows) for c in spans(columns)]
    pixels = np.concatenate(patches)
    pixels = pixels[np.isfinite(pixels).all(axis=1) & pixels.any(axis=1)]
    return pixels[:: len(pixels) // 20_000 + 1]


def _default_scale(
    scene: Scene, sample: Float[np.ndarray, "pixels bands"], options: ReadOptions
) -> float:
    is_integer = np.dtype((scene.encoding or Encoding()).dtype).kind in "iu"
    if not is_integer and not len(sample) and max(scene.shape[:2]) > _PATCHES * _PATCH_SIDE:
        raise UserError(
            f"{scene.name} is too empty to tell its units from a sample. Give {flag('scale')}=1 "
            "for reflectance, or 1e-4 for reflectance x 10000."
        )
    # A cube that the user has scaled in memory still carries its file's integer encoding.
    is_counts = is_integer and np.array_equal(sample, np.rint(sample))
    if is_counts or (len(sample) and np.percentile(sample, 95) > _BRIGHTEST):
        return _DN_SCALE
    if abs(options.offset or 0) > _BRIGHTEST:
        options.refuse(scene.name, "offset", because="its values are already reflectance")
    return 1.0


def _darkest(sample: Float[np.ndarray, "pixels bands"]) -> float:
    return np.percentile(sample, 1, axis=0).min()


def _warn_if_unlikely(
    name: str, sample: Float[np.ndarray, "pixels bands"], encoding: Encoding, suspect: float
) -> None:
    darkest = _darkest(sample)
    bright = np.percentile(sample, 95)
    if darkest < _TOO_DARK and encoding.offset < 0:
        logger.warning(
            "%s: with the offset, reflectance falls to %.3f. It had probably been removed already.",
            *(name, darkest),
        )
    elif not 0.003 < bright < _BRIGHTEST:
        logger.warning(
            "%s: bright pixels have reflectance %.3g. Check %s, which is 1e-4 for most sources "
            "and 1.5259e-5 for Copernicus Browser's 16 bits.",
            *(name, bright, flag("scale")),
        )
    elif darkest > suspect and encoding.offset == 0:
        logger.warning(
            "%s: no band is darker than %.3f, so the values probably still hold the offset of "
            "baseline 04.00 (from January 2022). If so, give %s=%g; if not, 0 silences this.",
            *(name, darkest, flag("offset"), -0.1 / encoding.scale),
        )

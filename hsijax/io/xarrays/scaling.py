"""The scale and offset of one date of Sentinel-2, which odc-stac and stackstac may have lost."""

import dataclasses
import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

from hsijax.cube import Encoding, Scene
from hsijax.io.options import ReadOptions, flag
from hsijax.io.sentinel2 import radiometry
from hsijax.io.stored_values import rescale

logger = logging.getLogger(__name__)

Facts = Mapping[str, Any]  # A date's coordinates, by `plain_name`.

_FIRST_DAY = "2022-01-25"  # of baseline 04.00
_BASELINES = ("s2_processing_baseline", "processing_baseline", "processing_version")
_REMOVED = "earthsearch_boa_offset_applied"
_REMEDY = "load s2:processing_baseline too, by odc-stac's with_properties"


def plain_name(name: str) -> str:
    """A STAC property as odc-stac spells it."""
    return re.sub(r"[.:-]", "_", name)


def scale_of(sample: Scene, options: ReadOptions) -> float:
    """What turns the values of this scene into reflectance."""
    own = (sample.encoding or Encoding()).scale
    if options.scale or own != 1:
        return options.scale or own
    return 1.0 if radiometry.is_reflectance(sample) else 1e-4


def offset_of(sample: Scene, scale: float, facts: Facts, options: ReadOptions) -> float | None:
    """`input.offset` for this date. None leaves it to the usual checks."""
    if options.offset is not None or (sample.encoding or Encoding()).offset:
        return options.offset
    if scale == 1:
        return _for_reflectance(sample, facts)
    baseline, offset = _baseline(facts), round(-0.1 / scale, 6)
    if facts.get(_REMOVED) == 1 or (baseline is not None and baseline < 4):
        return 0.0
    is_absent = radiometry.is_too_dark(rescale(sample, ReadOptions(scale=scale, offset=offset)))
    if baseline is not None and is_absent:
        logger.warning(
            "%s: its values are too dark to hold the offset of baseline %05.2f, so that is not "
            "applied. To insist, give %s=%g; 0 silences this.",
            *(sample.name, baseline, flag("offset"), offset),
        )
    elif baseline is not None:
        logger.info("%s: baseline %05.2f has an offset of %g.", sample.name, baseline, offset)
        return offset
    elif not is_absent and str(facts.get("time", "")) >= _FIRST_DAY:
        logger.warning(
            "%s: the values may still hold the offset of baseline 04.00, which the array does not "
            "state. If so, give %s=%g, or %s; if not, 0 silences this.",
            *(sample.name, flag("offset"), offset, _REMEDY),
        )
    else:
        return None
    return 0.0


def check_series(name: str, dates: Sequence[Facts], options: ReadOptions) -> None:
    """Warns of one offset for dates that may differ in it."""
    are_new = {
        str(facts.get("time", "")) >= _FIRST_DAY if (own := _baseline(facts)) is None else own >= 4
        for facts in dates
    }
    if options.offset and len(are_new) > 1:
        logger.warning(
            "%s has dates from before and after baseline 04.00 (January 2022), and %s applies to "
            "them all. Unless all were reprocessed, leave it out and %s.",
            *(name, flag("offset"), _REMEDY),
        )


def with_scaling(sample: Scene, facts: Facts, options: ReadOptions, *, pin: bool) -> ReadOptions:
    """The options for one date. With `pin` they hold the scale, for a scene too empty to tell."""
    scale = scale_of(sample, options)
    offset = offset_of(sample, scale, facts, options)
    return dataclasses.replace(options, scale=scale if pin else options.scale, offset=offset)


def _for_reflectance(sample: Scene, facts: Facts) -> float | None:
    """stackstac applies the offset that an item states, even if Earth Search has removed it."""
    may_be_twice = "raster_bands" in facts and (_baseline(facts) or 0) >= 4
    is_too_dark = radiometry.is_too_dark(sample)
    if is_too_dark and may_be_twice:
        logger.warning(
            "%s: stackstac has applied an offset that was gone already, so 0.1 is added back. "
            "%s=0 prevents this.",
            *(sample.name, flag("offset")),
        )
        return 0.1
    if is_too_dark or (may_be_twice and facts.get(_REMOVED) == 1):
        logger.warning(
            "%s: the offset of baseline 04.00 may have been removed twice. If so, give %s=0.1, or "
            "give stackstac rescale=False; if not, 0 silences this.",
            *(sample.name, flag("offset")),
        )
    return None


def _baseline(facts: Facts) -> float | None:
    """odc-stac joins those of items that it has merged with commas."""
    found = (re.match(r"\d+(\.\d+)?", str(facts.get(name))) for name in _BASELINES)
    return next((float(match[0]) for match in found if match), None)

"""What files say of their bands, with wavelengths of any unit as nanometres."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from hsijax.errors import UserError

logger = logging.getLogger(__name__)

Spectrum = Float[np.ndarray, " bands"]

_NANOMETRES_IN = {
    r"nm|nanomet(?:er|re)s?": 1.0,
    r"[u\u00b5\u03bc]m|microns?|micromet(?:er|re)s?": 1e3,
    r"mm|millimet(?:er|re)s?": 1e6,
    r"angstroms?": 0.1,
}
UNIT = "|".join(_NANOMETRES_IN)


def find_unit(text: str) -> str | None:
    """The unit of length that a title mentions."""
    match = re.search(rf"(?<![a-z])({UNIT})(?![a-z])", text, re.IGNORECASE)
    return match[1] if match else None


def nanometres_in(unit: str) -> float:
    """The length of a unit that matches `UNIT`."""
    return next(nm for u, nm in _NANOMETRES_IN.items() if re.fullmatch(u, unit, re.IGNORECASE))


def to_nanometres(
    name: str | Path, centres: Spectrum, fwhm: Spectrum | None = None, unit: str | None = None
) -> tuple[Spectrum | None, Spectrum | None]:
    """Band centres and widths in nm, or None if `unit` is not one of wavelength."""
    unit = (unit or "").strip().strip("\"'")
    for band in np.flatnonzero(~(np.isfinite(centres) & (centres > 0))):
        raise UserError(
            f"{name}: the wavelength of band {band + 1} of {len(centres)} is missing or not "
            "positive. Correct it."
        )
    if re.fullmatch(UNIT, unit, re.IGNORECASE):
        factor = nanometres_in(unit)
    elif unit.lower() in ("", "unknown", "<unspecified>"):
        factor = 1e3 if np.median(centres) < 100 else 1.0
        assumed = "micrometres" if factor > 1 else "nanometres"
        logger.info("%s: the wavelengths have no unit; taken as %s.", name, assumed)
    else:
        logger.warning("%s: bands are measured in %r, so wavelengths are unknown.", name, unit)
        return None, None
    if not _is_light(centres * factor):
        raise UserError(
            f"{name}: wavelengths from {centres.min():g} to {centres.max():g} {unit} are not those "
            "of light, or mix units. Correct the values or their unit."
        )
    if fwhm is not None and not ((fwhm > 0) & (fwhm < 2 * centres)).all():
        logger.warning("%s: band widths are missing, or in another unit; all are left out.", name)
        fwhm = None
    if factor == 1:
        return centres, fwhm
    return (centres * factor).round(9), None if fwhm is None else (fwhm * factor).round(9)


def from_band_names(name: str | Path, band_names: Sequence[str]) -> Spectrum | None:
    """Band centres in nm, if each name has one, as in `band 1 (418.24 Nanometers)`."""
    pattern = re.compile(rf"(?<![\d.,-])(\d+(?:\.\d+)?)[ _]?({UNIT})(?![a-z])", re.IGNORECASE)
    found = [match for text in band_names if (match := pattern.search(text))]
    centres = np.array([float(match[1]) * nanometres_in(match[2]) for match in found])
    if not found or len(found) < len(band_names) or not _is_light(centres):
        return None
    logger.info("%s: wavelengths are from the band names.", name)
    return centres.round(9)


def from_bad_band_list(name: str | Path, bbl: Spectrum | None) -> Bool[np.ndarray, " bands"] | None:
    """Which bands are good, from a list in which 0 is bad."""
    if bbl is not None and not bbl.all():
        bad = band_ranges(bbl == 0)
        logger.warning("%s: 'bbl' marks these bands as bad; they are kept: %s.", name, bad)
    return None if bbl is None else bbl != 0


def band_ranges(chosen: Bool[np.ndarray, " bands"]) -> str:
    """Band numbers from 1, as in `1-7, 201`."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return ", ".join(f"{a + 1}-{b}" if b > a + 1 else str(b) for a, b in edges)


def _is_light(nanometres: Spectrum) -> bool:
    return bool(nanometres.min() >= 100 and nanometres.max() <= 3e5)

"""Sentinel-2's twelve Level-2A bands and their response curves."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hsijax.cube import Curves

BANDS = ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B11", "B12")

# The side of each band's pixel, in 10 m pixels, and the bands of each size.
BLOCKS = (6, 1, 1, 1, 2, 2, 2, 1, 2, 6, 2, 2)
BANDS_10M, BANDS_20M, BANDS_60M = (np.flatnonzero(np.equal(BLOCKS, side)) for side in (1, 2, 6))

# A scene is Sentinel-2 if it has these. Any of the others may be missing.
REQUIRED = tuple(BANDS[band] for band in BANDS_10M)

PLATFORMS = ("2A", "2B", "2C")

# Every curve is sampled here, in nm.
CURVE_WAVELENGTHS = np.arange(400.0, 2401.0)


@functools.cache
def curves(platform: str = "2A") -> Curves:
    """ESA's curves for the twelve bands."""
    table = (Path(__file__).parent / "tables/sentinel2.txt").read_text().splitlines()
    fields = [line.split()[2:] for line in table if line.startswith(platform)]
    rows = [(float(at) + np.arange(len(v)), np.array(v, float)) for at, *v in fields]
    values = [np.interp(CURVE_WAVELENGTHS, *row, left=0, right=0) for row in rows]
    return Curves(f"Sentinel-{platform}", CURVE_WAVELENGTHS, np.stack(values))


def in_order(names: Sequence[str | None]) -> tuple[str, ...]:
    """Those of the twelve bands that are among the names, in the standard order."""
    return tuple(band for band in BANDS if band in names)


def only(sensor: Curves, bands: Sequence[str]) -> Curves:
    """The curves of some of the twelve bands."""
    if tuple(bands) == BANDS:
        return sensor
    return dataclasses.replace(sensor, values=sensor.values[[BANDS.index(b) for b in bands]])


def centres(sensor: Curves) -> Float[np.ndarray, " bands"]:
    """Each band's response-weighted mean wavelength, in nm."""
    return sensor.values @ sensor.wavelengths / sensor.values.sum(axis=1)


def widths(sensor: Curves) -> Float[np.ndarray, " bands"]:
    """Each band's full width at half maximum, in nm."""
    above = sensor.values >= sensor.values.max(axis=1, keepdims=True) / 2
    return np.array([np.ptp(sensor.wavelengths[band]) + 1 for band in above])

"""Colour pictures of cubes, in plain NumPy."""

import numpy as np
from jaxtyping import Float, UInt8

from hsijax.cube import Cube
from hsijax.sensors import spectral
from hsijax.sensors.spectral import nearest_bands

Colours = tuple[float, float, float]  # the wavelengths shown as red, green and blue, in nm
Limits = Float[np.ndarray, "2 3"]  # each channel's darkest value, then its brightest

TRUE_COLOUR: Colours = spectral.TRUE_COLOUR
FALSE_COLOUR: Colours = (842, 665, 560)


def composite(
    cube: Cube, wavelengths_nm: Colours, limits: Limits | None = None
) -> UInt8[np.ndarray, "rows columns 3"]:
    """The nearest bands, stretched between `limits` or else their own. No data is black."""
    dark, bright = stretch(cube, wavelengths_nm) if limits is None else limits
    levels = (cube.data[..., shown_bands(cube, wavelengths_nm)] - dark) / (bright - dark)
    levels[np.isnan(levels).any(axis=-1)] = 0
    return np.rint(255 * levels.clip(0, 1)).astype(np.uint8)


def stretch(cube: Cube, wavelengths_nm: Colours) -> Limits:
    """Each channel's 1st and 99th percentiles. A flat channel is put in the middle of its range."""
    channels = cube.data[..., shown_bands(cube, wavelengths_nm)]
    known = channels[np.isfinite(channels).all(axis=-1)]
    dark, bright = np.percentile(known, (1, 99), axis=0) if known.size else np.zeros((2, 3))
    margin = np.where(bright > dark, 0, 0.5)
    return np.stack([dark - margin, bright + margin])


def shown_bands(cube: Cube, wavelengths_nm: Colours) -> np.ndarray:
    """The indices of the bands shown as red, green and blue. None is empty, unless all are.

    Without wavelengths, three bands are taken to be RGB, and others to span 400 to 1000 nm.
    """
    centres, bands = cube.wavelengths, cube.data.shape[-1]
    if centres is None:
        centres = np.array(TRUE_COLOUR) if bands == 3 else np.linspace(400, 1000, bands)
    nearest = nearest_bands(centres, np.array(wavelengths_nm))
    if np.isfinite(cube.data[..., nearest]).any(axis=(0, 1)).all():
        return nearest
    live = np.isfinite(cube.data).any(axis=(0, 1))
    return nearest_bands(np.where(live, centres, np.inf), np.array(wavelengths_nm))

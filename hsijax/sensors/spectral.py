"""Linear maps from one set of bands to another. None assumes that wavelengths ascend."""

import numpy as np
from jaxtyping import Float

from hsijax.cube import Curves, Metadata

Wavelengths = Float[np.ndarray, " _bands"]

TRUE_COLOUR = (665.0, 560.0, 490.0)  # nm, for red, green and blue


def interpolation(source: Wavelengths, target: Wavelengths) -> Float[np.ndarray, "target source"]:
    """Linear interpolation over wavelength, flat past the ends."""
    order = np.argsort(source)
    columns = [np.interp(target, source[order], band[order]) for band in np.eye(len(source))]
    return np.stack(columns, axis=1)


def response(curves: Curves, wavelengths: Wavelengths) -> Float[np.ndarray, "sensor bands"]:
    """What a sensor sees of an interpolated spectrum. Each row sums to 1."""
    weights = curves.values / curves.values.sum(axis=1, keepdims=True)
    return weights @ interpolation(wavelengths, curves.wavelengths)


def band_average(
    centres: Wavelengths, widths: Wavelengths, wavelengths: Wavelengths
) -> Float[np.ndarray, "sensor bands"]:
    """The plain mean of the bands inside each sensor band, or the nearest one if none is."""
    distance = np.abs(wavelengths - centres[:, None])
    inside = distance <= np.maximum(widths[:, None] / 2, distance.min(axis=1, keepdims=True))
    return inside / inside.sum(axis=1, keepdims=True)


def nearest_bands(wavelengths: Wavelengths, wanted: Wavelengths) -> np.ndarray:
    """The index of the band nearest to each wanted wavelength."""
    return np.abs(wavelengths - np.asarray(wanted)[:, None]).argmin(axis=1)


def smooth_covariance(
    wavelengths: Float[np.ndarray, " bands"], reach: float
) -> Float[np.ndarray, "bands bands"]:
    """A Matern 3/2 process of unit variance over log wavelength, with length scale `reach`."""
    distance = np.abs(np.log(wavelengths / wavelengths[:, None])) / reach
    return (1 + distance) * np.exp(-distance)


def true_colour_bands(image: Metadata) -> list[int]:
    """The good bands for red, green and blue. Empty unless there is one near each."""
    if image.wavelengths is None:
        return []
    good = True if image.good_bands is None else image.good_bands
    centres, wanted = np.where(good, image.wavelengths, np.inf), np.array(TRUE_COLOUR)
    bands = nearest_bands(centres, wanted)
    are_near = (np.abs(centres[bands] - wanted) < 50).all()
    return bands.tolist() if are_near and len(set(bands)) == 3 else []

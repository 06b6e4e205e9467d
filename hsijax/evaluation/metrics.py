"""How close an estimated cube is to the truth.

Every metric works in float64 and leaves out the bands that are empty in the truth, and then the
pixels where either cube holds a NaN. A metric with nothing left to average is NaN.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

Image = Float[np.ndarray, "rows columns bands"]
Map = Float[np.ndarray, "rows columns"]
Spectra = Float[np.ndarray, "pixels bands"]

_SSIM_SIGMA, _SSIM_RADIUS = 1.5, 5


def psnr(truth: Image, estimate: Image, peak: float | None = None, pooled: bool = False) -> float:
    """Peak signal-to-noise ratio in dB: the mean over bands of 10 log10(peak^2 / MSE).

    A band's peak is its maximum in the truth unless `peak` is given; bands whose peak is not
    positive are skipped. `pooled` takes one MSE, and one maximum, over all bands.
    An exact band scores infinity.
    """
    true, estimated = _spectra(truth, estimate)
    if not true.size:
        return np.nan
    if pooled:
        true, estimated = true.reshape(-1, 1), estimated.reshape(-1, 1)
    peaks, errors = _peaks(true, peak), np.mean((true - estimated) ** 2, axis=0)
    lit = peaks > 0
    with np.errstate(divide="ignore"):
        return _mean(10 * np.log10(peaks[lit] ** 2 / errors[lit]))


def ssim(truth: Image, estimate: Image, peak: float | None = None) -> float:
    """Structural similarity: the mean over bands, with the peaks of `psnr` as dynamic ranges.

    The window is an 11 x 11 Gaussian with sigma 1.5, weighing only the pixels that have data.
    Windows that cross the border are left out, unless the image is too small to have others.
    """
    truth, estimate = _measured(truth, estimate)
    valid = _valid(truth, estimate)
    if not valid.any():
        return np.nan
    inner = np.zeros_like(valid)
    inner[_SSIM_RADIUS:-_SSIM_RADIUS, _SSIM_RADIUS:-_SSIM_RADIUS] = True
    centres = valid & inner if (valid & inner).any() else valid

    def blur(band: Map) -> Float[np.ndarray, " centres"]:
        known = np.where(valid, band, 0.0)
        return ndimage.gaussian_filter(known, _SSIM_SIGMA, radius=_SSIM_RADIUS)[centres]

    weights = blur(np.ones(valid.shape))

    def similarity(band: int, span: float) -> float:
        x, y = truth[..., band].astype(np.float64), estimate[..., band].astype(np.float64)
        mean_x, mean_y, product, power = (blur(v) / weights for v in (x, y, x * y, x**2 + y**2))
        cross, squares = mean_x * mean_y, mean_x**2 + mean_y**2
        dark, flat = (0.01 * span) ** 2, (0.03 * span) ** 2
        luminance = (2 * cross + dark) / (squares + dark)
        structure = (2 * (product - cross) + flat) / (power - squares + flat)
        return _mean(luminance * structure)

    peaks = _peaks(truth[valid], peak)
    return _mean(np.array([similarity(band, span) for band, span in enumerate(peaks) if span > 0]))


def sam(truth: Image, estimate: Image) -> float:
    """Spectral angle in degrees: the mean over pixels, skipping zero spectra."""
    degrees = angles(truth, estimate)
    return _mean(degrees[~np.isnan(degrees)])


def rmse(truth: Image, estimate: Image) -> float:
    """Root mean square error, pooled over pixels and bands, in the cubes' units."""
    true, estimated = _spectra(truth, estimate)
    return _mean((true - estimated) ** 2) ** 0.5


def ergas(truth: Image, estimate: Image, scale: float = 1) -> float:
    """Relative global error: 100 / scale * sqrt(mean over bands of MSE / true mean^2).

    `scale` is how many times finer the estimate is than its input. Bands of mean zero are skipped.
    """
    true, estimated = _spectra(truth, estimate)
    if not true.size:
        return np.nan
    errors, means = np.mean((true - estimated) ** 2, axis=0), true.mean(axis=0)
    lit = means != 0
    return 100 / scale * _mean(errors[lit] / means[lit] ** 2) ** 0.5


def mrae(truth: Image, estimate: Image, floor: float = 1e-3) -> float:
    """Mean relative absolute error: the mean over all values of |error| / max(|truth|, floor)."""
    true, estimated = _spectra(truth, estimate)
    return _mean(np.abs(true - estimated) / np.maximum(np.abs(true), floor))


def angles(truth: Image, estimate: Image) -> Map:
    """Each pixel's spectral angle in degrees; NaN where either spectrum is zero or missing."""
    truth, estimate = _measured(truth, estimate)
    with np.errstate(invalid="ignore"):
        true, estimated = (
            cube / _length(cube.astype(np.float64))[..., None] for cube in (truth, estimate)
        )
    # Unlike the arccosine of a dot product, the half-angle form keeps its digits near zero.
    return np.degrees(2 * np.arctan2(_length(true - estimated), _length(true + estimated)))


def pixel_rmse(truth: Image, estimate: Image) -> Map:
    """Each pixel's root mean square error over bands; NaN where either spectrum is missing."""
    truth, estimate = _measured(truth, estimate)
    return _length(truth.astype(np.float64) - estimate) / np.sqrt(truth.shape[-1])


def score(truth: Image, estimate: Image) -> dict[str, float]:
    """All six metrics by name, each with its defaults."""
    return {each.__name__: each(truth, estimate) for each in (psnr, ssim, sam, rmse, ergas, mrae)}


def _measured(truth: Image, estimate: Image) -> tuple[Image, Image]:
    if truth.shape != estimate.shape:
        raise ValueError(f"The truth has shape {truth.shape} but the estimate {estimate.shape}.")
    live = ~np.isnan(truth).all(axis=(0, 1))
    return (
        (truth, estimate)
        if live.all() or not live.any()
        else (truth[..., live], estimate[..., live])
    )


def _valid(truth: Image, estimate: Image) -> Bool[np.ndarray, "rows columns"]:
    return ~(np.isnan(truth).any(axis=-1) | np.isnan(estimate).any(axis=-1))


def _spectra(truth: Image, estimate: Image) -> tuple[Spectra, Spectra]:
    truth, estimate = _measured(truth, estimate)
    valid = _valid(truth, estimate)
    return truth[valid].astype(np.float64), estimate[valid].astype(np.float64)


def _peaks(true: Spectra, peak: float | None) -> Float[np.ndarray, " bands"]:
    return np.full(true.shape[1], true.max(axis=0) if peak is None else peak, np.float64)


def _length(cube: Image) -> Map:
    return np.sqrt(np.einsum("...b,...b->...", cube, cube))


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan

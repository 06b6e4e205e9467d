"""What a sample of the input tells: its noise, blur and endmembers, and the power of its detail."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.methods.rdn_dl.gaps import Window, blend, fill
from hsijax.sensors.blocks import Image
from hsijax.sensors.point_spread import PointSpread
from hsijax.solvers import blur, wiener
from hsijax.solvers.minimum_volume import constrained_abundances, minimum_volume

SMALLEST_SIDE = 16
MOST_ENDMEMBERS = 32

_WINDOWS, _SIDE = 8, 96  # the sample
_MOST_ESTIMATED = 10  # endmembers
_UNMIXED = 2048  # pixels
_ROUNDING = 1e-7  # float32's share of error
_FAINTEST = 1e-5  # component worth keeping, beside the strongest
_EXACT = 1e-3  # noise, beside the same

Spectra = Float[np.ndarray, "count bands"]


class Components(NamedTuple):
    """Spectra as mean + unit * coordinates @ axes + a remainder that is mostly noise.

    Attributes:
        axes: Orthonormal. The first span the endmembers' simplex, the others what that leaves.
        unit: The standard deviation along the scene's strongest direction.
        noise: The standard deviation of a band's noise, in that unit.
        positive: The bands that are never negative, but for noise.
    """

    mean: Float[np.ndarray, " bands"]
    axes: Float[np.ndarray, "rank bands"]
    unit: float
    noise: float
    positive: Bool[np.ndarray, " bands"]

    def coordinates(self, spectra: Float[np.ndarray, "*n bands"]) -> Float[np.ndarray, "*n rank"]:
        return (spectra - self.mean) / self.unit @ self.axes.T

    def spectra(self, coordinates: Float[Image, "*n rank"]) -> Float[Image, "*n bands"]:
        return self.mean + coordinates @ (self.unit * self.axes)

    def remainder(self, window: Window) -> Window:
        """What the axes miss, where that is more than noise, as at a rare material."""
        rest = (window - self.spectra(self.coordinates(window))) / self.unit
        freedom = max(self.axes.shape[1] - len(self.axes), 1)
        noise = self.noise**2 * (freedom + 3 * math.sqrt(2 * freedom))
        energy = np.sum(rest**2, axis=-1, keepdims=True)
        return self.unit * rest * (1 - noise / np.maximum(energy, noise + 1e-30))


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """A scene's statistics.

    Attributes:
        endmembers: In the scene's units, with NaN in bands that have no data.
        corners: The endmembers on the axes that they span.
        sensor: With the blur that was stated, or else the one that was found.
        prior: Of each coordinate.
        spreads: Their standard deviations.
        windows: The sample on those axes, with its gaps filled.
        trusted: Where it has data, away from the cuts that deconvolution would ring at.
        blind: Whether the endmembers were found, and not given.
    """

    name: str
    components: Components
    endmembers: Spectra
    corners: Float[np.ndarray, "count count-1"]
    sensor: PointSpread
    prior: wiener.Prior
    spreads: Float[np.ndarray, " rank"]
    windows: Float[np.ndarray, "windows rows columns count-1"]
    trusted: Bool[np.ndarray, "windows rows columns"]
    blind: bool

    @property
    def is_mixture(self) -> bool:
        """Whether a few endmembers span the spectra, and there is hardly any noise to hide more."""
        rank, bands = self.components.axes.shape
        return rank < len(self.corners) <= bands / 2 and self.components.noise < _EXACT


def survey(
    scene: Scene,
    sensor: PointSpread,
    count: int = 0,
    endmembers: Spectra | None = None,
    find_blur: bool = False,
) -> Survey:
    """Unmixes into the given endmembers, or else finds `count`, or else estimates how many."""
    raw, tapers = _sample(scene)
    known = np.isfinite(raw)
    live, present = known.any(axis=(0, 1, 2)), known.any(axis=-1)
    typical = raw.sum((0, 1, 2), np.float64, where=known) / np.maximum(known.sum((0, 1, 2)), 1)
    windows = np.stack([fill(window, typical) for window in raw])
    whole = known[..., live].all(axis=-1)
    used = whole if 2 * whole.sum() > present.sum() else present
    pixels = windows[used].astype(np.float64)
    varying = np.ptp(pixels, axis=0) > 4 * _ROUNDING * np.abs(pixels).max(axis=0)
    if not varying.any():
        raise UserError(f"{scene.name} is constant, so it has no detail to sharpen. Check --input.")

    mean, covariance = pixels.mean(axis=0), np.atleast_2d(np.cov(pixels.T))
    variances, _ = _principal(covariance)
    unit = math.sqrt(variances[0])
    noise, threshold = _noise(variances[: varying.sum()], len(pixels))
    threshold = max(threshold, _ROUNDING**2 * (mean @ mean), (_FAINTEST * unit) ** 2)
    positive = pixels.min(axis=0) >= -5 * noise

    blind = endmembers is None
    if endmembers is None:
        count = count or int(np.clip(np.sum(variances > threshold) + 1, 2, _MOST_ESTIMATED))
        simplex = _unmix(pixels, covariance, count)
        endmembers = np.where(positive, np.maximum(simplex, 0), simplex)
    else:
        simplex = endmembers = np.where(live, endmembers, 0)
        _check(endmembers, pixels, scene.name)

    axes, spanned = _axes(simplex, covariance, threshold), len(endmembers) - 1
    mean, axes = mean.astype(np.float32), axes.astype(np.float32)
    components = Components(mean, axes, unit, noise / unit, positive)
    coordinates = components.coordinates(windows)
    if find_blur:
        sensor = blur.estimate(
            _periodogram(coordinates, tapers, present), noise / unit, sensor.scale
        )
    pairs = zip(coordinates, raw, strict=True)
    coordinates = np.stack([blend(filled, window, sensor) for filled, window in pairs])
    inner = present & (tapers[..., 0] > 0.1)
    trusted = inner if inner.any() else present
    return Survey(
        scene.name,
        components,
        np.where(live, endmembers, np.nan).astype(np.float32),
        components.coordinates(endmembers)[:, :spanned].astype(np.float32),
        sensor,
        wiener.fit_prior(_periodogram(coordinates, tapers, present), noise / unit, sensor),
        coordinates[trusted].std(axis=0),
        coordinates[..., :spanned],
        trusted,
        blind,
    )


def _unmix(pixels: Spectra, covariance: np.ndarray, count: int) -> Spectra:
    """The corners of a small simplex around the pixels, in their principal subspace."""
    variances, directions = (values[: count - 1] for values in _principal(covariance))
    deviations = np.sqrt(np.maximum(variances, _FAINTEST**2 * variances[0]))[:, None]
    mean, some = pixels.mean(axis=0), np.random.default_rng(0).permutation(len(pixels))[:_UNMIXED]
    corners = minimum_volume((pixels[some] - mean) @ (directions / deviations).T)
    return mean + np.asarray(corners) @ (directions * deviations)


def _check(endmembers: Spectra, pixels: Spectra, name: str) -> None:
    """Refuses a user's endmembers if their mixtures are further from the pixels than the mean."""
    remedy = "or leave out --config.unmixing.endmembers to have them found."
    if not np.isfinite(endmembers).all():
        raise UserError(f"The endmembers lack values in bands of {name}. Fill them in, {remedy}")
    centre, spread = pixels.mean(axis=0), math.sqrt(pixels.var(axis=0).sum())
    some, corners = (pixels[:: len(pixels) // _UNMIXED + 1] - centre), endmembers - centre
    some, corners = some / spread, corners / spread
    mixtures = np.asarray(constrained_abundances(some, corners)) @ corners
    if not np.sum((some - mixtures) ** 2) < np.sum(some**2):
        raise UserError(
            f"No mixture of the endmembers resembles {name}: their mean is {endmembers.mean():.3g} "
            f"and its mean {centre.mean():.3g}. Give them in the cube's units, {remedy}"
        )


def _periodogram(
    windows: Float[np.ndarray, "windows rows columns rank"], tapers: np.ndarray, present: np.ndarray
) -> Float[np.ndarray, "rows columns rank"]:
    level = np.sum(tapers * windows, (1, 2), keepdims=True) / tapers.sum((1, 2), keepdims=True)
    cosines = fft.dctn(tapers * (windows - level), axes=(1, 2), norm="ortho")
    return np.mean(cosines**2, axis=0) / np.mean(tapers[..., 0] ** 2 * present)


def _sample(scene: Scene) -> tuple[np.ndarray, Float[np.ndarray, "windows rows columns 1"]]:
    """Windows from all over the scene that have data, and weights that fade their cut edges."""
    sides = [min(extent, _SIDE) for extent in scene.shape[:2]]
    starts = [
        np.linspace(0, extent - side, math.ceil(extent / side)).astype(int).tolist()
        for extent, side in zip(scene.shape, sides, strict=False)
    ]
    best: list[tuple[float, list[slice], Window]] = []
    for corner in np.random.default_rng(0).permutation(list(itertools.product(*starts))).tolist():
        spans = [slice(at, at + side) for at, side in zip(corner, sides, strict=True)]
        window = scene.window(*spans)
        known = np.isfinite(window)
        if known.any():
            textured = np.mean(((window != np.roll(window, 1, (0, 1))) & known).any(axis=-1))
            best.append((textured + 1e-9 * known.any(axis=-1).sum(), spans, window))
            best = sorted(best, key=lambda entry: -entry[0])[:_WINDOWS]
        if len(best) == _WINDOWS and best[-1][0] > 0.5:
            break
    windows = np.array([window for _, _, window in best])
    if not best or np.isfinite(windows).any(axis=-1).sum() < SMALLEST_SIDE**2 // 4:
        raise UserError(
            f"{scene.name} is empty: {'almost ' if best else ''}every pixel is no-data. "
            "Check the file and its no-data value."
        )
    tapers = [np.outer(*map(_taper, spans, scene.shape)) for _, spans, _ in best]
    return windows, np.array(tapers)[..., None]


def _taper(span: slice, extent: int) -> Float[np.ndarray, " side"]:
    """A cut, unlike the scene's own border, is no mirror: untapered, it would pass for noise."""
    side = span.stop - span.start
    rise = np.sin(np.pi / 2 * np.minimum((np.arange(side) + 0.5) / (side / 2), 1)) ** 4
    return rise ** (span.start > 0) * rise[::-1] ** (span.stop < extent)


def _principal(covariance: np.ndarray) -> tuple[Float[np.ndarray, " count"], Spectra]:
    """Variances and their directions, strongest first."""
    variances, directions = np.linalg.eigh(covariance)
    return np.maximum(variances[::-1], 0), directions.T[::-1]


def _noise(variances: Float[np.ndarray, " bands"], pixels: int) -> tuple[float, float]:
    """The deviation of white noise, and the greatest principal variance that it alone gives.

    Most principal components of a cube hold only noise, and their variances follow the
    Marchenko-Pastur law. With few bands that is not so, and the noise is left to `fit_prior`.
    """
    if len(variances) < 16:
        return 0.0, 0.0
    few, many = sorted((len(variances), pixels - 1))
    variance = np.median(variances[:few]) * pixels / (many - few / 3)
    return math.sqrt(variance), 1.1 * variance * (1 + math.sqrt(len(variances) / pixels)) ** 2


def _axes(endmembers: Spectra, covariance: np.ndarray, threshold: float) -> Spectra:
    """Principal axes within the simplex, then those outside it that stand above the noise."""
    spanned = len(endmembers) - 1
    basis = np.linalg.svd(endmembers[1:] - endmembers[0])[2]
    inside, outside = basis[:spanned], basis[spanned:]
    _, within = _principal(inside @ covariance @ inside.T)
    variances, beyond = _principal(outside @ covariance @ outside.T)
    axes = np.vstack([within @ inside, beyond[variances > threshold] @ outside])[:MOST_ENDMEMBERS]
    return axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1)

"""What a pass over a scene tells: where it is damaged, and what its spectra are like."""

import dataclasses
import functools
import weakref
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from hsijax.cube import Scene
from hsijax.data.masks import Mask
from hsijax.errors import UserError
from hsijax.methods.ipnet import damage
from hsijax.methods.ipnet.damage import Values
from hsijax.sensors import spectral
from hsijax.solvers.imputation import Gaussian, Spectra

RANK = 8

_SAMPLE = 2**15  # spectra
_SPREAD = 0.25  # of coefficients: about that of a picture in [0, 1], which the losses expect
_VAGUE = 0.02  # the share of the scene's variance that a pixel's own bands may leave in doubt


class Subspace(NamedTuple):
    """A scene's first principal components, on a common scale that has no unit."""

    mean: Float[np.ndarray, " bands"]
    axes: Float[np.ndarray, "bands rank"]  # orthonormal, or zero beyond the number of bands
    scale: float
    remainder: float  # the variance that the axes miss, summed over bands

    @classmethod
    def of(cls, gaussian: Gaussian) -> Self:
        variances, vectors = np.linalg.eigh(gaussian.covariance)
        axes = np.pad(vectors[:, ::-1], ((0, 0), (0, RANK)))[:, :RANK].astype(np.float32)
        scale = float(np.sqrt(variances.sum())) / _SPREAD
        return cls(gaussian.mean.astype(np.float32), axes, scale, float(variances[:-RANK].sum()))

    def encode(self, values: Values) -> Float[np.ndarray, "rows columns rank"]:
        return (values - self.mean) @ self.axes / self.scale

    @property
    def basis(self) -> Float[np.ndarray, "rank bands"]:
        return self.scale * self.axes.T


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """A scene's damage and statistics. Get one from `of`.

    Attributes:
        holes: Pixels to fill that have no band at all.
        border: Those that stay empty.
        partial: How many pixels lack only some of the bands that others have.
        sample: Spectra from all over the scene, gaps included.
        low: Each band's least good value, or NaN.
        high: Its greatest.
        positions: The wavelengths, or else the bands' numbers.
    """

    holes: Mask
    border: Mask
    partial: int
    sample: Spectra
    low: Float[np.ndarray, " bands"]
    high: Float[np.ndarray, " bands"]
    positions: Float[np.ndarray, " bands"]

    @functools.cached_property
    def absent(self) -> Bool[np.ndarray, " bands"]:
        """Bands with nothing to learn from."""
        return np.isnan(self.sample).all(axis=0)

    @functools.cached_property
    def gaussian(self) -> Gaussian:
        """In it an absent band is a blend of its two neighbours."""
        mean, covariance = Gaussian.fit(self.sample[:, ~self.absent])
        blend = np.eye(len(self.absent))[:, ~self.absent]
        if self.absent.any():
            known, wanted = self.positions[~self.absent], self.positions[self.absent]
            blend[self.absent] = spectral.interpolation(known, wanted)
        covariance = blend @ covariance @ blend.T
        ridge = np.diag(1e-6 * np.diag(covariance) * self.absent)
        return Gaussian(blend @ mean, covariance + ridge)

    @functools.cached_property
    def subspace(self) -> Subspace:
        return Subspace.of(self.gaussian)

    def complete(self, values: Values) -> tuple[Values, Mask]:
        """Missing bands regressed on the others, and the pixels left vague or empty."""
        gaps = np.isnan(values)
        vague = gaps.all(axis=-1)
        partial = gaps.any(axis=-1) & ~vague
        completed = values.copy()
        if partial.any():
            completed[partial], errors = self.gaussian.complete(values[partial])
            vague[partial] = errors > _VAGUE * np.trace(self.gaussian.covariance)
        return completed, vague


_SURVEYS: weakref.WeakKeyDictionary[Scene, Survey] = weakref.WeakKeyDictionary()


def of(scene: Scene, keep_border: bool) -> Survey:
    """The survey of a scene that has something good in it. The fit and the repair share it."""
    if scene not in _SURVEYS:
        _SURVEYS[scene] = take(scene)
    survey = _SURVEYS[scene]
    if keep_border and not survey.border.any():
        border = damage.border(survey.holes)
        survey = _SURVEYS[scene] = dataclasses.replace(
            survey, holes=survey.holes & ~border, border=border
        )
    return survey


def take(scene: Scene) -> Survey:
    """A new survey, in which all that is empty is a hole."""
    rows, columns, bands = scene.shape
    empty, samples = np.empty((rows, columns), bool), []
    lacking = np.zeros(bands + 1, int)  # how many pixels lack each number of bands
    low = high = np.full(bands, np.nan, np.float32)
    blocks, rng = list(damage.blocks(scene)), np.random.default_rng(0)
    for block in blocks:
        values = scene.window(*block)
        gaps = np.isnan(values)
        empty[block] = gaps.all(axis=-1)
        lacking += np.bincount(gaps.sum(axis=-1).ravel(), minlength=bands + 1)
        low = np.fmin(low, np.fmin.reduce(values, (0, 1)))
        high = np.fmax(high, np.fmax.reduce(values, (0, 1)))
        chosen = rng.permutation(np.argwhere(~empty[block]))[: _SAMPLE // len(blocks) + 1]
        samples.append(values[tuple(chosen.T)])
    if empty.all():
        raise UserError(
            f"{scene.name} has no good value to learn from: all of it is no-data or masked. "
            "Check its no-data value, and that a mask is zero where the cube is good."
        )
    partial = int(lacking[np.isnan(low).sum() + 1 : -1].sum())
    positions = np.arange(bands, dtype=float) if scene.wavelengths is None else scene.wavelengths
    return Survey(empty, np.zeros_like(empty), partial, np.vstack(samples), low, high, positions)

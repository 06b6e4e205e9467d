"""An unfolded solver that brings Sentinel-2's 20 and 60 m bands to 10 m, through their optics."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hsijax.models.pointwise import Pointwise, mean_square
from hsijax.sensors import optics
from hsijax.sensors.blocks import block_mean
from hsijax.sensors.optics import GROUPS, Optics, View
from hsijax.sensors.sentinel2 import BANDS_10M, BANDS_20M, BANDS_60M
from hsijax.solvers import sharpening
from hsijax.solvers.sharpening import Gains, Planes

# 10 m planes, with the four pixels of each 20 m block apart, so that no step has a stride.
Quads = Float[Array, "batch bands 2 rows/2 2 columns/2"]
Hidden = Float[Array, "batch rows columns width"]

_PENALTY = 2e-3  # of the plain regression, and where the learned ones start
_FINE = 3  # Detail comes from B04, B08, and the mean of B02 and B03, which show much the same.
_ORDER = np.argsort(np.r_[BANDS_10M, BANDS_20M, BANDS_60M])
_MIDDLE = [index for index, group in enumerate(GROUPS) if group.side == 2]
_GUIDES = {0: 1, 2: 7}  # B01's group follows B02, and B09's follows B08.


class Observation(NamedTuple):
    """A window of Sentinel-2, and how it was seen. Its sides are multiples of 6.

    Attributes:
        bands: On the 10 m grid. Those that are not `present` are zero.
        views: One for each of `GROUPS`, with the even 10 m pixels of an axis before the odd ones.
        blurs: The blur in each view.
    """

    bands: Float[np.ndarray, "*batch rows columns 12"]
    present: Bool[np.ndarray, "*batch 12"]
    views: tuple[View, ...]
    blurs: Float[np.ndarray, "*batch 4"]

    @classmethod
    def of(
        cls,
        bands: Float[np.ndarray, "rows columns 12"],
        present: Bool[np.ndarray, " 12"],
        found: Sequence[Optics],
        mirrored: Sequence[Bool[np.ndarray, " _length"]] | None = None,
    ) -> "Observation":
        """`mirrored` says which rows and columns are a mirror image."""
        views, axes = [], mirrored or bands.shape[:2]
        for group, own in zip(GROUPS, found, strict=True):
            view = optics.view(group.side, own, *axes)
            downs = (np.hstack([matrix[:, ::2], matrix[:, 1::2]]) for matrix in view[:2])
            ups = (np.vstack([matrix[::2], matrix[1::2]]) for matrix in view[2:])
            views.append(View(*downs, *ups))
        return cls(bands, present, tuple(views), np.array([own.blur for own in found], np.float32))


class _Regression(NamedTuple):
    """A group of 20 m bands and the 10 m bands as it would see them, both on B02's grid."""

    view: View
    measured: Planes
    start: Quads  # the measurements, brought to 10 m alone
    novel: Quads  # what that would miss of the 10 m bands
    fine_edges: Planes
    edges: Planes

    @classmethod
    def of(cls, fine: Quads, measured: Planes, view: View) -> "_Regression":
        start, blurred = _up(view, measured), _up(view, _down(view, fine))
        means = _means(blurred), _means(start)
        edges = (planes - sharpening.smooth(planes) for planes in means)
        return cls(view, measured, start, fine - blurred, *edges)

    def details(self, gains: Gains) -> Quads:
        return sharpening.apply_gains(self.novel, gains[:, :, :, None, :, None])

    def outcome(self, gains: Gains) -> list[Planes]:
        """The details that these gains add, and what they fail to explain one scale up."""
        misfit = self.edges - sharpening.apply_gains(self.fine_edges, gains)
        return [_phases(self.details(gains)), 2 * misfit]


class Sharpener(nn.Module):
    """Alternates a learned prior with exact data steps.

    In each stage, convolutions propose gains from the 10 m to the 20 m bands and a penalty, and a
    local regression finds the gains near them that fit the neighbourhood. A last convolution
    corrects each pixel. The result is then observed again, and what it misses of the measurements
    is put back. The convolutions run on the 20 m grid, on features divided by the local contrast.
    With all parameters at zero it is the plain local regression.

    Attributes:
        width: Channels of the convolutions.
        stages: Learned regressions.
        depth: Convolutions before each regression, and after the last.
    """

    width: int
    stages: int
    depth: int

    @nn.compact
    def __call__(self, seen: Observation) -> tuple[Planes, Planes]:
        """The twelve sharp bands, and the likely size of their error."""
        batch, rows, columns, _ = seen.bands.shape
        blocks = jnp.reshape(seen.bands, (batch, rows // 2, 2, columns // 2, 2, 12))
        quads = blocks.transpose(0, 5, 2, 1, 4, 3)
        fine, means = _take(quads, BANDS_10M), _means(quads)
        detailed = jnp.concatenate([(fine[:, :1] + fine[:, 1:2]) / 2, fine[:, 2:]], axis=1)
        groups = [
            _Regression.of(detailed, _take(means, GROUPS[i].bands), seen.views[i]) for i in _MIDDLE
        ]
        moments = [sharpening.local_moments(group.fine_edges, group.edges) for group in groups]
        gains = [sharpening.fit_gains(each, 0.0, _PENALTY) for each in moments]

        def outcomes() -> list[Planes]:
            return [part for g, each in zip(groups, gains, strict=True) for part in g.outcome(each)]

        textures = [
            groups[1].fine_edges,
            *(group.edges for group in groups),
            _phases(groups[0].novel),
        ]
        contrast = _contrast(textures)
        colours = [_means(fine), *(_means(group.start) for group in groups)]
        brightness = jnp.sqrt(mean_square(colours) + 1e-4)
        levels = [2 * (part / brightness - 0.8) for part in colours]
        levels += [jnp.log(brightness / 0.15), jnp.log(contrast / 0.01) / 2]
        hidden = self._read(textures + outcomes(), contrast, levels)
        setting = [~seen.present[:, BANDS_20M], 2 * seen.blurs[:, _MIDDLE] - 1]
        hidden += nn.Dense(self.width)(jnp.concatenate(setting, axis=1))[:, None, None]

        for _ in range(self.stages):
            hidden = self._convolve(hidden)
            summary = block_mean(nn.relu(hidden), sharpening.POOL)
            for index, group in enumerate(groups):
                count = group.edges.shape[1]
                penalty, prior = self._write(summary, (_FINE,), (_FINE, count))
                penalty = _PENALTY * jnp.exp(5 * jnp.tanh(penalty / 5))
                gains[index] = sharpening.fit_gains(moments[index], 0.3 * prior, penalty)
            hidden += self._read(outcomes(), contrast, [])

        hidden, sharp = self._convolve(hidden), [fine]
        for group, fitted in zip(groups, gains, strict=True):
            count = group.edges.shape[1]
            shapes = (1, count), (_FINE, count), (2, 2, count), (1,)
            factor, more, corrections, trust = self._write(hidden, *shapes)
            own = _contrast([group.edges])  # Snow has strong edges, but not in B11 and B12.
            more *= 0.2 * (own / contrast)[:, None]
            estimate = group.start + group.details(fitted * (1 + 0.2 * factor) + more)
            estimate += 0.1 * _spread(own) * corrections.transpose(0, 3, 1, 4, 2, 5)
            # Where noise outweighs the edges, as on water, less of the misfit is put back.
            misfit = nn.sigmoid(2 + trust) * (group.measured - _down(group.view, estimate))
            sharp.append(estimate + _up(group.view, misfit))
        for index, guide in _GUIDES.items():
            measured = block_mean(_take(means, GROUPS[index].bands)[..., None], 3)[..., 0]
            sharp.append(_follow(quads[:, guide, None], measured, seen.views[index]))

        [doubt] = self._write(jax.lax.stop_gradient(hidden), (1,))
        error = (0.2 * contrast * jnp.exp(doubt / 4)).repeat(2, axis=-2).repeat(2, axis=-1)
        bands = _take(jnp.concatenate(sharp, axis=1), _ORDER).transpose(0, 1, 3, 2, 5, 4)
        return bands.reshape(batch, 12, rows, columns), error

    def _read(self, textures: list[Planes], contrast: Planes, levels: list[Planes]) -> Hidden:
        features = jnp.concatenate([*(part / contrast for part in textures), *levels], axis=1)
        return jnp.moveaxis(Pointwise(self.width)(features), 1, -1)

    def _write(self, hidden: Hidden, *shapes: tuple[int, ...]) -> list[Array]:
        """Planes with each of these leading shapes, which are zero before training."""
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        planes = Pointwise(int(ends[-1]), nn.initializers.zeros)(hidden, axis=-1)
        parts = zip(jnp.split(planes, ends[:-1], axis=1), shapes, strict=True)
        return [part.reshape(len(part), *shape, *part.shape[2:]) for part, shape in parts]

    def _convolve(self, hidden: Hidden) -> Hidden:
        gentle = nn.initializers.variance_scaling(0.5, "fan_in", "normal")
        for _ in range(self.depth):
            hidden += nn.Conv(self.width, (3, 3), kernel_init=gentle)(nn.relu(hidden))
        return hidden


def _contrast(textures: list[Planes]) -> Planes:
    return jnp.sqrt(sharpening.smooth(2 * mean_square(textures)) + 1e-6)


def _follow(guide: Quads, measured: Planes, view: View) -> Quads:
    """A 60 m band as a 10 m one, plus their difference. A large difference is the air's doing."""
    bound = 0.03 + 0.2 * jnp.abs(guide)
    return guide + jnp.clip(_up(view, measured - _down(view, guide)), -bound, bound)


def _down(view: View, quads: Quads) -> Planes:
    batch, bands, _, rows, _, columns = quads.shape
    return view.down(quads.reshape(batch, bands, 2 * rows, 2 * columns))


def _up(view: View, planes: Planes) -> Quads:
    batch, bands, rows, columns = (enlarged := view.up(planes)).shape
    return enlarged.reshape(batch, bands, 2, rows // 2, 2, columns // 2)


def _phases(quads: Quads) -> Planes:
    batch, _, _, rows, _, columns = quads.shape
    return quads.swapaxes(3, 4).reshape(batch, -1, rows, columns)


def _means(quads: Quads) -> Planes:
    first, *others = (quads[:, :, row, :, column] for row in (0, 1) for column in (0, 1))
    return sum(others, first) / 4


def _spread(planes: Planes) -> Quads:
    return planes[:, :, None, :, None]


def _take(planes: Array, bands: Iterable[int]) -> Array:
    """Slices, since XLA is slow to gather."""
    return jnp.concatenate([planes[:, band, None] for band in map(int, bands)], axis=1)

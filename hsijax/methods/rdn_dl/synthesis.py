"""Synthetic abundance maps: dead leaves over a layer of weak local variations, summing to one."""

import dataclasses
import functools
import itertools
import math

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from hsijax.data.leaves import Leaves, clouds, paint
from hsijax.data.optics import log_uniform
from hsijax.methods.rdn_dl.survey import Survey
from hsijax.sensors.blocks import block_copy
from hsijax.sensors.point_spread import PointSpread
from hsijax.solvers import wiener

Abundances = Float[np.ndarray, "size size count"]
Mixtures = Float[np.ndarray, "size size axes"]  # abundances times the corners of their simplex
Layout = Int[np.ndarray, "2*size 2*size"]  # Leaves are drawn at twice the size of their map.

_PALETTE = 16384  # pixels
_CONTRAST = 1.3, 2.2  # A Wiener estimate is paler than the truth.
_DISTRICT = 12  # the side in input pixels over which edges share a direction


def published(rng: np.random.Generator, size: int, count: int, variation: float) -> Abundances:
    """A leaf is one material at a random value. Tens of weak leaves hold some of every material."""
    layout, weak = (Leaves(*sides, 0).cover(rng, 2 * size) for sides in ((16, 240), (60, 500)))
    leaves = layout.max() + 1
    values = np.eye(count, dtype=np.float32)[rng.integers(count, size=leaves)]
    values *= 1 - rng.random((leaves, 1), np.float32)
    faint = variation * rng.random((weak.max() + 1, count), np.float32)
    return _sum_to_one(paint(values, layout) + paint(faint, weak))


@dataclasses.dataclass(frozen=True, eq=False)
class Imitation:
    """Leaves with one scene's mixtures, along the directions of its edges.

    Attributes:
        palette: Pixels of its Wiener estimate, as abundances that may be negative.
        corners: Its endmembers, on the axes that they span.
        bearings: For each district, the mean of exp(4i angle) over its edges. Rectangles of one
            direction give a length of 1, and disorder gives 0.
        bounded: The share of maps that are held inside the simplex.
    """

    palette: Float[np.ndarray, "pixels count"]
    corners: Float[np.ndarray, "count axes"]
    bearings: np.ndarray
    bounded: float

    @classmethod
    def of(cls, found: Survey, sensor: PointSpread) -> "Imitation":
        """Endmembers found blindly among coarse pixels may fall short of the fine ones."""
        count, axes = found.corners.shape
        sharp = np.asarray(wiener.deconvolve(found.windows, found.prior.first(axes), sensor))
        trusted = block_copy(found.trusted[..., None], sensor.scale)[..., 0]
        pixels = np.random.default_rng(0).choice(sharp[trusted], _PALETTE)
        centre = found.corners.mean(axis=0)
        palette = (pixels - centre) @ np.linalg.pinv(found.corners - centre, 1e-5) + 1 / count
        bearings = _bearings(sharp, trusted, _DISTRICT * sensor.scale)
        return cls(palette, found.corners, bearings, 0.5 if found.blind else 1)

    def draw(self, rng: np.random.Generator, number: int, size: int, variation: float) -> Mixtures:
        """A map with the layout of that number, and new mixtures."""
        bounded = rng.random() < self.bounded

        def mixtures(layout: Layout, contrast: float) -> Float[np.ndarray, "leaves count"]:
            chosen = self.palette[rng.integers(len(self.palette), size=layout.max() + 1)]
            return contrast * (chosen - self._mean)

        def held(amounts: np.ndarray) -> np.ndarray:
            return _sum_to_one(np.maximum(amounts, 0)) if bounded else amounts

        layouts = (
            _layout(number, size, self.bearings[number % len(self.bearings)]),
            _weak_layout(number % 32, size),
        )
        main, weak = (np.rot90(layout, int(rng.integers(4))) for layout in layouts)
        leaves = held(self._mean + mixtures(main, rng.uniform(*_CONTRAST)))
        faint = mixtures(weak, variation * rng.uniform(0, 2))
        return held(paint(leaves, main) + paint(faint, weak)) @ self.corners

    @functools.cached_property
    def _mean(self) -> Float[np.ndarray, " count"]:
        return self.palette.mean(axis=0)


def any_colours(
    rng: np.random.Generator, number: int, whole: int, size: int, axes: int
) -> tuple[Mixtures, Float[np.ndarray, " axes"]]:
    """A map on the principal axes of a scene that is made up, and that scene's spread along each.

    It is cut from the layout of that number, whose side is `whole`. A third of the maps are bent,
    as shores and woods are. Texture is stronger on some leaves than on others.
    """
    palette = _any_palette(rng, axes)
    places = np.mgrid[: 2 * size, : 2 * size] * rng.choice([1, 1, 0.75, 0.55])
    if rng.random() < 1 / 3:
        bends = clouds(rng, size, 2, rng.uniform(1.6, 2.2)) * rng.uniform(2, 8)
        places += np.moveaxis(block_copy(bends, 2), -1, 0)

    def cut(layout: Layout) -> Layout:
        start = rng.integers(2 * (whole - size) + 1, size=(2, 1, 1))
        rows, columns = np.clip((places + start).astype(int), 0, 2 * whole - 1)
        return np.rot90(layout, int(rng.integers(4)))[rows, columns]

    def painted(layout: Layout) -> Mixtures:
        return paint(palette[rng.integers(len(palette), size=layout.max() + 1)], layout)

    order = np.random.default_rng([2, number])
    bearing = order.uniform(0, 0.6) * np.exp(2j * np.pi * order.random())
    main, spreads = cut(_layout(number, whole, bearing)), palette.std(axis=0)
    weak = painted(cut(_weak_layout(number % 32, whole))) * log_uniform(rng, 0.03, 0.35)
    texture = clouds(rng, size, axes, rng.uniform(0.7, 1.5)) * spreads * log_uniform(rng, 0.02, 0.3)
    roughness = paint(rng.lognormal(-0.2, rng.uniform(0, 0.8), (main.max() + 1, 1)), main)
    return (painted(main) + roughness * (weak + texture)).astype(np.float32), spreads


def _any_palette(rng: np.random.Generator, axes: int) -> Float[np.ndarray, "colours axes"]:
    """Mixtures of a few materials, some common and some rare, under uneven light."""
    count = int(rng.integers(3, 9))
    widths = np.cumprod([1, *rng.uniform(0.25, 0.95, axes - 1)])
    if rng.random() < 0.1:  # a cube of few bands
        widths[rng.integers(1, axes) :] = 0
    corners = widths * rng.standard_normal((count, axes)) * rng.lognormal(0, 0.3, (count, 1))
    corners[:, 0] += rng.uniform(1, 3)
    odds = rng.dirichlet(np.full(count, log_uniform(rng, 0.3, 3))) * log_uniform(rng, 0.2, 3) + 0.01
    palette = rng.dirichlet(odds, 256) @ corners * rng.lognormal(0, rng.uniform(0, 0.2), (256, 1))
    palette -= palette.mean(axis=0)
    turned = palette @ np.linalg.svd(palette, full_matrices=False)[2].T * rng.choice([-1, 1], axes)
    return (turned / turned[:, 0].std()).astype(np.float32)


def _sum_to_one(amounts: Float[np.ndarray, "*n count"]) -> Float[np.ndarray, "*n count"]:
    return amounts / np.einsum("...c->...", amounts)[..., None]  # faster than sum on a short axis


@functools.lru_cache(1024)  # Drawing leaves is slow, and filling them is not.
def _layout(number: int, size: int, bearing: complex) -> Layout:
    rng = np.random.default_rng([0, number])
    spread = math.sqrt(-2 * math.log(np.clip(2 * abs(bearing), 0.01, 1))) / 4
    leaves = Leaves(rng.uniform(3, 7), 96, rng.uniform(0.7, 1.6), 0.02 + spread * rng.random())
    return leaves.cover(rng, 2 * size, float(np.angle(bearing)) / 4)


@functools.lru_cache(32)
def _weak_layout(number: int, size: int) -> Layout:
    return Leaves(3, 20).cover(np.random.default_rng([1, number]), 2 * size)


def _bearings(
    images: Float[np.ndarray, "windows rows columns channels"], trusted: np.ndarray, side: int
) -> np.ndarray:
    """Of districts drawn in proportion to the strength of their edges."""
    down, across = (
        ndimage.gaussian_filter(images, 1, order, axes=(1, 2)) for order in ((1, 0), (0, 1))
    )
    edges = np.sum((across + 1j * down) ** 2, axis=-1) * trusted  # at twice their angle
    corners = itertools.product(*(range(0, n - side // 2, side // 2) for n in edges.shape[1:]))
    districts = [edges[:, top : top + side, left : left + side] for top, left in corners]
    strengths = np.concatenate([np.abs(d).sum((1, 2), float) for d in districts]) + 1e-20
    sums = np.concatenate([np.sum(d**2 / (np.abs(d) + 1e-20), (1, 2)) for d in districts])
    return np.random.default_rng(0).choice(sums / strengths, 64, p=strengths / strengths.sum())

"""The repair of one window: regression, a classical fill, then the network."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from hsijax.cube import Scene
from hsijax.data.masks import Mask
from hsijax.inference.tiler import MAIN
from hsijax.methods.ipnet import damage
from hsijax.methods.ipnet.damage import Values
from hsijax.methods.ipnet.networks import Encode
from hsijax.methods.ipnet.survey import RANK, Survey
from hsijax.models.inpainter import Images
from hsijax.solvers import diffusion, patches

TILE, HALO = 192, 32

_REACH = 24  # Farther than this from a good pixel, the overview stands in for the fill.
_OVERVIEW_SIDE = 128  # cells, at most


class Draft(NamedTuple):
    """A window in which everything but the network's work is done."""

    values: Values
    channels: Float[np.ndarray, "rows columns channels"]  # as the network takes them
    holes: Mask
    filled: Bool[np.ndarray, "rows columns bands"]


def guide(scene: Scene, survey: Survey) -> Scene:
    """What a window cannot tell by itself: the overview of wide holes, and then the border."""
    wide = ndimage.minimum_filter(survey.holes | survey.border, _REACH)[survey.holes].any()
    cell = max(8, -(-max(scene.shape[:2]) // _OVERVIEW_SIDE))
    overview = _overview(scene, survey, cell) if wide else None

    def window(rows: slice, columns: slice) -> Values:
        border = survey.border[rows, columns]
        layers = np.zeros((*border.shape, RANK + 1), np.float32)
        layers[..., RANK] = border
        if overview is not None:
            places = (np.mgrid[rows, columns] + 0.5) / cell - 0.5
            for index, plane in enumerate(np.moveaxis(overview, -1, 0)):
                layers[..., index] = ndimage.map_coordinates(plane, places, order=1, mode="nearest")
        return layers

    return Scene((*scene.shape[:2], RANK + 1), scene.name, window)


def draft(survey: Survey, encode: Encode, window: Values, layers: Values) -> Draft:
    """Regresses missing bands on a pixel's others, and fills what is left from around it."""
    subspace, border = survey.subspace, layers[..., RANK] > 0
    filled = np.isnan(window)
    empty = filled.all(axis=-1)
    values, vague = survey.complete(window)
    values[empty] = subspace.mean + layers[empty, :RANK] @ subspace.basis

    def from_around(lost: Mask) -> Values:
        near = lost & (ndimage.distance_transform_edt(lost) <= _REACH) & ~lost.all()
        return patches.fill(values, near, subspace.encode(values))

    if (partial := vague & ~empty).any():  # Their few good bands refine a fill.
        values[partial] = survey.gaussian.complete(window[partial], from_around(vague)[partial])[0]
    if (empty & ~border).any():
        values[empty] = np.fmin(np.fmax(from_around(empty)[empty], survey.low), survey.high)
    channels = encode(values)
    values[border], filled[border] = np.nan, False
    return Draft(values, channels, empty & ~border, filled)


class Finish(struct.PyTreeNode):
    """Adds the network's change to the holes of a draft. Without a network, the draft stands.

    Attributes:
        basis: From the network's channels to bands, times the trust in it.
        low: Each band's least good value. Holes stay between it and `high`.
        halo: What is cut from each side of the window.
        group: The channels that the network takes at a time, if it cannot take them all.
    """

    network: nn.Module | None = struct.field(pytree_node=False)
    flips: bool = struct.field(pytree_node=False)
    params: Any
    basis: Float[Array | np.ndarray, "channels bands"]
    low: Float[Array | np.ndarray, " bands"]
    high: Float[Array | np.ndarray, " bands"]
    halo: int = struct.field(pytree_node=False, default=HALO)
    group: int | None = struct.field(pytree_node=False, default=None)

    def __call__(self, draft: Draft) -> dict[str, Any]:
        def corrected() -> Array:
            change = self.change_in_groups if self.group else self.change
            step = change(draft.channels[None], draft.holes[None])[0]
            moved = draft.values + jnp.matmul(step, self.basis, precision="highest")
            bounded = jnp.fmin(jnp.fmax(moved, self.low), self.high)
            return jnp.where(draft.holes[..., None], bounded, draft.values)

        values = jnp.asarray(draft.values)
        if self.network:
            values = jax.lax.cond(draft.holes.any(), corrected, lambda: values)
        inside = (slice(self.halo, -self.halo or None),) * 2
        return {MAIN: values[inside], "filled": draft.filled[inside].astype(jnp.float32)}

    def change(self, start: Any, holes: Any) -> Images:
        """What the network adds to its start; with `flips`, the mean over four mirror images."""
        assert self.network is not None
        flips = [(), (1,), (2,), (1, 2)] if self.flips else [()]

        def mirrored(images: Array) -> Array:
            return jnp.concatenate([jnp.flip(images, axes) for axes in flips])

        result: Any = self.network.apply({"params": self.params}, mirrored(start), mirrored(holes))
        outputs = jnp.split(result, len(flips))
        return sum(map(jnp.flip, outputs, flips)) / len(flips) - start

    def change_in_groups(self, start: Any, holes: Any) -> Images:
        """The `change` of evenly spaced runs of adjacent channels, averaged where they overlap."""
        assert self.group is not None
        channels = start.shape[-1]
        firsts = np.linspace(0, channels - self.group, -(-channels // self.group)).round()
        members = firsts.astype(int)[:, None] + np.arange(self.group)
        changes = jax.vmap(self.change, (-2, None), -2)(start[..., members], holes)
        return jnp.zeros_like(start).at[..., members].add(changes) / np.bincount(members.ravel())


def _overview(scene: Scene, survey: Survey, cell: int) -> Float[np.ndarray, "rows columns rank"]:
    """The scene's coefficients, averaged over cells and filled at that scale."""
    shape = [-(-extent // cell) for extent in scene.shape[:2]]
    sums, counts = np.zeros((*shape, RANK)), np.zeros((*shape, 1))
    for block in damage.blocks(scene):
        values, _ = survey.complete(scene.window(*block))
        good = ~np.isnan(values[..., 0])
        cells = tuple(np.mgrid[block][:, good] // cell)
        np.add.at(sums, cells, survey.subspace.encode(values)[good])
        np.add.at(counts, cells, 1)
    means = sums / np.maximum(counts, 1)
    return diffusion.along_edges(means, counts[..., 0] == 0)

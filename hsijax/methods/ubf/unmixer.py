"""The network that finds abundances from three bands, and its use on whole images."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsijax.cube import Header, Scene
from hsijax.data import folders
from hsijax.inference import streaming
from hsijax.inference.tiler import MAIN, Plan
from hsijax.inference.weights import Weights
from hsijax.methods.ubf import sources
from hsijax.methods.ubf.sources import ColourTransfer, Pool, Source
from hsijax.models.rsa import RsaNetwork

Start = dict[str, Float[np.ndarray, "4 _outputs"]]  # matrices, each over its offset

DARK = 0.02  # of the brightest value; it keeps logarithms finite
_SOFTNESS = 0.02  # of the floor under a linear abundance
_TILE = 256


class Encoder(nn.Module):
    """Three bands to abundances, which a softmax keeps on the simplex.

    With `linear_start`, the network sees the bands' whitened logarithms, and its logits correct
    a linear estimate of the abundances. Otherwise it is the published one, and `start` is unused.
    """

    endmembers: int
    widths: tuple[int, ...]
    modules: int
    linear_start: bool

    @nn.compact
    def __call__(
        self, rgb: Float[Array, "batch rows columns 3"], start: Start
    ) -> Float[Array, "batch rows columns endmembers"]:
        network = RsaNetwork(self.widths, self.modules, self.endmembers)
        if not self.linear_start:
            return nn.softmax(network(rgb))
        logarithms = _affine(jnp.log(jnp.maximum(rgb, 0) + DARK), start["whitening"])
        linear = jax.nn.squareplus(_affine(rgb, start["abundances"]), _SOFTNESS**2)
        return nn.softmax(network(logarithms) + jnp.log(linear))


@dataclasses.dataclass(frozen=True, eq=False)
class Unmixer:
    """A trained unmixing network.

    Its arrays are `params`, `start` if it had one, `rgb_bands`, the `scale` that cubes are divided
    by, and the `endmembers` and each band's `noise` in the cubes' own units.
    """

    encoder: Encoder
    arrays: dict[str, Any]

    @classmethod
    def of(cls, weights: Weights) -> Self:
        own = {k[8:]: v for k, v in weights.model.items() if k.startswith("encoder.")}
        return cls(Encoder(weights.model["endmembers"], **own), weights.arrays["unmixing"])

    def three_bands(self, cube: np.ndarray) -> Float[np.ndarray, "*pixels 3"]:
        return cube[..., self.arrays["rgb_bands"]]

    def pool(
        self,
        cubes: Sequence[Source],
        photographs: Sequence[Source],
        transfer: ColourTransfer | None,
    ) -> Pool:
        """The abundances of all images. Those beyond the memory budget are unmixed crop by crop."""
        pooled, room = [], folders.MEMORY_BUDGET
        groups: list[tuple[Sequence[Source], Any]] = [(cubes, self.three_bands)]
        if transfer:
            groups.append((photographs, transfer.apply))
        for group, convert in groups:
            for scene, class_name in group:
                rgb = sources.mapped(scene, convert, 3)
                if (size := 4 * math.prod(rgb.shape[:2]) * self.encoder.endmembers) <= room:
                    room -= size
                    unmixed = self._tiled(rgb)
                else:
                    unmixed = sources.mapped(rgb, self.abundances, self.encoder.endmembers)
                pooled.append(Source(unmixed, class_name))
        return Pool(pooled)

    def abundances(self, rgb: Float[np.ndarray, "rows columns 3"]) -> np.ndarray:
        """Of three bands in the cubes' units. No data stays NaN."""
        scene = Scene(rgb.shape, "", lambda rows, columns: rgb[rows, columns])
        return self._tiled(scene).load().data

    def reconstruct(self, cube: Float[np.ndarray, "rows columns bands"]) -> np.ndarray:
        """The cube from its three bands."""
        return self.abundances(self.three_bands(cube)) @ self.arrays["endmembers"]

    def plan(self, rgb: Header) -> Plan:
        """From three bands in the cubes' units to abundances."""
        encoder, arrays = self.encoder, self.arrays
        start = arrays.get("start", {})
        compute = jax.tree_util.Partial(_compute(encoder), arrays["params"], start)
        outputs = {MAIN: Header((*rgb.shape[:2], encoder.endmembers))}
        return Plan(outputs, compute, lambda rgb: rgb / arrays["scale"], _TILE, _halo(encoder))

    def _tiled(self, rgb: Scene) -> Scene:
        return streaming.to_memory(self.plan(rgb), rgb)[MAIN].as_scene(rgb.name)


def _affine(values: Float[Array, "... 3"], matrix: Float[np.ndarray, "4 outputs"]) -> Array:
    return values @ matrix[:3] + matrix[3]


def _halo(encoder: Encoder) -> int:
    """The reach of the convolutions."""
    return len(encoder.widths) * (2 * encoder.modules + 1) + 1


@functools.cache  # The tiler compiles again for every new function.
def _compute(encoder: Encoder) -> Any:
    def compute(params: Any, start: Start, rgb: Array) -> dict[str, Array]:
        known = jnp.isfinite(rgb).all(axis=-1, keepdims=True)
        filled = jnp.where(known, rgb, jnp.mean(rgb, axis=(0, 1), where=known))
        abundances: Any = encoder.apply({"params": params}, filled[None], start)
        halo = _halo(encoder)
        return {MAIN: jnp.where(known, abundances[0], jnp.nan)[halo:-halo, halo:-halo]}

    return compute

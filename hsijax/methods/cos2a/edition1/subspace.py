"""Edition 1's model: unfolded sharpening, a lift into a spectral subspace, then a convex stage."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from hsijax.cube import Curves
from hsijax.inference.blocks import Factored
from hsijax.inference.weights import Weights
from hsijax.methods.cos2a import subspace as current
from hsijax.methods.cos2a.edition1.sharpener import Bands, Sharpener
from hsijax.models.spectral_lift import SpectralLift, Subspace
from hsijax.sensors import aviris
from hsijax.sensors.blocks import block_copy
from hsijax.sensors.spectral import response, smooth_covariance
from hsijax.solvers.consistency import consistency_gain

TILE, HALO = 384, 24


class Network(current.Sizes):
    """Its sharpener knows no optics, and its lift takes all twelve bands."""

    def setup(self) -> None:
        self.sharpener = Sharpener(
            self.sharpener_width, self.sharpener_stages, self.sharpener_depth
        )
        self.lift = SpectralLift(self.lift_width, self.lift_depth)

    def __call__(
        self,
        sentinel: Bands,
        subspace: Subspace,
        keep: slice,
        as_2a: Float[np.ndarray, "12 12"] | None = None,
    ) -> tuple[Bands, Float[Array, "batch r c rank"], Float[Array, "batch r c 1"]]:
        """The sharp bands and, where `keep` says, the coefficients and the expected RMSE."""
        sharp, spatial = self.sharpener(sentinel)
        kept = sharp[:, keep, keep]
        pixels = (kept if as_2a is None else kept @ as_2a).reshape(len(kept), -1, 12)
        lifted = self.lift(pixels.mT, subspace)
        coefficients, spectral = (part.mT.reshape(*kept.shape[:3], -1) for part in lifted)
        return sharp, coefficients, jnp.hypot(block_copy(spatial, 2)[:, keep, keep], spectral)


@struct.dataclass
class Converter:
    """From a window of Sentinel-2 to its spectra, and how far to trust them."""

    network: Network = struct.field(pytree_node=False)
    arrays: dict[str, Any]
    as_2a: Float[np.ndarray, "12 12"]  # what 2A would have seen, which is what the network knows
    basis: Float[np.ndarray, "rank+12 172"]  # for the network's coefficients, then the sharp bands
    error_scale: float

    @classmethod
    def build(cls, config: ConfigDict, weights: Weights, curves: Curves) -> Self:
        subspace = Subspace(**weights.arrays["subspace"])
        own = response(curves, aviris.WAVELENGTHS)
        gain = convex_gain(own) * config.predict.convex
        return cls(
            Network(**weights.model),
            weights.arrays,
            current.as_2a(subspace, own).astype(np.float32),
            current.with_convex_stage(subspace, own, gain),
            config.predict.error_scale,
        )

    def __call__(
        self, inputs: tuple[Float[Array, "rows columns 12"], Bool[Array, "rows columns"]]
    ) -> dict[str, Array | Factored]:
        sentinel, known = inputs
        core = slice(HALO, -HALO)
        variables, subspace = {"params": self.arrays["params"]}, Subspace(**self.arrays["subspace"])
        outputs: Any = self.network.apply(variables, sentinel[None], subspace, core, self.as_2a)
        sharp, coefficients, error = (output[0] for output in outputs)
        sharp = sharp[core, core]
        strange = current.distance(sharp, self.arrays["prototypes"]) > self.arrays["strange"]
        error *= self.error_scale
        planes = jnp.moveaxis(jnp.concatenate([coefficients, sharp], axis=-1), -1, 0)
        known, doubts = known[core, core], jnp.stack([error[..., 0], strange])
        return current.results(known, jnp.where(known, planes, jnp.nan), doubts, self.basis)


def convex_gain(own: Float[np.ndarray, "12 172"]) -> Float[np.ndarray, "12 172"]:
    """The convex stage for a sensor with this response.

    The network's error is taken to be smooth. Real bands also disagree with any smooth spectrum,
    mostly where water vapour absorbs, so bumps at 820 and 940 nm may take that up without bending
    the rest. Each band's own error is relative to the network's; B01 lies outside the cube.
    """
    offsets = aviris.WAVELENGTHS - np.array([[820], [942]])
    vapour = np.array([[0.3], [1.0]]) * np.exp(-0.5 * (offsets / 19) ** 2)
    covariance = smooth_covariance(aviris.WAVELENGTHS, 0.15) + vapour.T @ vapour
    errors = np.array([100, 0.03, 0.03, 0.03, 0.03, 0.1, 0.1, 0.1, 0.1, 0.2, 0.03, 0.03])
    return consistency_gain(own, covariance, errors)

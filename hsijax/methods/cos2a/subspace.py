"""The default model: unfolded sharpening, a lift into a spectral subspace, then a convex stage."""

from collections.abc import Callable
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from hsijax.cube import Curves
from hsijax.inference.blocks import Factored, PerPixel
from hsijax.inference.tiler import MAIN
from hsijax.inference.weights import Weights
from hsijax.models.sharpener import Observation, Sharpener
from hsijax.models.spectral_lift import SpectralLift, Subspace, brightness, completion
from hsijax.sensors import aviris, sentinel2
from hsijax.sensors.blocks import Image
from hsijax.sensors.spectral import response, smooth_covariance
from hsijax.solvers.consistency import consistency_gain
from hsijax.solvers.sharpening import Planes

TILE, HALO = 384, 24

# Each band's error in the convex stage, relative to the network's. B01 and B09 mostly measure the
# air, and B08 lies up to 8% below what B07 and B8A imply.
_BAND_ERRORS = np.array([100, 0.1, 0.1, 0.1, 0.1, 0.15, 0.15, 0.25, 0.15, 100, 0.1, 0.1])

# Calibrated on the validation scenes, at the default `error_scale`. The expected error has three
# parts: the sharpener's own estimate, the lift's, and a share of brightness for what no simulation
# shows. The lift underrates each missing band.
_ERROR_WEIGHTS, _PER_MISSING_BAND = np.array([0.9, 0.3, 0.03]), np.array([0, 0.04, 0])


class Sizes(nn.Module):
    """The fields are the config's `model` section."""

    kind: str
    rank: int
    sharpener_width: int
    sharpener_stages: int
    sharpener_depth: int
    lift_width: int
    lift_depth: int


class Network(Sizes):
    """The sharpener, then the lift."""

    def setup(self) -> None:
        self.sharpener = Sharpener(
            self.sharpener_width, self.sharpener_stages, self.sharpener_depth
        )
        self.lift = SpectralLift(self.lift_width, self.lift_depth)

    def __call__(
        self,
        seen: Observation,
        subspace: Subspace,
        pick: Callable[[Planes], Float[Array, "sets bands pixels"]],
        given: Bool[Array | np.ndarray, "sets 12"],
        mixing: Float[Array | np.ndarray, "sets 12 12"],
    ) -> tuple[Planes, Float[Array, "sets rank pixels"], Float[Array, "sets 2 pixels"]]:
        """The sharp bands and, for the pixels picked, the coefficients and each half's likely RMSE.

        Each set of pixels is lifted from its `given` bands, which `mixing` makes into 2A's twelve.
        """
        sharp, spatial = self.sharpener(seen)
        coefficients, spectral = self.lift(mixing.mT @ pick(sharp), subspace, ~given)
        return sharp, coefficients, jnp.concatenate([pick(spatial), spectral], axis=1)


@struct.dataclass
class Converter:
    """From a window of Sentinel-2 to its spectra, and how far to trust them."""

    network: Network = struct.field(pytree_node=False)
    arrays: dict[str, Any]
    mixing: Float[np.ndarray, "12 12"]  # to all that 2A would have seen, as the network knows it
    basis: Float[np.ndarray, "rank+12 172"]  # for the network's coefficients, then the sharp bands
    error_weights: Float[np.ndarray, " 3"]

    @classmethod
    def build(
        cls, config: ConfigDict, weights: Weights, curves: Curves, present: Bool[np.ndarray, " 12"]
    ) -> Self:
        subspace = Subspace(**weights.arrays["subspace"])
        own = response(curves, aviris.WAVELENGTHS)
        gain = np.zeros_like(own)
        if config.predict.convex:
            covariance = smooth_covariance(aviris.WAVELENGTHS, 0.4)
            gain[present] = consistency_gain(own[present], covariance, _BAND_ERRORS[present])
        mixing = completion(np.asarray(weights.arrays["gram"]), present) @ as_2a(subspace, own)
        error_weights = _ERROR_WEIGHTS + _PER_MISSING_BAND * np.sum(~present)
        return cls(
            Network(**weights.model),
            weights.arrays,
            mixing.astype(np.float32),
            with_convex_stage(subspace, own, gain),
            (config.predict.error_scale * error_weights).astype(np.float32),
        )

    def __call__(self, inputs: tuple[Observation, Bool[Array, "rows columns"]]) -> PerPixel:
        """The observation's bands come first, as files hold them and the network takes them."""
        seen, known = jax.tree.map(lambda part: part[None], inputs[0]), inputs[1]
        seen = seen._replace(bands=jnp.moveaxis(seen.bands, 1, -1))
        network = self.network.bind({"params": self.arrays["params"]})
        subspace = Subspace(**self.arrays["subspace"])

        def finish(sharp: Array, spatial: Array, known: Array) -> dict[str, Array | Factored]:
            sharp = jnp.where(known, sharp, jnp.nan).reshape(12, -1)
            bands = self.mixing.T @ sharp
            [coefficients], [spectral] = network.lift(bands[None], subspace, ~seen.present)
            parts = jnp.vstack([spatial.ravel(), spectral, brightness(bands.T).T])
            error = jnp.linalg.norm(parts * self.error_weights[:, None], axis=0)
            strange = distance(bands.T, self.arrays["prototypes"]) > self.arrays["strange"]
            planes = jnp.vstack([coefficients, sharp]), jnp.stack([error, strange])
            factors, doubts = (part.reshape(-1, *known.shape) for part in planes)
            return results(known, factors, doubts, self.basis)

        return PerPixel(finish, (*network.sharpener(seen), known), HALO)


def results(
    known: Bool[Array, "rows columns"],
    coefficients: Float[Array, "rank rows columns"],
    doubts: Float[Array, "2 rows columns"],
    basis: Float[np.ndarray, "rank 172"],
) -> dict[str, Array | Factored]:
    """The cube and its uncertainty. The coefficients are already NaN where nothing is known."""
    return {
        MAIN: Factored(jnp.moveaxis(coefficients, 0, -1), basis, floor=0.0),
        "uncertainty": jnp.moveaxis(jnp.where(known, doubts, jnp.nan), 0, -1),
    }


def as_2a(subspace: Subspace, own: Float[np.ndarray, "12 172"]) -> Float[np.ndarray, "12 12"]:
    """From the bands of a platform with this response to what 2A would have seen."""
    difference = response(sentinel2.curves("2A"), aviris.WAVELENGTHS) - own
    return np.eye(12) + np.asarray(subspace.ridge) @ subspace.basis @ difference.T


def with_convex_stage(
    subspace: Subspace, own: Float[np.ndarray, "12 172"], gain: Float[np.ndarray, "12 172"]
) -> Float[np.ndarray, "rank+12 172"]:
    """The convex stage is linear, so it folds into the product that leaves the subspace."""
    return np.vstack([subspace.basis - subspace.basis @ own.T @ gain, gain]).astype(np.float32)


def variety(
    weights: Weights, basis: Float[np.ndarray, "rank+12 172"]
) -> Float[np.ndarray, "count 172"]:
    """For `Plan.variety`: what the ridge makes of the bands' spread, then the lift's own."""
    subspace = Subspace(**weights.arrays["subspace"])
    bands = np.vstack([subspace.centre, np.linalg.inv(subspace.whitening)])
    linear = bands @ np.hstack([subspace.ridge, np.eye(12)]) @ basis
    return np.vstack([linear, np.asarray(subspace.spread)[:, None] / 2 * basis[:-12]])


def appearance(sharp: Image) -> Image:
    """Coordinates in which pixels that look alike are near: mostly colour, and some brightness."""
    numpy = sharp.__array_namespace__()
    level = brightness(sharp) + 0.02
    return numpy.concatenate([sharp / level, numpy.log(level)], axis=-1)


def distance(sharp: Image, prototypes: Image) -> Image:
    """The squared distance in `appearance` from each pixel to the nearest prototype."""
    points = appearance(sharp)
    nearest = ((prototypes**2).sum(axis=-1) - 2 * points @ prototypes.T).min(axis=-1)
    return nearest + (points**2).sum(axis=-1)

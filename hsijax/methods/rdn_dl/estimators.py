"""From a scene's coarse coordinates to its fine ones: linear, corrected, or as published."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from hsijax.inference.weights import Weights
from hsijax.methods.rdn_dl.survey import Survey
from hsijax.models.residual_dense import AbundanceNetwork, Corrector, GeneralCorrector, Trunk
from hsijax.sensors.point_spread import PointSpread
from hsijax.solvers import wiener
from hsijax.solvers.minimum_volume import constrained_abundances

Coarse = Float[Array | np.ndarray, "rows columns rank"]
Fine = Float[Array, "fine_rows fine_columns rank"]

GENERAL_AXES = 4  # the strongest, which the general network corrects

_MOST_CONTEXT = 32  # input pixels; the published network could see 133, at ten times the cost


class Wiener(struct.PyTreeNode):
    """The linear estimate. The others improve on it along the axes that the corners span."""

    sensor: PointSpread = struct.field(pytree_node=False)
    prior: wiener.Prior
    corners: Float[np.ndarray, "count count-1"]

    def __call__(self, coarse: Coarse) -> Fine:
        return wiener.deconvolve(coarse, self.prior, self.sensor)

    @property
    def reach(self) -> int:
        """The context that it needs, in input pixels."""
        return wiener.reach(self.sensor)


class Corrected(Wiener):
    """The Wiener estimate x, plus what a network finds it lacks, less what the sensor would see:

    x + (I - W D) network(x), where the network is averaged over quarter turns of the image.
    Steps towards the simplex follow, filtered in the same way.

    Attributes:
        units: Of each axis that the network corrects.
        hull: The corners of that simplex.
    """

    network: Corrector | GeneralCorrector = struct.field(pytree_node=False)
    params: Any
    units: Float[np.ndarray, " axes"]
    steps: int = struct.field(pytree_node=False)
    hull: Float[np.ndarray, "count count-1"]

    def __call__(self, coarse: Coarse) -> Fine:
        def half_turns(image: Array) -> Array:
            both = self.units * self.detail(jnp.stack([image, image[::-1, ::-1]]) / self.units)
            return both[0] + both[1, ::-1, ::-1]

        def unseen(detail: Array) -> Array:
            return wiener.unseen(detail, self.prior.first(detail.shape[-1]), self.sensor)

        def towards_simplex(_: int, image: Array) -> Array:
            inside = constrained_abundances(image, self.hull, steps=20) @ self.hull
            return image + unseen(inside - image)

        estimate, axes, spanned = super().__call__(coarse), len(self.units), self.corners.shape[1]
        first = estimate[..., :axes]
        detail = (half_turns(first) + jnp.rot90(half_turns(jnp.rot90(first)), -1)) / 4
        estimate = estimate.at[..., :axes].add(unseen(detail))
        if not self.steps:
            return estimate
        sharp = jax.lax.fori_loop(0, self.steps, towards_simplex, estimate[..., :spanned])
        return estimate.at[..., :spanned].set(sharp)

    def detail(self, images: Array) -> Array:
        return jnp.asarray(self.network.apply({"params": self.params}, images))

    @property
    def reach(self) -> int:
        return super().reach + self.network.trunk.reach


class General(Corrected):
    """With a network that was fitted to no scene, and is told the blur and the noise."""

    setting: Float[np.ndarray, " facts"]

    def detail(self, images: Array) -> Array:
        axes = images.shape[-1]
        padded = jnp.pad(images, [(0, 0)] * 3 + [(0, GENERAL_AXES - axes)])
        noise = jnp.pad(self.prior.noise[:axes] / self.units, (0, GENERAL_AXES - axes))
        facts = noise[None], self.setting[None], self.sensor.scale
        return jnp.asarray(self.network.apply({"params": self.params}, padded, *facts))[..., :axes]


class Published(Wiener):
    """Unmixes, sharpens the abundances and mixes again. What they leave out is deconvolved."""

    network: AbundanceNetwork = struct.field(pytree_node=False)
    params: Any

    def __call__(self, coarse: Coarse) -> Fine:
        spanned = self.corners.shape[1]
        abundances = constrained_abundances(coarse[..., :spanned], self.corners)
        sharp = self.network.apply({"params": self.params}, abundances[None])[0]
        rest = super().__call__(
            jnp.asarray(coarse).at[..., :spanned].add(-abundances @ self.corners)
        )
        return rest.at[..., :spanned].add(sharp @ self.corners)

    @property
    def reach(self) -> int:
        return max(super().reach, min(self.network.trunk.reach + 3, _MOST_CONTEXT))


def network(model: Mapping[str, Any], scale: int) -> Corrector | AbundanceNetwork:
    return (Corrector if model["kind"] == "corrector" else AbundanceNetwork)(_trunk(model), scale)


def general_network(model: Mapping[str, Any]) -> GeneralCorrector:
    return GeneralCorrector(_trunk(model))


def from_weights(weights: Weights, found: Survey) -> Wiener:
    model, params = weights.model, weights.arrays["params"]
    linear = found.sensor, found.prior, found.corners
    steps = 3 if found.blind else 20  # Fine pixels stray outside a simplex of coarse ones.
    if model["kind"] == "general":
        scales, told = units(found.spreads[:GENERAL_AXES]), setting(found.prior, found.sensor)
        hull = found.corners
        if found.blind:  # A found simplex is loose, and it harms a scene that is no mixture.
            steps, hull = 10 * found.is_mixture, 0.9 * hull + 0.1 * hull.mean(axis=0)
        return General(*linear, general_network(model), params, scales, steps, hull, told)
    net = network(model, found.sensor.scale)
    if isinstance(net, Corrector):
        scales = units(found.spreads[: len(found.corners) - 1])
        return Corrected(*linear, net, params, scales, steps, found.corners)
    return Published(*linear, net, params)


def setting(prior: wiener.Prior, sensor: PointSpread) -> Float[np.ndarray, " facts"]:
    """The blur, and about how much the filter restores of three frequencies on each axis."""
    prior, blur = prior.first(GENERAL_AXES), sensor.sigma / sensor.scale
    frequencies = np.array([[0.2], [0.35], [0.5]])
    power = (prior.knee**2 + frequencies**2) ** -prior.slope * sensor.scale**-2
    power *= np.exp(-((2 * np.pi * blur * frequencies) ** 2))
    restored = np.pad(power / (power + prior.ratio), ((0, 0), (0, GENERAL_AXES - len(prior.knee))))
    return np.array([2 * np.log(2 * blur), *(2 * restored.ravel() - 1)], np.float32)


def units(spreads: Float[np.ndarray, " axes"]) -> Float[np.ndarray, " axes"]:
    """For a network's inputs: halfway to whitening, so that it heeds the weak axes too."""
    return np.sqrt(np.maximum(spreads, 1e-3))


def _trunk(model: Mapping[str, Any]) -> Trunk:
    return Trunk(model["width"], model["growth"], model["blocks"], model["layers"])

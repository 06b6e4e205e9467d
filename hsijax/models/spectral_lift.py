"""From a few bands to a whole spectrum, pixel by pixel, in a subspace."""

from typing import NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hsijax.models.pointwise import Pointwise, mean_square
from hsijax.sensors.blocks import Image

_DARKEST = 1e-5  # added to squared brightness


class Subspace(NamedTuple):
    """What a sample of spectra says before any training.

    Attributes:
        basis: Orthonormal rows that span the spectra.
        ridge: The linear estimate of their coefficients.
        spread: The size of what that estimate misses, at a brightness of 1.
        centre: The mean of the observed bands, at a brightness of 1.
        whitening: Decorrelates those bands.
    """

    basis: Float[Array, "rank bands"]
    ridge: Float[Array, "sensor rank"]
    spread: Float[Array, " rank"]
    centre: Float[Array, " sensor"]
    whitening: Float[Array, "sensor sensor"]

    @classmethod
    def fit(
        cls,
        observed: Float[np.ndarray, "count sensor"],
        spectra: Float[np.ndarray, "count bands"],
        rank: int,
    ) -> Self:
        """Dark and bright pixels weigh alike."""
        level = brightness(observed.astype(np.float64))
        observed, spectra = observed / level, spectra / level
        basis = np.linalg.eigh(spectra.T @ spectra)[1].T[::-1][:rank]
        gram = observed.T @ observed + 1e-4 * len(observed) * np.eye(observed.shape[1])
        ridge = np.linalg.solve(gram, observed.T @ spectra @ basis.T)
        spread = (spectra @ basis.T - observed @ ridge).std(axis=0)
        variances, axes = np.linalg.eigh(np.cov(observed.T))
        parts = basis, ridge, spread, observed.mean(axis=0), axes / np.sqrt(variances + 1e-3)
        return cls(*(jnp.asarray(part, jnp.float32) for part in parts))


class SpectralLift(nn.Module):
    """The ridge estimate, plus a perceptron's correction that scales with brightness."""

    width: int
    depth: int

    @nn.compact
    def __call__(
        self,
        observed: Float[Array, "batch sensor pixels"],
        subspace: Subspace,
        guessed: Bool[Array | np.ndarray, "batch sensor"] | None = None,
    ) -> tuple[Float[Array, "batch rank pixels"], Float[Array, "batch 1 pixels"]]:
        """Coefficients in the subspace, and the likely size of the spectrum's error.

        `guessed` marks the bands that were not measured, for a lift that learns to do without.
        """
        level = jnp.sqrt(mean_square([observed]) + _DARKEST)
        colour = subspace.whitening.T @ (observed / level - subspace.centre[:, None])
        hidden = jnp.concatenate([colour, jnp.log(level / 0.15)], axis=1)
        for layer in range(self.depth):
            hidden = Pointwise(self.width, name=f"Dense_{layer}")(hidden)
            if guessed is not None:
                hidden += nn.Dense(self.width, False, name=f"guessed_{layer}")(guessed)[..., None]
            hidden = nn.relu(hidden)
        zeros, rank = nn.initializers.zeros, len(subspace.spread)
        correction = Pointwise(rank, zeros, name=f"Dense_{self.depth}")(hidden)
        hidden = jax.lax.stop_gradient(hidden)
        if guessed is not None:
            doubt = nn.Dense(self.width, False, name="guessed_doubt")(guessed)[..., None]
            hidden = nn.relu(doubt + Pointwise(self.width, name="doubt")(hidden))
        doubt = Pointwise(1, zeros, name=f"Dense_{self.depth + 1}")(hidden)
        return (
            subspace.ridge.T @ observed + level * correction * (subspace.spread[:, None] / 2),
            jax.lax.stop_gradient(level) * 0.03 * jnp.exp(doubt / 4),
        )


def completion(
    gram: Float[Image, "sensor sensor"], given: Bool[Array | np.ndarray, "*sets sensor"]
) -> Float[Image, "*sets sensor sensor"]:
    """The matrix that keeps the given bands, and regresses the others on them.

    `gram` holds the mean products of all the bands.
    """
    rows = given[..., None] * gram
    system = rows * given[..., None, :] + ~given[..., None] * np.eye(len(gram), dtype=np.float32)
    return rows.__array_namespace__().linalg.solve(system, rows)


def brightness(observed: Image) -> Image:
    """The root mean square over bands, kept off zero."""
    return ((observed**2).mean(axis=-1, keepdims=True) + _DARKEST) ** 0.5

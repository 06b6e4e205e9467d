"""The least change to abundances that gives their mixture an observed colour."""

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_RIDGE = 1e-6  # a squared reflectance: colours that the materials hardly span are not chased


@jax.default_matmul_precision("highest")
def match_colour(
    abundances: Float[Array, "*pixels materials"],
    palette: Float[Array, "materials 3"],
    colour: Float[Array, "*pixels 3"],
    steps: int,
) -> Float[Array, "*pixels materials"]:
    """Moves abundances a, within the simplex, toward a @ palette = colour.

    Each step minimises sum (b - a)^2 / a under that constraint, which gives
    b_i = a_i (1 + (p_i - m)' C^-1 (colour - m)), with m and C the mean and covariance of the
    palette under a. Factors below 1/2 are bent to stay positive, and the next step makes up for it.
    """
    chex.assert_shape(palette, (abundances.shape[-1], 3))
    chex.assert_shape(colour, (*abundances.shape[:-1], 3))
    products = (palette[:, :, None] * palette[:, None]).reshape(-1, 9)
    for _ in range(steps):
        mean = abundances @ palette
        second = (abundances @ products).reshape(*mean.shape, 3)
        covariance = second - mean[..., None] * mean[..., None, :] + _RIDGE * jnp.eye(3)
        multiplier = _solve(covariance, colour - mean)
        change = multiplier @ palette.T - jnp.sum(multiplier * mean, -1, keepdims=True)
        abundances *= jnp.where(change > -0.5, 1 + change, -0.25 / jnp.minimum(change, -0.5))
        abundances /= abundances.sum(-1, keepdims=True)
    return abundances


def _solve(matrix: Float[Array, "*pixels 3 3"], vector: Float[Array, "*pixels 3"]) -> Array:
    """Symmetric elimination written out: LAPACK is slow on many tiny systems."""
    a, b, c, d, e, f = (matrix[..., i, j] for i in range(3) for j in range(i, 3))
    u, v, w = jnp.unstack(vector, axis=-1)
    d, e, v = jnp.maximum(d - b * b / a, _RIDGE), e - b * c / a, v - b * u / a
    z = (w - c * u / a - e * v / d) / jnp.maximum(f - c * c / a - e * e / d, _RIDGE)
    y = (v - e * z) / d
    return jnp.stack([(u - b * y - c * z) / a, y, z], axis=-1)

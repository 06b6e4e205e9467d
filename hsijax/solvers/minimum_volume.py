"""Unmixing under the linear model: abundances on the simplex, and the least simplex that fits."""

import functools

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hsijax.solvers.simplex import successive_projection


def onto_simplex(points: Float[Array, "*pixels count"]) -> Float[Array, "*pixels count"]:
    """The nearest points that are not negative and sum to one, by Michelot's algorithm."""

    def raise_level(_: int, level: Array) -> Array:
        above = points > level
        excess = jnp.sum(points * above, -1, keepdims=True) - 1
        return excess / above.sum(-1, keepdims=True)

    start = points.min(-1, keepdims=True) - 1
    return jnp.maximum(points - jax.lax.fori_loop(0, points.shape[-1], raise_level, start), 0)


@functools.partial(jax.jit, static_argnames="steps")
@jax.default_matmul_precision("highest")
def constrained_abundances(
    pixels: Float[Array, "*pixels axes"], endmembers: Float[Array, "count axes"], steps: int = 100
) -> Float[Array, "*pixels count"]:
    """Minimises |pixels - abundances endmembers|^2 over the simplex, by ADMM."""
    chex.assert_shape(endmembers, (None, pixels.shape[-1]))
    count, centre = len(endmembers), endmembers.mean(axis=0)
    corners = endmembers - centre
    gram = corners @ corners.T
    strengths = jnp.linalg.eigvalsh(gram)
    penalty = jnp.sqrt(strengths[-1] * jnp.maximum(strengths[1], 1e-6 * strengths[-1]))
    inverse = jnp.linalg.inv(gram + penalty * jnp.eye(count))
    pull = (pixels - centre) @ corners.T @ inverse

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        feasible, dual = state
        shifted = pull + penalty * (feasible - dual) @ inverse + dual
        feasible = onto_simplex(shifted)
        return feasible, shifted - feasible

    start = onto_simplex((pixels - centre) @ jnp.linalg.pinv(corners, 1e-5) + 1 / count)
    return jax.lax.fori_loop(0, steps, step, (start, jnp.zeros_like(start)))[0]


@functools.partial(jax.jit, static_argnames="steps")
@jax.default_matmul_precision("highest")
def minimum_volume(
    pixels: Float[Array, "pixels axes"], weight: float = 0.003, steps: int = 150
) -> Float[Array, "axes+1 axes"]:
    """Endmembers for whitened pixels, one more than there are axes. They minimise

        mean |pixels - abundances endmembers|^2 + weight log det(covariance of the endmembers)

    by turns: a few projected gradient steps on the abundances, then the exact minimum of a bound
    that is quadratic in the endmembers. No pixel need be pure.
    """
    chex.assert_rank(pixels, 2)
    count = pixels.shape[1] + 1
    centring = jnp.eye(count) - 1 / count

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        endmembers, abundances = state
        corners = centring @ endmembers
        gram = corners @ corners.T
        direction = corners.T / jnp.linalg.eigvalsh(gram)[-1]
        abundances = jax.lax.fori_loop(
            0, 8, lambda _, a: onto_simplex(a + (pixels - a @ endmembers) @ direction), abundances
        )
        bound = centring @ jnp.linalg.inv(gram + 0.1 * jnp.eye(count)) @ centring
        moments = abundances.T @ abundances / len(pixels) + weight * bound
        return jnp.linalg.solve(moments, abundances.T @ pixels / len(pixels)), abundances

    start = pixels[successive_projection(pixels, count)]
    abundances = jnp.full((len(pixels), count), 1 / count)
    abundances = onto_simplex(
        abundances + (pixels - start.mean(axis=0)) @ jnp.linalg.pinv(centring @ start, 1e-5)
    )
    return jax.lax.fori_loop(0, steps, step, (start, abundances))[0]

"""A simplex of extreme pixels, which starts an unmixing, and the simplex of abundances."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


@functools.partial(jax.jit, static_argnames="count")
@jax.default_matmul_precision("highest")
def successive_projection(pixels: Float[Array, "pixels bands"], count: int) -> Int[Array, " count"]:
    """The indices of `count` extreme pixels, which may repeat if there are fewer to find.

    In the principal subspace, each pick is the pixel farthest from the span of those before it.
    """
    return _extremes(_principal_coordinates(pixels, count), count)


@functools.partial(jax.jit, static_argnames="count")
@jax.default_matmul_precision("highest")
def barycentric_start(
    pixels: Float[Array, "pixels bands"], count: int
) -> tuple[Float[Array, "count bands"], Float[Array, "pixels count"]]:
    """Extreme pixels as endmembers, and barycentric coordinates clipped at 0 as abundances."""
    points = _principal_coordinates(pixels, count)
    corners = _extremes(points, count)
    return pixels[corners], jnp.maximum(points @ jnp.linalg.pinv(points[corners]), 0)


def project(points: Float[np.ndarray, "... count"]) -> Float[np.ndarray, "... count"]:
    """The nearest points whose coordinates are non-negative and sum to 1."""
    sums = np.cumsum(-np.sort(-points), axis=-1)
    counts = np.arange(1, points.shape[-1] + 1, dtype=points.dtype)
    return np.maximum(points - np.max((sums - 1) / counts, axis=-1, keepdims=True), 0)


def _principal_coordinates(
    pixels: Float[Array, "pixels bands"], count: int
) -> Float[Array, "pixels axes"]:
    """The first count - 1 principal components, and a 1 that makes affine mixtures linear."""
    chex.assert_rank(pixels, 2)
    centred = pixels - pixels.mean(axis=0)
    _, axes = jnp.linalg.eigh(centred.T @ centred)
    return jnp.pad(centred @ axes[:, ::-1][:, : count - 1], ((0, 0), (0, 1)), constant_values=1)


def _extremes(points: Float[Array, "pixels axes"], count: int) -> Int[Array, " count"]:
    def pick(residuals: Array, _: None) -> tuple[Array, Array]:
        energies = jnp.sum(residuals**2, axis=1)
        index = energies.argmax()
        direction = residuals[index] / jnp.sqrt(jnp.where(energies[index] > 0, energies[index], 1))
        return residuals - jnp.outer(residuals @ direction, direction), index

    return jax.lax.scan(pick, points, length=count)[1]

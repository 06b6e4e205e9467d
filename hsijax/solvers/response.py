"""How a sensor's bands relate to a cube's, estimated from images of the same ground."""

import chex
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int


@jax.jit
@jax.default_matmul_precision("highest")
def estimate_response(
    cube: Float[Array, "*pixels bands"],
    observed: Float[Array, "*pixels sensor"],
    weight: float = 1e-4,
) -> Float[Array, "sensor bands"]:
    """The response >= 0 that minimises |observed - cube response'|^2 + weight |response|^2.

    The misfit is summed over the pixels that have data in both images. Neighbouring bands are so
    alike that float32 cannot hold their Gram matrix, so everything works on QR factors instead.
    """
    chex.assert_equal_shape_prefix([cube, observed], cube.ndim - 1)
    bands = cube.shape[-1]
    pixels = jnp.concatenate([cube, observed], axis=-1).reshape(-1, bands + observed.shape[-1])
    pixels = jnp.where(jnp.isfinite(pixels).all(axis=1, keepdims=True), pixels, 0)
    ridge = jnp.sqrt(weight) * jnp.eye(bands, pixels.shape[1])
    triangle = jnp.linalg.qr(jnp.concatenate([pixels, ridge]), mode="r")[:bands]
    matrix, targets = triangle[:, :bands], triangle[:, bands:].T
    return jax.lax.map(lambda target: _non_negative_fit(matrix, target), targets)


@jax.jit
def calibrate_illumination(
    reference: Float[Array, "*pixels bands"],
    observed: Float[Array, "*pixels sensor"],
    nearest: Int[Array, " sensor"],
) -> Float[Array, "*pixels bands"]:
    """The reference, with each pixel scaled to the brightness that the sensor observed.

    With p the reference at the bands `nearest` to the sensor's, counted from 0, the scale is
    max(0, <p, observed> / <p, p>). A pixel comes out zero if p or the observation is zero,
    and without data if either holds a NaN.
    """
    matched = reference[..., jnp.asarray(nearest)]
    chex.assert_equal_shape([matched, observed])
    overlap = jnp.sum(matched * observed, axis=-1, keepdims=True)
    energy = jnp.sum(matched**2, axis=-1, keepdims=True)
    return reference * jnp.maximum(overlap / jnp.where(energy > 0, energy, 1), 0)


def _non_negative_fit(
    matrix: Float[Array, "size size"], target: Float[Array, " size"]
) -> Float[Array, " size"]:
    """Minimises |matrix x - target| over x >= 0 by Lawson and Hanson's active-set method."""
    size = len(target)
    indices = jnp.arange(size)
    State = tuple[Array, Array, Array]  # the solution, its free entries, and the steps left

    def step(state: State) -> State:
        solution, free, left = state
        trial, descent = _restricted_fit(matrix, target, free)
        blocked = free & (trial < 0)

        def pin_first_to_reach_zero() -> State:
            reach = jnp.where(blocked, solution / (solution - trial), jnp.inf)
            still_free = free & (indices != reach.argmin())
            moved = jnp.maximum(solution + reach.min() * (trial - solution), 0)
            return moved * still_free, still_free, left - 1

        def free_steepest() -> State:
            unfinished = descent.max() > 0
            return trial, free | (indices == descent.argmax()), (left - 1) * unfinished

        return jax.lax.cond(blocked.any(), pin_first_to_reach_zero, free_steepest)

    start = jnp.zeros(size), jnp.zeros(size, bool), jnp.array(10 * size)
    return jax.lax.while_loop(lambda state: state[2] > 0, step, start)[0]


def _restricted_fit(
    matrix: Float[Array, "size size"], target: Float[Array, " size"], free: Bool[Array, " size"]
) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """Least squares on the free entries, and the negative gradient along the others.

    With the free columns first, the last rows of a QR factor hold the residual itself,
    so that no digits are lost in subtracting the fit from the target.
    """
    order = jnp.argsort(~free)
    leading = free[order]
    factor = jnp.linalg.qr(jnp.column_stack([matrix[:, order], target]), mode="r")
    triangle, rotated = factor[:, :-1], factor[:, -1]
    fit = solve_triangular(jnp.where(leading, triangle, jnp.eye(len(free))), rotated * leading)
    descent = (rotated * ~leading) @ triangle
    restore = jnp.argsort(order)
    return fit[restore], descent[restore]

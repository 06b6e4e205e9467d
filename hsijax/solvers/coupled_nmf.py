"""COS2A's convex stage: coupled NMF of a spectrally rich image and a spatially sharp one.

With endmembers E >= 0 as rows, abundances A >= 0 and B the mean over 2 x 2 blocks, it minimises

    1/2 |B(rough) - B(A) E|^2 + 1/2 |fine - A E response'|^2
        + volume/2 sum_{i<j} |E_i - E_j|^2 + sparsity |A|_1,

which is convex in either factor. Below, `coarse` is B(rough).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hsijax.sensors.blocks import block_mean
from hsijax.solvers.simplex import barycentric_start

Endmembers = Float[Array, "count bands"]
Abundances = Float[Array, "rows columns count"]
Coarse = Float[Array, "block_rows block_columns bands"]
Fine = Float[Array, "rows columns sensor"]
Response = Float[Array, "sensor bands"]


class Factors(NamedTuple):
    """The cube `abundances @ endmembers`."""

    endmembers: Endmembers
    abundances: Abundances


@functools.partial(jax.jit, static_argnames="count")
def coupled_nmf(
    rough: Float[Array, "rows columns bands"],
    fine: Fine,
    response: Response,
    *,
    count: int = 10,
    volume: float = 1e-3,
    sparsity: float = 1e-3,
    rounds: int = 10,
    steps: int = 5,
) -> Factors:
    """Factors with the spectra of `rough` and the detail of `fine`, both finite reflectances.

    From `count` extreme pixels, each round takes `steps` ADMM steps on either factor in turn.
    """
    rows, columns, bands = rough.shape
    chex.assert_shape(response, (None, bands))
    chex.assert_shape(fine, (rows, columns, len(response)))
    if rows % 2 or columns % 2:
        raise ValueError(f"Coupled NMF needs even rows and columns, not {rows} x {columns}.")
    data = block_mean(rough, 2), fine, response

    def improve(_: Array, factors: Factors) -> Factors:
        factors = factors._replace(abundances=fit_abundances(factors, *data, sparsity, steps))
        return factors._replace(endmembers=fit_endmembers(factors, *data, volume, steps))

    endmembers, abundances = barycentric_start(rough.reshape(-1, bands), count)
    start = Factors(endmembers, abundances.reshape(rows, columns, count))
    return jax.lax.fori_loop(0, rounds, improve, start)


@jax.jit
@jax.default_matmul_precision("highest")
def objective(
    factors: Factors, coarse: Coarse, fine: Fine, response: Response, volume: float, sparsity: float
) -> Float[Array, ""]:
    """The function that `coupled_nmf` minimises."""
    endmembers, abundances = factors
    spectral = jnp.sum((coarse - block_mean(abundances, 2) @ endmembers) ** 2)
    spatial = jnp.sum((fine - abundances @ (endmembers @ response.T)) ** 2)
    spread = len(endmembers) * jnp.sum((endmembers - endmembers.mean(axis=0)) ** 2)
    return (spectral + spatial + volume * spread) / 2 + sparsity * jnp.abs(abundances).sum()


@jax.jit
@jax.default_matmul_precision("highest")
def fit_abundances(
    factors: Factors, coarse: Coarse, fine: Fine, response: Response, sparsity: float, steps: int
) -> Abundances:
    """ADMM on the abundances, with the endmembers fixed.

    Blocks are independent, and the four pixels of each have the same Hessian:

        (1 1' / 16) (x) E E' + I (x) E response' response E'.
    """
    endmembers, abundances = factors
    rows, columns, count = abundances.shape
    seen = endmembers @ response.T
    hessian = jnp.kron(jnp.full((4, 4), 1 / 16), endmembers @ endmembers.T)
    hessian += jnp.kron(jnp.eye(4), seen @ seen.T)
    inverse = jnp.linalg.inv(hessian + jnp.eye(4 * count))

    def by_block(image: Array) -> Array:
        blocks = image.reshape(rows // 2, 2, columns // 2, 2, count).swapaxes(1, 2)
        return blocks.reshape(rows // 2, columns // 2, 4 * count)

    pull = jnp.tile(coarse @ endmembers.T / 4, 4) + by_block(fine @ seen.T)
    blocks = _admm(lambda near: (pull + near) @ inverse, by_block(abundances), sparsity, steps)
    pixels = blocks.reshape(rows // 2, columns // 2, 2, 2, count).swapaxes(1, 2)
    return pixels.reshape(rows, columns, count)


@jax.jit
@jax.default_matmul_precision("highest")
def fit_endmembers(
    factors: Factors, coarse: Coarse, fine: Fine, response: Response, volume: float, steps: int
) -> Endmembers:
    """ADMM on the endmembers, with the abundances fixed. Each step is a Sylvester equation:

    (B(A)' B(A) + volume (count I - 1 1') + I) E + A' A E response' response = right-hand side.
    """
    endmembers, abundances = factors
    count = len(endmembers)
    blurred = block_mean(abundances, 2)
    gram = _inner(blurred, blurred) + volume * (count * jnp.eye(count) - 1)
    solve = _sylvester(gram, _inner(abundances, abundances), response)
    pull = _inner(blurred, coarse) + _inner(abundances, fine) @ response
    return _admm(lambda near: solve(pull + near), endmembers, 0, steps)


def _admm(proximal: Callable[[Array], Array], start: Array, sparsity: float, steps: int) -> Array:
    """Steps, with penalty 1, on f(x) + sparsity |x|_1 over x >= 0, given f's proximal map."""

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        split, dual = state
        shifted = proximal(split - dual) + dual
        split = jnp.maximum(shifted - sparsity, 0)
        return split, shifted - split

    return jax.lax.fori_loop(0, steps, step, (start, jnp.zeros_like(start)))[0]


def _sylvester(
    first: Float[Array, "count count"], second: Float[Array, "count count"], response: Response
) -> Callable[[Endmembers], Endmembers]:
    """A solver of (first + I) X + second X response' response = its argument.

    One basis diagonalises both semidefinite matrices and another the response, which leaves
    a division. Eigenvalues are clipped because rounding can make them negative.
    """
    scales, axes = jnp.linalg.eigh(first)
    whiten = axes / jnp.sqrt(jnp.maximum(scales, 0) + 1)
    weights, rotation = jnp.linalg.eigh(whiten.T @ second @ whiten)
    basis = whiten @ rotation
    _, gains, directions = jnp.linalg.svd(response, full_matrices=False)
    coupling = jnp.outer(jnp.maximum(weights, 0), gains**2)

    def solve(right: Endmembers) -> Endmembers:
        free = basis.T @ right
        return basis @ (free - (free @ directions.T * coupling / (1 + coupling)) @ directions)

    return solve


def _inner(left: Float[Array, "rows columns m"], right: Float[Array, "rows columns n"]) -> Array:
    return jnp.einsum("rcm,rcn->mn", left, right)

"""The default model's losses. Squared errors count by their logarithm, as in PSNR."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsijax.sensors import aviris
from hsijax.training.optimizers import Metrics

Values = Array | np.ndarray


def spatial(errors: Float[Values, "batch rows columns bands"]) -> Float[Array, "batch bands"]:
    return jnp.log(jnp.mean(errors**2, (1, 2)) + 1e-7)


def spectral(
    spectra: Float[Array, "batch rows columns 172"],
    expected: Float[Array, "batch rows columns 1"],
    truth: Float[Values, "batch rows columns 172"],
    known: Float[Values, " batch"],
) -> tuple[Float[Array, ""], Metrics]:
    """The error of each crop and band, the angle, and the likelihood of the expected error."""

    def mean(values: Float[Array, "batch ..."]) -> Float[Array, ""]:
        return weighted(values.reshape(len(values), -1).mean(axis=1), known)

    def direction(vectors: Values) -> Array:
        return jax.lax.rsqrt(jnp.sum(vectors**2 + 1e-5, axis=-1, keepdims=True)) * vectors

    squared = (spectra - truth) ** 2
    error = mean(jnp.log(squared.mean((1, 2)) + 2e-6))
    angle = mean(jnp.sqrt(jnp.sum((direction(spectra) - direction(truth)) ** 2, axis=-1) + 1e-6))
    actual = jax.lax.stop_gradient(jnp.sqrt(squared.mean(axis=-1, keepdims=True)))
    surprise = mean(actual / expected + jnp.log(expected))  # least when expected is the mean
    metrics = {"psnr": -10 / np.log(10) * error, "angle": jnp.degrees(angle)}
    return error + 10 * angle + 0.1 * surprise, metrics


def invention(
    spectra: Float[Array, "*pixels 172"], linear: Float[Array, "*pixels 172"]
) -> Float[Array, "*pixels"]:
    """How much fine structure a spectrum adds to its linear estimate, or takes from it."""
    bell = np.exp(-(((aviris.WAVELENGTHS - aviris.WAVELENGTHS[:, None]) / 60) ** 2) / 2)
    high_pass = (np.eye(len(bell)) - bell / bell.sum(axis=0)).astype(np.float32)
    fine, energy = (spectra - linear) @ high_pass, jnp.mean(linear**2, axis=-1) + 1e-4
    return jnp.log(jnp.mean(fine**2, axis=-1) / energy + 1e-4)


def weighted(values: Float[Array, "*shape"], weights: Values) -> Float[Array, ""]:
    """The mean of the values whose weight is 1, or 0 if there is none."""
    return jnp.sum(values * weights) / jnp.maximum(jnp.sum(weights), 1)

"""The first stage: training the unmixer, and the endmembers that mix its abundances."""

import copy
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.training.train_state import TrainState
from jaxtyping import Array, Float, PRNGKeyArray
from ml_collections import ConfigDict
from scipy import optimize

from hsijax.config import at_least, require
from hsijax.data.bands import good_in_any
from hsijax.data.pipeline import endless
from hsijax.errors import Diverged, UserError
from hsijax.evaluation.baselines import ridge
from hsijax.inference.weights import Weights
from hsijax.methods.ubf import sources
from hsijax.methods.ubf.prediction import BAND_FACTS
from hsijax.methods.ubf.sources import Pool, Source
from hsijax.methods.ubf.unmixer import DARK, Encoder, Start
from hsijax.models.randomness import for_parameters
from hsijax.solvers.simplex import successive_projection
from hsijax.training import loop, optimizers
from hsijax.training.optimizers import Metrics

Cubes = Float[Array, "batch rows columns bands"]

_ENCLOSED = 0.9995  # the share of pixels that the first endmembers are bright enough for
_TRAINING_HALO = 2  # mirrored around a crop, so that the encoder does not learn from its padding


class State(TrainState):
    """Keeps what the parameters correct, since another machine might estimate it otherwise."""

    extremes: Float[Array, "endmembers bands"]
    start: Start


def train(config: ConfigDict, cubes: Sequence[Source], workdir: Path | None) -> Weights:
    """Fits the encoder and the endmembers to the cubes."""
    own, count, pool = config.unmixing, config.model.endmembers, Pool(cubes)
    first = pool.scenes[0]
    require(config, "model.endmembers", 2 <= count <= first.shape[2], f"from 2 to {first.shape[2]}")
    at_least(config, 1, "unmixing.gain")
    sources.check_size(cubes, config, "unmixing.crop")
    bands, pixels = sources.rgb_bands(config, first), pool.pixels(own.crop)
    if (scale := pixels.max()) <= 0 or not np.ptp(pixels[:, bands], axis=0).all():
        raise UserError(
            f"{sources.describe(cubes, [])}: the bands {', '.join(map(str, bands + 1))} must be "
            "positive and must vary. Check the cubes, or set --config.data.rgb_bands."
        )
    constants = {"rgb_bands": bands, "scale": scale, "noise": sensor_noise(pixels)}
    encoder, free = Encoder(count, **config.model.encoder), own.get("free_endmembers", False)
    rng, start = np.random.default_rng(0), Start()
    if free and not encoder.linear_start:
        # Noise as bright as the cubes. Were it dimmer, the softmax would keep only its brightest.
        level = np.maximum(pixels.mean(axis=0) / scale, 0)
        extremes = 2 * level * rng.random((count, len(level)), np.float32)
    else:
        gains = own.gain ** rng.uniform(-1, 1, (len(pixels), 1))
        extremes, start = _start((gains / scale * pixels).astype(np.float32), bands, count)
    stage = schedule(config)
    optimizer = optimizers.from_config(stage)

    def example(pool: Pool, rng: np.random.Generator) -> np.ndarray:
        gain = own.gain ** rng.uniform(-1, 1)
        return pool.crops(rng, 1, own.crop)[0][0] * np.float32(gain / scale)

    def endmembers(state: State, params: Mapping[str, Any]) -> Float[Array, "endmembers bands"]:
        """The parameter is flat, so that Muon leaves it to Adam."""
        if free:
            return params["endmembers"].reshape(extremes.shape)
        return state.extremes * jnp.exp(params["log_gains"].reshape(extremes.shape))

    def init(key: PRNGKeyArray) -> State:
        network = encoder.init(for_parameters(key), jnp.ones((1, 4, 4, 3)), start)["params"]
        params = {"encoder": network}
        if free:
            params["endmembers"] = jnp.ravel(extremes)
        else:
            params["log_gains"] = jnp.zeros(extremes.size)
        return State.create(
            apply_fn=encoder.apply, params=params, tx=optimizer, extremes=extremes, start=start
        )

    def step(state: State, batch: Cubes, _: PRNGKeyArray) -> tuple[Any, Metrics]:
        def objective(params: Any) -> tuple[Array, Metrics]:
            rgb = _mirrored(batch[..., bands], _TRAINING_HALO)
            abundances = state.apply_fn({"params": params["encoder"]}, rgb, state.start)
            inner = abundances[:, _TRAINING_HALO:-_TRAINING_HALO, _TRAINING_HALO:-_TRAINING_HALO]
            spectra = endmembers(state, params)
            loss, metrics = reconstruction_loss(batch, inner @ spectra, own.angle_weight)
            return loss + own.smoothness_weight * variation(spectra), metrics

        moved, metrics = optimizers.descend(state, objective)
        if free:
            clipped = {"endmembers": jnp.maximum(moved.params["endmembers"], 0)}
            moved = moved.replace(params={**moved.params, **clipped})
        return moved, metrics

    def export(state: State) -> dict[str, Any]:
        learned = {
            "params": state.params["encoder"],
            "endmembers": scale * endmembers(state, state.params),
            "start": state.start,
        }
        return {"unmixing": constants | learned}

    facts = {name: np.asarray(getattr(first, name)).tolist() for name in BAND_FACTS}
    facts["good_bands"] = good_in_any(pool.scenes)
    examples = endless([pool], example, config.seed)
    task = loop.Task(examples, init, step, export, facts, sources.describe(cubes, []))
    try:
        return loop.fit(task, stage, workdir)
    except (UserError, Diverged) as error:  # This stage's schedule has keys of its own.
        message = re.sub(r"--config\.(?=batch_size|optimizer\.)", "--config.unmixing.", str(error))
        raise type(error)(message) from None


def reconstruction_loss(
    cubes: Cubes, rebuilt: Cubes, angle_weight: float
) -> tuple[Float[Array, ""], Metrics]:
    """The first two terms of Equation 4: the mean absolute error and the spectral angle."""

    def direction(spectra: Cubes) -> Cubes:
        return spectra * jax.lax.rsqrt(jnp.sum(spectra**2, axis=-1, keepdims=True) + 1e-12)

    chords = jnp.sqrt(jnp.sum((direction(rebuilt) - direction(cubes)) ** 2, axis=-1) + 1e-10)
    angle = jnp.mean(2 * jnp.arcsin(jnp.minimum(chords / 2, 0.999)))  # arccos is steep at 0
    return jnp.abs(rebuilt - cubes).mean() + angle_weight * angle, {"angle": jnp.degrees(angle)}


def variation(endmembers: Float[Array, "endmembers bands"]) -> Float[Array, ""]:
    """Its last term: an endmember's absolute differences along the bands."""
    return jnp.abs(jnp.diff(endmembers, axis=1)).sum(axis=1).mean()


def sensor_noise(pixels: Float[np.ndarray, "pixels bands"]) -> Float[np.ndarray, " bands"]:
    """Each band's noise, as the spread of what a regression on all other bands leaves of it."""
    covariance = np.cov(pixels.T)
    ridge = 1e-10 * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
    return (np.diag(np.linalg.inv(covariance + ridge)) ** -0.5).astype(np.float32)


def schedule(config: ConfigDict) -> ConfigDict:
    """The config with the unmixing's schedule where the loop looks for one, and no validation."""
    stage, own = copy.deepcopy(config), config.unmixing
    stage.update(steps=own.steps, batch_size=own.batch_size, optimizer=own.optimizer)
    stage.data.validation = ""
    return stage


def _start(
    pixels: Float[np.ndarray, "pixels bands"], bands: np.ndarray, count: int
) -> tuple[Float[np.ndarray, "count bands"], Start]:
    """The first endmembers, and the encoder's two affine maps."""
    endmembers, abundances = _shaded_simplex(pixels, count)
    rgb = pixels[:, bands]
    logarithms = np.log(np.maximum(rgb, 0) + DARK, dtype=float)
    variances, axes = np.linalg.eigh(np.cov(logarithms.T))
    matrix = axes / np.sqrt(variances + 1e-4 * variances.max())
    return endmembers, {
        "whitening": np.vstack([matrix, -logarithms.mean(axis=0) @ matrix]).astype(np.float32),
        "abundances": ridge(np.insert(rgb, 3, 1, axis=1), abundances, 1e-8),
    }


def _shaded_simplex(
    pixels: Float[np.ndarray, "pixels bands"], count: int
) -> tuple[Float[np.ndarray, "count bands"], Float[np.ndarray, "pixels count"]]:
    """Endmembers of extreme colour, bright enough for nearly all pixels, and last of all shade.

    Extreme pixels alone would be the brightest ones, and would leave dark materials outside.
    """
    brightness = np.maximum(pixels.mean(axis=1, keepdims=True), 0) + DARK / 2
    coloured = pixels / brightness
    axes = np.linalg.eigh(coloured.T @ coloured)[1][:, 1 - count :]
    corners = np.asarray(successive_projection(coloured, count - 1))
    colours = np.maximum(coloured[corners] @ axes @ axes.T, DARK)
    basis, triangle = np.linalg.qr(colours.T)
    weights = np.array([optimize.nnls(triangle, each)[0] for each in pixels @ basis])
    reach = np.quantile(weights, _ENCLOSED, axis=0) + DARK
    reach *= np.quantile(np.sum(weights / reach, axis=1), _ENCLOSED)
    endmembers = np.vstack([reach[:, None] * colours, DARK * pixels.mean(axis=0)])
    abundances = np.column_stack([weights / reach, 1 - np.sum(weights / reach, axis=1)])
    return np.maximum(endmembers, 1e-3).astype(np.float32), abundances


def _mirrored(maps: Array, halo: int) -> Array:
    return jnp.pad(maps, ((0, 0), (halo, halo), (halo, halo), (0, 0)), "symmetric")

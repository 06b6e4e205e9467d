"""The default model's training task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax.training.train_state import TrainState
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from ml_collections import ConfigDict
from scipy.cluster import vq

from hsijax.data.crops import random_crop
from hsijax.data.pipeline import endless
from hsijax.methods.cos2a import delivery, losses, pairs, subspace
from hsijax.methods.cos2a.prediction import SIGNATURE
from hsijax.models.sharpener import Observation
from hsijax.models.spectral_lift import Subspace, brightness, completion
from hsijax.sensors import aviris
from hsijax.sensors.sentinel2 import BANDS_20M, BANDS_60M
from hsijax.solvers.sharpening import Planes
from hsijax.training import loop, optimizers
from hsijax.training.optimizers import Metrics

# Neighbouring spectra are alike, so the lift learns from a few sets of a crop's pixels.
# Each set lacks other bands.
_SETS, _PIXELS = 8, 24

_SHARPENED = np.isin(range(12), BANDS_20M)

# The bands of a real scene that a spectrum is held to. The others are too often in error.
_TRUSTED = np.isin(range(12), [1, 2, 3, *BANDS_20M])


class Example(NamedTuple):
    seen: Observation
    sharp: Float[np.ndarray, "*batch size size 12"]
    pixels: Int[np.ndarray, "*batch sets pixels"]
    given: Bool[np.ndarray, "*batch sets 12"]
    spectra: Float[np.ndarray, "*batch sets pixels 172"]
    known: Float[np.ndarray, " *batch"]  # 0 in a real scene, where `spectra` is a placeholder


def subspace_task(config: ConfigDict, sources: Sequence[pairs.Source]) -> loop.Task[Any]:
    """Its state is the network's, and constants fitted to the first examples."""
    data = config.data
    network, optimizer = subspace.Network(**config.model), optimizers.from_config(config)
    response = pairs.sensor(config, aviris.WAVELENGTHS).response.T.astype(np.float32)
    real = delivery.real_scenes(Path(data.sentinel2)) if data.sentinel2 else []
    sides = np.sqrt([scene.shape[0] * scene.shape[1] for scene in real])
    origin = f"; {len(real)} real Sentinel-2 scenes at half resolution" * bool(real)

    def example(source: pairs.Source, rng: np.random.Generator) -> Example:
        if real and rng.random() < data.sentinel2_share:
            bands = random_crop(rng, real[rng.choice(len(real), p=sides / sides.sum())], data.crop)
            flawed = rng.random() < data.flawed_share
            sentinel, sharp, optics = delivery.coarsen(rng, bands, flawed, noise=3e-4)
            return _example(rng, pairs.Pair(sentinel, sharp, None, optics))
        return _example(rng, source.crop(rng, data.crop))

    examples = endless(sources, example, config.seed)
    survey = [examples[index] for index in range(data.survey)]
    seen = np.stack([e.sharp.reshape(-1, 12)[e.pixels] for e in survey])
    known = np.array([bool(example.known) for example in survey])
    spectra = np.stack([example.spectra for example in survey if example.known])
    constants = fit_constants(seen[known], spectra, seen[:, :, :4], config.model.rank)
    colours = (seen / brightness(seen)).reshape(-1, 12).astype(np.float64)
    constants["gram"] = (colours.T @ colours / len(colours) + 1e-4 * np.eye(12)).astype(np.float32)

    def inputs(batch: Example, fixed: dict[str, Any]) -> tuple[Any, ...]:
        def pick(planes: Planes) -> Float[Array, "batch*sets bands pixels"]:
            pixels = planes.reshape(*planes.shape[:2], -1).mT
            picked = jax.vmap(lambda each, at: each[at])(pixels, batch.pixels)
            return picked.reshape(-1, *picked.shape[2:]).mT

        given = batch.given.reshape(-1, 12)
        mixing = completion(fixed["gram"], given)
        return batch.seen, Subspace(**fixed["subspace"]), pick, given, mixing

    def init(key: PRNGKeyArray) -> tuple[TrainState, dict[str, Any]]:
        batch = jax.tree.map(lambda part: jnp.asarray(part[None]), survey[0])
        params = network.init(key, *inputs(batch, constants))["params"]
        return TrainState.create(apply_fn=network.apply, params=params, tx=optimizer), constants

    def step(state: Any, batch: Example, _: PRNGKeyArray) -> tuple[Any, Metrics]:
        learner, fixed = state
        arguments = inputs(batch, fixed)
        start, pick = arguments[1:3]
        truth = jnp.moveaxis(batch.sharp, -1, 1)

        def loss(params: Any) -> tuple[Array, Metrics]:
            sharp, *lifted = learner.apply_fn({"params": params}, *arguments)
            coefficients, doubts, bands = (
                part.mT.reshape(*batch.pixels.shape, -1) for part in (*lifted, pick(truth))
            )
            errors = losses.spatial(jnp.moveaxis(sharp - truth, 1, -1))
            spatial = losses.weighted(errors, batch.seen.present & _SHARPENED)
            spectra, expected = coefficients @ start.basis, jnp.hypot(*jnp.split(doubts, 2, -1))
            spectral, metrics = losses.spectral(spectra, expected, batch.spectra, batch.known)
            # Between a real scene's bands, nothing else would hold the spectrum.
            trusted = bands @ completion(fixed["gram"], _TRUSTED)
            invented = losses.invention(spectra, trusted @ start.ridge @ start.basis)
            real = _real_bands(batch, spectra @ response, bands)
            real += 0.1 * losses.weighted(invented.mean(axis=(1, 2)), 1 - batch.known)
            return 0.5 * spatial + spectral + real, metrics

        learner, metrics = optimizers.descend(learner, loss)
        return (learner, fixed), metrics

    return loop.Task(
        examples,
        init,
        step,
        lambda state: {"params": state[0].params} | state[1],
        SIGNATURE | {"trained_on": pairs.describe(sources) + origin},
    )


def fit_constants(
    sharp: Float[np.ndarray, "*pixels 12"],
    spectra: Float[np.ndarray, "*pixels 172"],
    seen: Float[np.ndarray, "examples ... 12"],
    rank: int,
) -> dict[str, Any]:
    """The subspace, prototypes of what training shows, and the distance that few pixels exceed."""
    points = subspace.appearance(seen[::2].reshape(-1, 12))
    prototypes = vq.kmeans(points, points[:: len(points) // 256 + 1], thresh=1e-3)[0]
    return {
        "subspace": Subspace.fit(sharp.reshape(-1, 12), spectra.reshape(-1, 172), rank)._asdict(),
        "prototypes": prototypes,
        "strange": np.quantile(subspace.distance(seen[1::2], prototypes), np.float32(0.999)),
    }


def _example(rng: np.random.Generator, pair: pairs.Pair) -> Example:
    """A pair, with bands hidden from the whole network, and more from the lift alone."""
    size = len(pair.sharp)
    present = _some_bands(rng, 0.15)
    given = present & [
        _some_bands(rng, 0.4 if pair.cube is not None else 0.8) for _ in range(_SETS)
    ]
    pixels = rng.integers(size * size, size=(_SETS, _PIXELS))
    spectra = np.ones((_SETS, _PIXELS, 172), np.float32)
    if pair.cube is not None:
        spectra = pair.cube[np.divmod(pixels, size)]
    seen = Observation.of(pair.sentinel * present, present, pair.optics)
    return Example(seen, pair.sharp, pixels, given, spectra, np.array(pair.cube is not None, "f"))


def _some_bands(rng: np.random.Generator, lacking: float) -> Bool[np.ndarray, " 12"]:
    """Often without the 60 m bands. In the share `lacking`, without one 20 m band or several."""
    bands = np.ones(12, bool)
    bands[BANDS_60M] = rng.random() > 0.3 + 0.05 * rng.standard_normal(2)
    if rng.random() < lacking:
        count = 1 if rng.random() < 0.6 else rng.integers(2, 7)
        bands[rng.choice(BANDS_20M, count, replace=False)] = False
    return bands


def _real_bands(
    batch: Example,
    seen: Float[Array, "batch sets pixels 12"],
    bands: Float[Array, "batch sets pixels 12"],
) -> Float[Array, ""]:
    """A real scene's only truth is its own bands. Those that were given count loosely."""
    slack = jnp.where(batch.given, 5e-5, 1e-5) + jnp.mean((0.015 * bands) ** 2, axis=2)
    costs = jnp.log(jnp.mean((seen - bands) ** 2, axis=2) + slack)
    real = (1 - batch.known[:, None, None]) * _TRUSTED
    hidden, given = (losses.weighted(costs, real * each) for each in (~batch.given, batch.given))
    return 0.2 * (hidden + given)

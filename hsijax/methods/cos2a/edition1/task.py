"""Edition 1's training task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax.training.train_state import TrainState
from jaxtyping import Array, Float, PRNGKeyArray
from ml_collections import ConfigDict

from hsijax import io
from hsijax.data import folders
from hsijax.data.pipeline import endless
from hsijax.methods.cos2a import losses, pairs
from hsijax.methods.cos2a.edition1 import delivery, subspace
from hsijax.methods.cos2a.prediction import SIGNATURE
from hsijax.methods.cos2a.task import fit_constants
from hsijax.models.spectral_lift import Subspace
from hsijax.sensors.grid import aligned, find_grid
from hsijax.sensors.sentinel2 import BANDS_20M
from hsijax.training import loop, optimizers
from hsijax.training.optimizers import Metrics

# Neighbouring spectra are alike, so the lift learns from one pixel in nine.
_THINNED = slice(None, None, 3)


class Example(NamedTuple):
    sentinel: Float[np.ndarray, "*batch size size 12"]
    sharp: Float[np.ndarray, "*batch size size 12"]
    spectra: Float[np.ndarray, "*batch size/3 size/3 172"]
    known: Float[np.ndarray, " *batch"]  # 0 where `spectra` is a placeholder


def subspace_task(config: ConfigDict, sources: Sequence[pairs.Source]) -> loop.Task[Any]:
    """Its state is the network's, and constants fitted to the first examples."""
    data = config.data
    network, optimizer = subspace.Network(**config.model), optimizers.from_config(config)
    paths = folders.find(Path(data.sentinel2)) if data.sentinel2 else []
    real = [aligned(s, find_grid(s).phase) for s in folders.hold(paths, io.open_sentinel2)]
    origin = "; real Sentinel-2 at half resolution, for the sharpening alone" * bool(real)

    def example(source: pairs.Source, rng: np.random.Generator) -> Example:
        if real and rng.random() < data.sentinel2_share:
            sentinel, sharp, _ = delivery.reduced(rng, real[rng.integers(len(real))], data.crop)
            cube = None
        else:
            sentinel, sharp, cube, _ = source.crop(rng, data.crop)
        known = np.array(cube is not None, np.float32)
        cube = np.ones((data.crop, data.crop, 172), np.float32) if cube is None else cube
        return Example(sentinel, sharp, cube[_THINNED, _THINNED], known)

    examples = endless(sources, example, config.seed)
    survey = [examples[index] for index in range(data.survey)]
    constants = fit_constants(
        np.stack([example.sharp[_THINNED, _THINNED] for example in survey if example.known]),
        np.stack([example.spectra for example in survey if example.known]),
        np.stack([example.sharp[::6, ::6] for example in survey]),
        config.model.rank,
    )

    def init(key: PRNGKeyArray) -> tuple[TrainState, dict[str, Any]]:
        sentinel, start = jnp.zeros((1, 6, 6, 12)), Subspace(**constants["subspace"])
        params = network.init(key, sentinel, start, _THINNED)["params"]
        return TrainState.create(apply_fn=network.apply, params=params, tx=optimizer), constants

    def step(state: Any, batch: Example, _: PRNGKeyArray) -> tuple[Any, Metrics]:
        learner, fixed = state
        start = Subspace(**fixed["subspace"])

        def loss(params: Any) -> tuple[Array, Metrics]:
            outputs = learner.apply_fn({"params": params}, batch.sentinel, start, _THINNED)
            sharp, coefficients, expected = outputs
            spatial = losses.spatial((sharp - batch.sharp)[..., BANDS_20M]).mean()
            spectra = coefficients @ start.basis
            spectral, metrics = losses.spectral(spectra, expected, batch.spectra, batch.known)
            return 0.5 * spatial + spectral, metrics

        learner, metrics = optimizers.descend(learner, loss)
        return (learner, fixed), metrics

    return loop.Task(
        examples,
        init,
        step,
        lambda state: {"params": state[0].params} | state[1],
        SIGNATURE | {"trained_on": pairs.describe(sources) + origin},
    )

"""COS2A's choice of a task, and the published one."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax.training.train_state import TrainState
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

from hsijax.config import at_least, choice, require
from hsijax.cube import Scene
from hsijax.data.pipeline import endless
from hsijax.inference.weights import Weights
from hsijax.methods.cos2a import pairs, published, task
from hsijax.methods.cos2a.edition1 import task as edition1
from hsijax.methods.cos2a.evaluation import evaluate
from hsijax.methods.cos2a.prediction import SIGNATURE
from hsijax.sensors import aviris
from hsijax.training import loop, optimizers
from hsijax.training.optimizers import Metrics

__all__ = ["evaluate", "train"]

log = logging.getLogger(__name__)


def train(config: ConfigDict, workdir: Path | None, scene: Scene | None = None) -> Weights:
    default = (edition1 if config.edition == 1 else task).subspace_task
    build = choice(config, "model.kind", {"subspace": default, "published": published_task})
    at_least(config, 6, "data.crop")
    if config.model.kind == "subspace":
        require(config, "data.crop", config.data.crop % 6 == 0, "a multiple of 6")
        require(config, "model.rank", 0 < config.model.rank <= 172, "from 1 to 172")
    else:
        at_least(config, 1, "model.stages")
        groups, width = config.model.groups, config.model.get("width", 172)
        require(config, "model.groups", groups > 0 and 172 % groups == 0, "a divisor of 172")
        require(config, "model.width", width > 0 and width % groups == 0, f"a multiple of {groups}")
    folder = config.data.train
    sources = pairs.from_folder(config, Path(folder)) if folder else pairs.simulated(config)
    log.info("Training on %s.", pairs.describe(sources))
    return loop.fit(build(config, sources), config, workdir, evaluate)


def published_task(config: ConfigDict, sources: Sequence[pairs.Source]) -> loop.Task[TrainState]:
    """The unfolded ADMM network under an L1 loss."""
    network, size = published.network(config.model), config.data.crop
    optimizer = optimizers.from_config(config)
    response = pairs.sensor(config, aviris.WAVELENGTHS).response.astype(np.float32)

    def example(source: pairs.Source, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        sentinel, _, cube, _ = source.crop(rng, -(-size // 6) * 6)
        assert cube is not None
        return sentinel[:size, :size], cube[:size, :size]

    def init(key: PRNGKeyArray) -> TrainState:
        params = network.init(key, jnp.zeros((1, size, size, 12)))["params"]
        return TrainState.create(apply_fn=network.apply, params=params, tx=optimizer)

    def step(state: TrainState, batch: Any, _: PRNGKeyArray) -> tuple[TrainState, Metrics]:
        sentinel, cube = batch
        return optimizers.descend(
            state, lambda p: (jnp.abs(state.apply_fn({"params": p}, sentinel) - cube).mean(), {})
        )

    return loop.Task(
        endless(sources, example, config.seed),
        init,
        step,
        lambda state: {"params": state.params, "response": response},
        SIGNATURE | {"trained_on": pairs.describe(sources)},
    )

"""RDN-DL's choice of a task, and the two that fit one sensor. None sees a real fine image."""

import collections
import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import grain
import jax
import jax.numpy as jnp
import numpy as np
from flax.training.train_state import TrainState
from jaxtyping import Array, Float, PRNGKeyArray
from ml_collections import ConfigDict

from hsijax.config import at_least, choice, require
from hsijax.cube import Scene
from hsijax.data.pipeline import endless
from hsijax.inference.weights import Weights
from hsijax.methods.rdn_dl import estimators, general, settings, synthesis
from hsijax.methods.rdn_dl.evaluation import cases, evaluate
from hsijax.methods.rdn_dl.prediction import interpret
from hsijax.methods.rdn_dl.survey import Survey
from hsijax.models.residual_dense import Corrector
from hsijax.sensors.point_spread import PointSpread
from hsijax.solvers import wiener
from hsijax.training import loop, optimizers
from hsijax.training.optimizers import Metrics

__all__ = ["evaluate", "train"]

log = logging.getLogger(__name__)

Network = Callable[[Array], Array]
Loss = Callable[[Network, Any], tuple[Float[Array, ""], Metrics]]


class Example(NamedTuple):
    fine: Float[np.ndarray, "*batch size size axes"]
    noise: Float[np.ndarray, "*batch crop crop axes"]
    prior: wiener.Prior
    units: Float[np.ndarray, "*batch 1 1 axes"]


def train(config: ConfigDict, workdir: Path | None, scene: Scene | None = None) -> Weights:
    tasks = {"corrector": corrector_task, "published": published_task, "general": None}
    build = choice(config, "model.kind", tasks)
    at_least(config, 0, "data.variation", "data.noise")
    at_least(config, 1, "model.width", "model.growth", "model.blocks", "model.layers", "data.maps")
    at_least(config, 4, "data.crop")
    sensor, library = settings.sensor(config), settings.own_endmembers(config)
    if config.data.train and not scene:  # What cannot be scored is refused before training.
        collections.deque(cases(config, sensor), maxlen=0)
    if config.data.get("validation"):
        collections.deque(cases(config, sensor, "data.validation"), maxlen=0)
    if build is None:
        require(
            config, "data.train", not config.data.train, "left out, as this model imitates nothing"
        )
        return loop.fit(general.task(config), config, workdir, evaluate)
    surveys, count = [], config.unmixing.count
    find_blur = settings.finds_blur(config) and bool(scene or config.data.train)
    for coarse in _coarse_scenes(config, sensor, scene):
        found = settings.examine(
            config, interpret(config, coarse), sensor, count, library, find_blur
        )
        count, sensor, find_blur = len(found.endmembers), found.sensor, False  # The first decides.
        surveys.append(found)
    log.info(
        "Fitting to dead leaves, for pixels %d times finer and a blur of %g of those.",
        sensor.scale,
        sensor.sigma,
    )
    task = build(config, sensor, surveys)
    if not scene:  # The workdir knows a scene by its values, wherever its file is.
        task = dataclasses.replace(task, source=task.facts["trained_on"])
    return loop.fit(task, config, workdir, evaluate)


def published_task(
    config: ConfigDict, sensor: PointSpread, surveys: Sequence[Survey]
) -> loop.Task[TrainState]:
    """From coarse abundances to fine ones, under an L1 loss. An epoch shows each map once."""
    data, count = config.data, len(surveys[0].endmembers)

    def example(number: int, _: np.random.Generator) -> synthesis.Abundances:
        rng = np.random.default_rng([config.seed, number])
        return synthesis.published(rng, data.crop * sensor.scale, count, data.variation)

    def loss(network: Network, fine: Array) -> tuple[Array, Metrics]:
        return jnp.abs(network(sensor(fine)) - fine).mean(), {}

    examples = endless(range(data.maps), example, config.seed)
    return _task(config, sensor, count, examples, loss, "dead leaves")


def corrector_task(
    config: ConfigDict, sensor: PointSpread, surveys: Sequence[Survey]
) -> loop.Task[TrainState]:
    """What the Wiener estimate of a map lacks, under each scene's own noise and filter."""
    data, count = config.data, len(surveys[0].endmembers)
    sources = [
        (synthesis.Imitation.of(found, sensor), found.prior.first(count - 1), found.spreads)
        for found in surveys
    ]

    def example(number: int, rng: np.random.Generator) -> Example:
        imitation, prior, spreads = sources[rng.integers(len(sources))]
        fine = imitation.draw(rng, number, data.crop * sensor.scale, data.variation)
        noise = prior.noise * rng.standard_normal((data.crop, data.crop, count - 1), np.float32)
        return Example(fine, noise, prior, estimators.units(spreads[: count - 1])[None, None])

    deconvolve = jax.vmap(lambda coarse, prior: wiener.deconvolve(coarse, prior, sensor))
    unseen = jax.vmap(lambda detail, prior: wiener.unseen(detail, prior, sensor))

    def loss(network: Network, batch: Example) -> tuple[Array, Metrics]:
        def error(estimate: Array) -> Float[Array, " batch"]:
            return jnp.sqrt(jnp.mean((estimate - batch.fine) ** 2, (1, 2, 3)) + 1e-6)

        linear = deconvolve(sensor(batch.fine) + batch.noise, batch.prior)
        detail = batch.units * network(linear / batch.units)
        left = error(linear + unseen(detail, batch.prior))
        return left.mean(), {"dB over Wiener": 20 * jnp.log10(error(linear) / left).mean()}

    examples = endless(range(data.maps), example, config.seed)
    imitated = surveys[0].name + (f" and {len(surveys) - 1} more" if len(surveys) > 1 else "")
    source = f"dead leaves that imitate {imitated}"
    return _task(config, sensor, count, examples, loss, source)


def _task(
    config: ConfigDict,
    sensor: PointSpread,
    count: int,
    examples: grain.MapDataset,
    loss: Loss,
    source: str,
) -> loop.Task[TrainState]:
    network = estimators.network(config.model, sensor.scale)
    channels = count - 1 if isinstance(network, Corrector) else count
    optimizer = optimizers.from_config(config)

    def init(key: PRNGKeyArray) -> TrainState:
        params = network.init(key, jnp.zeros((1, sensor.scale, sensor.scale, channels)))["params"]
        return TrainState.create(apply_fn=network.apply, params=params, tx=optimizer)

    def step(state: TrainState, batch: Any, _: PRNGKeyArray) -> tuple[TrainState, Metrics]:
        return optimizers.descend(
            state, lambda p: loss(functools.partial(state.apply_fn, {"params": p}), batch)
        )

    facts = {"scale": sensor.scale, "psf_sigma": sensor.sigma, "unmixing.count": count}
    return loop.Task(
        examples, init, step, lambda state: {"params": state.params}, facts | {"trained_on": source}
    )


def _coarse_scenes(config: ConfigDict, sensor: PointSpread, scene: Scene | None) -> Iterator[Scene]:
    """The input and `data.train`. With neither, the coarse images that will be evaluated."""
    if scene:
        yield scene
    if config.data.train:
        yield from settings.scenes_in(config, config.data.train)
    elif not scene:  # Edition 1 imitates a mixture's abundances, as if they were its bands.
        yield from (case.coarse for case in cases(config, sensor, mixtures=config.edition > 1))

"""The task of the network that ships: dead leaves of any colours, through any sensor."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax.training.train_state import TrainState
from jaxtyping import Array, Float, PRNGKeyArray
from ml_collections import ConfigDict
from scipy import ndimage

from hsijax.data.optics import log_uniform
from hsijax.data.pipeline import endless
from hsijax.methods.rdn_dl import estimators, synthesis
from hsijax.methods.rdn_dl.estimators import GENERAL_AXES
from hsijax.sensors.point_spread import PointSpread, separable
from hsijax.solvers import wiener
from hsijax.training import loop, optimizers
from hsijax.training.optimizers import Metrics

_SIDES = {2: 20, 3: 16, 4: 28}  # of a crop at each scale, in input pixels
_BLURS = np.geomspace(0.22, 1.3, 24)  # in input pixels
_LAYOUT = max(scale * side for scale, side in _SIDES.items())


class Example(NamedTuple):
    fine: Float[np.ndarray, "*batch size size axes"]
    coarse: Float[np.ndarray, "*batch side side axes"]
    filter: wiener.Filter
    noise: Float[np.ndarray, "*batch axes"]
    setting: Float[np.ndarray, "*batch facts"]
    units: Float[np.ndarray, "*batch axes"]


def task(config: ConfigDict) -> loop.Task[TrainState]:
    """Each step takes a batch at every scale, and raises their mean gain over Wiener, in dB."""
    network, optimizer = estimators.general_network(config.model), optimizers.from_config(config)

    def examples(number: int, rng: np.random.Generator) -> list[Example]:
        numbers = (number + 7 * np.arange(len(_SIDES))) % config.data.maps
        return [_example(rng, int(n), scale) for n, scale in zip(numbers, _SIDES, strict=True)]

    def correction(params: Any, linear: Any, batch: Example, scale: int) -> Array:
        units, noise = batch.units[:, None, None], batch.noise / batch.units
        detail: Any = network.apply({"params": params}, linear / units, noise, batch.setting, scale)
        return jax.vmap(wiener.Filter.unseen)(batch.filter, units * detail)

    def init(key: PRNGKeyArray) -> TrainState:
        params: dict[str, Any] = {}
        for scale in _SIDES:
            one = jax.tree.map(
                lambda part: part[None], _example(np.random.default_rng(0), 0, scale)
            )
            params |= network.init(key, one.fine, one.noise, one.setting, scale)["params"]
        return TrainState.create(apply_fn=network.apply, params=params, tx=optimizer)

    def gain(params: Any, batch: Example, scale: int) -> Float[Array, ""]:
        linear = jax.vmap(wiener.Filter.deconvolve)(batch.filter, batch.coarse)
        before, after = (
            jnp.mean((estimate - batch.fine) ** 2, (1, 2, 3)) + 1e-9
            for estimate in (linear, linear + correction(params, linear, batch, scale))
        )
        return 10 * jnp.log10(before / after).mean()

    def step(state: TrainState, batches: Any, _: PRNGKeyArray) -> tuple[TrainState, Metrics]:
        def loss(params: Any) -> tuple[Array, Metrics]:
            gains = {
                f"dB over Wiener at scale {scale}": gain(params, batch, scale)
                for scale, batch in zip(_SIDES, batches, strict=True)
            }
            return -jnp.stack(list(gains.values())).mean() / 4, gains

        return optimizers.descend(state, loss)

    return loop.Task(
        endless(range(config.data.maps), examples, config.seed),
        init,
        step,
        lambda state: {"params": state.params},
        {"trained_on": "dead leaves of random colours, under random blur and noise"},
    )


def _example(rng: np.random.Generator, number: int, scale: int) -> Example:
    """The filter is wrong as an estimated one is: in its blur, its prior and its noise."""
    side = _SIDES[scale]
    fine, spreads = synthesis.any_colours(rng, number, _LAYOUT, side * scale, GENERAL_AXES)
    fine = ndimage.gaussian_filter(fine, rng.uniform(0, 0.6), axes=(0, 1))  # No truth is sharp.

    told = int(np.clip(rng.normal(10, 6.5), 0, len(_BLURS) - 1))
    true = int(np.clip(told + rng.choice([-1, 0, 0, 0, 0, 1, 2]), 0, len(_BLURS) - 1))
    sensor, matrix = PointSpread(scale, scale * _BLURS[told]), _matrix(scale, true)
    clean = separable(matrix, matrix, fine)
    level = clean[..., 0].std() * (log_uniform(rng, 0.002, 0.12) if rng.random() < 0.75 else 1e-4)
    coarse = clean + np.float32(level) * rng.standard_normal(clean.shape, np.float32)

    knee, slope = log_uniform(rng, 0.03, 0.2), rng.uniform(1.25, 1.6)
    noise = level * rng.lognormal(0, 0.15, GENERAL_AXES)
    prior = wiener.Prior(*np.array(np.broadcast_arrays(knee, slope, 0, noise), np.float32))
    noiseless = wiener.Filter.of(prior, sensor, side, side)
    shares = wiener.cosine_transform(clean) ** 2 / noiseless.seen
    power = shares.reshape(-1, GENERAL_AXES)[1:].mean(axis=0) * rng.lognormal(0, 0.5) + 1e-12
    prior = prior._replace(ratio=np.clip(noise**2 / power, 1e-10, 1e5).astype(np.float32))
    example = Example(
        fine,
        coarse,
        noiseless._replace(seen=noiseless.seen + prior.ratio),
        prior.noise,
        estimators.setting(prior, sensor),
        estimators.units(spreads),
    )
    return jax.tree.map(np.float32, example)


@functools.cache
def _matrix(scale: int, blur: int) -> Float[np.ndarray, "side fine"]:
    return PointSpread(scale, scale * _BLURS[blur]).matrix(_SIDES[scale])

"""Optimisers from a config, and one step of descent."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax.training.train_state import TrainState
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from hsijax.config import choice, require

Metrics = dict[str, Float[Array, ""]]

_MUON_DECAY = 0.02


def from_config(config: ConfigDict, gain: float = 1) -> optax.GradientTransformation:
    """The optimiser and schedule that `config.optimizer` names, at `gain` times its rate."""
    rate, period = gain * config.optimizer.learning_rate, config.optimizer.period
    require(config, "optimizer.learning_rate", rate > 0, "positive")
    halving = config.optimizer.schedule == "halving"
    require(config, "optimizer.period", period >= halving, f"at least {halving:d}")
    schedules = {
        "constant": lambda: optax.constant_schedule(rate),
        "halving": lambda: optax.exponential_decay(rate, period, 0.5, staircase=True),
        "cosine": lambda: optax.warmup_cosine_decay_schedule(
            rate / 20, rate, config.steps // 20, config.steps
        ),
        "late_cosine": lambda: optax.join_schedules(
            [lambda _: rate, optax.cosine_decay_schedule(rate, max(config.steps - period, 1))],
            [period],
        ),
    }
    course = choice(config, "optimizer.schedule", schedules)()
    warmup, decay = config.optimizer.get("warmup", 0), config.optimizer.get("weight_decay", 0.0)
    require(config, "optimizer.warmup", warmup >= 0, "at least 0")
    require(config, "optimizer.weight_decay", decay >= 0, "at least 0")

    def warmed(step: Array) -> Array:
        return course(step) * jnp.minimum((step + 1) / warmup, 1)

    schedule = warmed if warmup else course
    adam = functools.partial(optax.adamw, weight_decay=decay) if decay else optax.adam
    muon = functools.partial(_muon, decay=decay or _MUON_DECAY)
    build = choice(config, "optimizer.name", {"adam": adam, "muon": muon})
    if (batches := config.optimizer.accumulation) == 1:
        return build(schedule, *config.optimizer.betas)
    # A step is still one batch, and schedules still count steps.
    inner = build(lambda updates: schedule(updates * batches), *config.optimizer.betas)
    return optax.MultiSteps(inner, batches).gradient_transformation()


def descend(
    state: TrainState, loss: Callable[[Any], tuple[Float[Array, ""], Metrics]]
) -> tuple[TrainState, Metrics]:
    """One update of one set of parameters. A GAN's step calls this once for each player."""
    (value, metrics), gradients = jax.value_and_grad(loss, has_aux=True)(state.params)
    return state.apply_gradients(grads=gradients), {"loss": value} | metrics


def _muon(
    schedule: optax.Schedule, first: float, second: float, decay: float
) -> optax.GradientTransformation:
    """Muon on dense and convolution kernels, and Adam on the rest, after clipping."""

    def axes(kernel: Array) -> optax.contrib.MuonDimensionNumbers | None:
        *inputs, output = range(max(kernel.ndim, 1))
        return optax.contrib.MuonDimensionNumbers(tuple(inputs), output) if inputs else None

    muon = optax.contrib.muon(
        schedule,
        weight_decay=decay,
        adam_b1=first,
        adam_b2=second,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda params: jax.tree.map(axes, params),
    )
    return optax.chain(optax.clip_by_global_norm(1.0), muon)

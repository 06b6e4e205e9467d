"""StyleGAN3 under the non-saturating loss, with R1 and adaptive augmentation."""

import copy
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax.training.train_state import TrainState
from jaxtyping import Array, Float, PRNGKeyArray
from ml_collections import ConfigDict

from hsijax.config import at_least, require
from hsijax.methods.ubf.generators.base import AveragedState, Batch, Images, Labels, Layout
from hsijax.models import stylegan3
from hsijax.models.augmentation import augment
from hsijax.models.randomness import for_parameters, normal
from hsijax.training import adversarial, optimizers
from hsijax.training.optimizers import Metrics

_PENALISED = slice(None, None, 4)  # R1 on a part of every batch stands in for lazy regularisation
_TARGET_SIGN = 0.6  # the mean sign of real logits, above which augmentation grows
_RAMP = 500_000  # images, over which its probability can go from 0 to 1
_AVERAGE_RAMP = 0.05  # of the steps so far, which the average's half-life does not exceed
_WHITENING = 0.75  # the power of a mode's amplitudes that the players do not have to learn
_SPREAD = 0.4  # of the images that they see, about that of a photograph from -1 to 1
_VIEWS = 2 * math.pi, 1000, 1000  # the spread of a random turn, and of shifts in pixels


class State(NamedTuple):
    generator: AveragedState
    buffers: dict[str, Any]
    discriminator: TrainState
    augmentation: Float[Array, ""]  # its probability


class StyleGan3:
    def __init__(self, config: ConfigDict, layout: Layout) -> None:
        own, size = config.model.stylegan3, layout.size
        require(config, "data.crop", size >= 16 and size.bit_count() == 1, "16, 32, 64, ...")
        at_least(config, 3, "model.stylegan3.layers")
        self.layout, self._latent, self._r1_weight = layout, own.latent, own.r1_weight
        widths = own.channel_base, own.channel_max
        decay, half_life = own.get("magnitude_decay", 0.99), own.get("half_life", 0.0)
        gain = own.get("discriminator_gain", 1.0)
        require(config, "model.stylegan3.magnitude_decay", 0 <= decay < 1, "from 0 to below 1")
        require(config, "model.stylegan3.half_life", half_life >= 0, "at least 0")
        require(config, "model.stylegan3.discriminator_gain", gain > 0, "positive")
        self._weighting = functools.partial(_halving, half_life) if half_life else None
        self.network = stylegan3.Generator(
            (size, layout.channels), layout.modes, own.layers, *widths, own.margin, decay
        )
        self.discriminator = stylegan3.Discriminator(layout.modes, *widths)
        self._ramp_steps = _RAMP / config.batch_size
        config = copy.deepcopy(config)
        config.optimizer.update(name="adam", betas=(0.0, 0.99))  # Momentum unsettles the game.
        self.optimizer = optimizers.from_config(config, own.rate_gain)
        self._critic_optimizer = optimizers.from_config(config, gain * own.rate_gain)
        self.sample = jax.jit(self._sample)

    def init(self, key: PRNGKeyArray) -> State:
        (images, modes), (first, second) = (
            self.layout.blank(),
            jax.random.split(for_parameters(key)),
        )
        variables = self.network.init(first, *self._inputs(key[None], modes))
        critic = self.discriminator.init(second, images, modes)["params"]
        return State(
            AveragedState.start(variables["params"], self.optimizer, self._weighting),
            dict(variables["buffers"]),
            TrainState.create(apply_fn=None, params=critic, tx=self._critic_optimizer),
            jnp.zeros(()),
        )

    def step(self, state: State, batch: Batch, key: PRNGKeyArray) -> tuple[State, Metrics]:
        """The discriminator moves, then the generator, on the same generated images."""
        latent_key, real_key, fake_key = jax.random.split(key, 3)
        modes = batch.modes
        inputs = self._inputs(jax.random.split(latent_key, len(modes)), modes)
        real = self.layout.filter(batch.images, 1 / self._colouring(modes))
        real = augment(real, real_key, state.augmentation)

        def generate(params: Any) -> tuple[Images, Any]:
            variables = {"params": params, "buffers": state.buffers}
            images, updated = self.network.apply(variables, *inputs, mutable="buffers")
            return augment(images, fake_key, state.augmentation), updated["buffers"]

        def judge(params: Any, images: Images, labels: Labels = modes) -> Any:
            return self.discriminator.apply({"params": params}, images, labels)

        fake, pull_back, buffers = jax.vjp(generate, state.generator.params, has_aux=True)

        def discriminator_loss(params: Any) -> tuple[Array, Metrics]:
            logits = judge(params, real)
            slopes = jax.grad(lambda x: judge(params, x, modes[_PENALISED]).sum())(real[_PENALISED])
            penalty = jnp.sum(slopes**2) / len(slopes)
            loss = adversarial.discriminator_loss(logits, judge(params, fake))
            metrics = {"r1": penalty, "real sign": jnp.sign(logits).mean()}
            return loss + self._r1_weight / 2 * penalty, metrics

        critic, metrics = optimizers.descend(state.discriminator, discriminator_loss)
        loss, slopes = jax.value_and_grad(
            lambda images: adversarial.generator_loss(judge(critic.params, images))
        )(fake)
        generator = state.generator.apply_gradients(grads=pull_back(slopes)[0])

        change = jnp.sign(metrics["real sign"] - _TARGET_SIGN) / self._ramp_steps
        probability = jnp.clip(state.augmentation + change, 0, 1)
        metrics |= {"generator loss": loss, "augmentation": probability}
        return State(generator, buffers, critic, probability), metrics

    def export(self, state: State) -> dict[str, Any]:
        return {"params": state.generator.average, "buffers": state.buffers}

    def _sample(self, variables: dict[str, Any], modes: Labels, keys: PRNGKeyArray) -> Images:
        images: Any = self.network.apply(variables, *self._inputs(keys, modes))
        return self.layout.filter(images, self._colouring(modes))

    def _inputs(self, keys: PRNGKeyArray, modes: Labels) -> tuple[Array, Labels, Array]:
        """A mode is stationary, so each crop is a random view of the generator's endless plane.

        Left to find its own poses, a briefly trained generator draws one picture over and over.
        """
        drawn = normal(keys, 0, (self._latent + 3,))
        spread = jnp.zeros(3) if self.layout.spectra is None else jnp.array(_VIEWS)
        return drawn[:, 3:], modes, spread * drawn[:, :3]

    def _colouring(self, modes: Labels) -> Images:
        """The gains from what the players see to a standardised crop."""
        amplitudes = self.layout.amplitudes(modes)
        if self.layout.spectra is None:
            return amplitudes
        gains = amplitudes**_WHITENING
        spread = jnp.sqrt(jnp.mean((amplitudes / gains) ** 2, axis=(1, 2), keepdims=True))
        return gains * spread / _SPREAD


def _halving(half_life: float, steps: Any) -> Array:
    """The newest step's share of the original's average."""
    return 1 - 0.5 ** (1 / jnp.minimum(half_life, _AVERAGE_RAMP * steps))

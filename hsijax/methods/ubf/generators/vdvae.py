"""A very deep VAE of crops that their mode's spectrum has whitened."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray
from ml_collections import ConfigDict

from hsijax.config import require
from hsijax.methods.ubf.generators.base import AveragedState, Batch, Images, Labels, Layout
from hsijax.models.randomness import for_parameters, normal
from hsijax.models.vdvae import VeryDeepVae
from hsijax.training import optimizers
from hsijax.training.optimizers import Metrics

_CLIP = 0.7  # of the norm at which an update is skipped


class Vdvae:
    def __init__(self, config: ConfigDict, layout: Layout) -> None:
        own = config.model.vdvae.to_dict()
        self._skip_above, scales = own.pop("skip_above"), len(own["decoder_blocks"])
        decay = own.pop("average_decay", 0.0)
        require(config, "model.vdvae.average_decay", 0 <= decay < 1, "from 0 to below 1")
        self._weighting = (lambda _: 1 - decay) if decay else None
        paired = len(own["encoder_blocks"]) == scales > 1
        require(config, "model.vdvae.encoder_blocks", paired, "two or more, as decoder_blocks are")
        multiple = own["patch"] * 2 ** (scales - 1)
        require(config, "data.crop", layout.size % multiple == 0, f"a multiple of {multiple}")
        self.layout, self._temperature = layout, config.predict.get("temperature", 1.0)
        require(config, "predict.temperature", self._temperature > 0, "positive")
        self.network = VeryDeepVae((layout.size, layout.channels), layout.modes, **own)
        clip = optax.clip_by_global_norm(_CLIP * self._skip_above)
        self.optimizer = optax.chain(clip, optimizers.from_config(config))
        self.sample = jax.jit(self._sample)

    def init(self, key: PRNGKeyArray) -> AveragedState:
        images, modes = self.layout.blank()
        params = self.network.init(for_parameters(key), modes, key[None], images)["params"]
        return AveragedState.start(params, self.optimizer, self._weighting)

    def step(self, state: AveragedState, batch: Batch, key: PRNGKeyArray) -> tuple[Any, Metrics]:
        """Descends the negative ELBO, in nats a value, unless its gradient is too large."""
        white = self.layout.filter(batch.images, 1 / self.layout.amplitudes(batch.modes))
        keys = jax.random.split(key, len(white))

        def loss(params: Any) -> tuple[Array, Array]:
            outputs: Any = self.network.apply({"params": params}, batch.modes, keys, white)
            mean, log_spread, divergences = outputs
            distortion = jnp.mean(0.5 * ((white - mean) * jnp.exp(-log_spread)) ** 2 + log_spread)
            rate = divergences.sum() / white.size
            return distortion + 0.5 * math.log(2 * math.pi) + rate, rate

        (value, rate), gradients = jax.value_and_grad(loss, has_aux=True)(state.params)
        sound = optax.tree.norm(gradients) < self._skip_above
        state = optax.tree.where(sound, state.apply_gradients(grads=gradients), state)
        return state, {"loss": value, "divergence": rate, "skipped": 1.0 - sound}

    def export(self, state: AveragedState) -> dict[str, Any]:
        return {"params": state.average}

    def _sample(self, variables: dict[str, Any], modes: Labels, keys: PRNGKeyArray) -> Images:
        outputs: Any = self.network.apply(variables, modes, keys, temperature=self._temperature)
        mean, log_spread, divergences = outputs
        noise = normal(keys, divergences.shape[1], self.layout.shape)  # a draw that no block took
        white = mean + self._temperature * jnp.exp(log_spread) * noise
        return self.layout.filter(white, self.layout.amplitudes(modes))

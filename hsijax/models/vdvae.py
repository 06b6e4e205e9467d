"""The very deep VAE (Child, 2021), with a Gaussian likelihood for continuous images."""

import math

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hsijax.models.patches import enlarge, fold, shrink, unfold
from hsijax.models.randomness import normal

Maps = Float[Array, "batch _rows _columns _channels"]

_LOG_SPREAD_LIMIT = 6.0


class VeryDeepVae(nn.Module):
    """A top-down hierarchy of latent blocks, each with a prior learned from those above it.

    Attributes:
        shape: The side and the channels of an image.
        labels: How many labels there are.
        width: The channels between blocks.
        bottleneck: The channels inside a block.
        latent: The latent channels of a block.
        encoder_blocks: Bottom-up blocks at each scale. Each scale halves the side of the one
            before, except the last, which is a single pixel.
        decoder_blocks: Latent blocks at the same scales.
        patch: The side of the squares of pixels that the finest scale takes as one.
        largest_bias: Scales up to this side start from a learned map. With 0, all do.
    """

    shape: tuple[int, int]
    labels: int
    width: int
    bottleneck: int
    latent: int
    encoder_blocks: tuple[int, ...]
    decoder_blocks: tuple[int, ...]
    patch: int
    largest_bias: int = 0

    @nn.compact
    def __call__(
        self,
        label: Int[Array, " batch"],
        keys: PRNGKeyArray,
        image: Maps | None = None,
        temperature: float = 1,
    ) -> tuple[Maps, Maps, Float[Array, "batch blocks"]]:
        """Each pixel's mean and log standard deviation, and each block's KL divergence in nats.

        Latents come from the posterior of `image`, or with no image from the prior. `keys` has
        one key for each image, and `temperature` multiplies the spread of every draw.
        """
        size, channels = self.shape
        sides = [size // self.patch >> n for n in range(len(self.decoder_blocks) - 1)] + [1]
        evidence = {} if image is None else self._bottom_up(image, sides)
        gain = 1 / math.sqrt(sum(self.decoder_blocks))
        context = nn.Embed(self.labels, self.width, name="label")(label)[:, None, None]

        maps = jnp.zeros_like(context)
        divergences: list[Array] = []
        for side, count in reversed(list(zip(sides, self.decoder_blocks, strict=True))):
            maps = enlarge(maps, side // maps.shape[1])
            if side <= (self.largest_bias or side):
                bias = self.param(f"bias_{side}", nn.initializers.zeros, (side**2 * self.width,))
                maps += bias.reshape(side, side, -1)
            maps += context
            for index in range(count):
                block = _LatentBlock(self.bottleneck, self.latent, gain, name=f"top_{side}_{index}")
                noise = temperature * normal(keys, len(divergences), (side, side, self.latent))
                maps, divergence = block(maps, evidence.get(side), noise)
                divergences.append(divergence)

        last = nn.Dense(2 * channels * self.patch**2, kernel_init=nn.initializers.zeros, name="out")
        mean, log_spread = jnp.split(unfold(last(maps), self.patch), 2, axis=-1)
        return mean, _bounded(log_spread), jnp.stack(divergences, axis=1)

    def _bottom_up(self, image: Maps, sides: list[int]) -> dict[int, Maps]:
        maps = nn.Conv(self.width, (3, 3), name="stem")(fold(image, self.patch))
        gain, evidence = 1 / math.sqrt(sum(self.encoder_blocks)), {}
        for side, count in zip(sides, self.encoder_blocks, strict=True):
            maps = shrink(maps, maps.shape[1] // side)
            for index in range(count):
                maps += _Bottleneck(self.bottleneck, self.width, gain, name=f"up_{side}_{index}")(
                    maps
                )
            evidence[side] = maps
        return evidence


def gaussian_divergence(mean: Array, log_spread: Array, to_mean: Array, to_log: Array) -> Array:
    """KL(N(mean, exp(log_spread)^2) || N(to_mean, exp(to_log)^2)), element by element."""
    ratio, distance = log_spread - to_log, (mean - to_mean) * jnp.exp(-to_log)
    return 0.5 * (jnp.exp(2 * ratio) + distance**2 - 1) - ratio


class _LatentBlock(nn.Module):
    bottleneck: int
    latent: int
    gain: float

    @nn.compact
    def __call__(
        self, maps: Maps, evidence: Maps | None, noise: Maps
    ) -> tuple[Maps, Float[Array, " batch"]]:
        width, latent = maps.shape[-1], self.latent
        prior = _Bottleneck(self.bottleneck, 2 * latent + width, 0, name="prior")(maps)
        mean, log_spread, update = jnp.split(prior, [latent, 2 * latent], axis=-1)
        log_spread, divergence = _bounded(log_spread), jnp.zeros(len(maps))
        if evidence is not None:
            posterior = _Bottleneck(self.bottleneck, 2 * latent, 1, name="posterior")
            own_mean, own_log = jnp.split(posterior(jnp.concatenate([maps, evidence], -1)), 2, -1)
            own = own_mean, _bounded(own_log)
            divergence = gaussian_divergence(*own, mean, log_spread).sum(axis=(1, 2, 3))
            mean, log_spread = own
        project = nn.Dense(width, kernel_init=_scaled(self.gain), name="project")
        maps += update + project(mean + jnp.exp(log_spread) * noise)
        return maps + _Bottleneck(self.bottleneck, width, self.gain, name="mix")(maps), divergence


class _Bottleneck(nn.Module):
    """Four convolutions after GELUs: 1 x 1, 3 x 3, 3 x 3 and 1 x 1. The last starts at `gain`."""

    middle: int
    outputs: int
    gain: float

    @nn.compact
    def __call__(self, maps: Maps) -> Maps:
        kernel = (3, 3) if maps.shape[1] > 2 else (1, 1)
        maps = nn.Dense(self.middle, kernel_init=_scaled(1.4))(nn.gelu(maps))
        for _ in range(2):
            maps = nn.Conv(self.middle, kernel, kernel_init=_scaled(1.4))(nn.gelu(maps))
        return nn.Dense(self.outputs, kernel_init=_scaled(self.gain))(nn.gelu(maps))


def _scaled(gain: float) -> nn.initializers.Initializer:
    return nn.initializers.variance_scaling(gain**2, "fan_in", "uniform")


def _bounded(log_spread: Maps) -> Maps:
    """Keeps a constant channel, which has an unbounded likelihood, from overflowing."""
    return _LOG_SPREAD_LIMIT * jnp.tanh(log_spread / _LOG_SPREAD_LIMIT)

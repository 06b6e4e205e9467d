"""An unfolded solver that brings Sentinel-2's 20 and 60 m bands to 10 m."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsijax.methods.cos2a.edition1 import sharpening
from hsijax.methods.cos2a.edition1.sharpening import Gains, Image
from hsijax.sensors.blocks import block_mean
from hsijax.sensors.sentinel2 import BANDS_10M, BANDS_20M, BANDS_60M

Bands = Float[Array, "batch rows columns 12"]

_PENALTY = 2e-3  # of the plain regression, and where the learned ones start
_FINE, _COARSE = len(BANDS_10M), len(BANDS_20M)
_ORDER = np.argsort(np.r_[BANDS_10M, BANDS_20M, BANDS_60M])

_Readout = functools.partial(nn.Dense, kernel_init=nn.initializers.zeros)


class Sharpener(nn.Module):
    """Alternates a learned prior with the exact data step of a local regression.

    In each stage, convolutions propose gains from the 10 m to the 20 m bands and a penalty, and
    the data step finds the gains near them that fit the neighbourhood. A last convolution corrects
    each block. All of it runs on the 20 m grid, on features divided by the local contrast. Before
    training it is the plain local regression.

    Attributes:
        width: Channels of the convolutions.
        stages: Learned data steps.
        depth: Convolutions before each data step, and after the last.
    """

    width: int
    stages: int
    depth: int

    @nn.compact
    def __call__(self, sentinel: Bands) -> tuple[Bands, Float[Array, "batch rows/2 columns/2 1"]]:
        """The sharp bands, and the likely size of their error. Sides must be multiples of 6."""
        fine, coarse = sentinel[..., BANDS_10M], block_mean(sentinel[..., BANDS_20M], 2)
        fine_means, fine_details = sharpening.split(fine)
        novel = fine_details - sharpening.interpolated_details(fine_means)
        interpolated = sharpening.interpolated_details(coarse)

        means = jnp.concatenate([fine_means, coarse], axis=-1)
        edges = means - sharpening.smooth(means)
        fine_edges, coarse_edges = edges[..., :_FINE], edges[..., _FINE:]
        moments = sharpening.local_moments(fine_edges, coarse_edges)
        contrast = jnp.sqrt(sharpening.smooth(_power(edges) + _power(_flat(novel))) + 1e-6)
        brightness = jnp.sqrt(_power(means) + 1e-4)

        def outcome(gains: Gains) -> Image:
            """The details that these gains add, and what they fail to explain one scale up."""
            misfit = (
                coarse_edges - sharpening.apply_gains(fine_edges[..., None, :], gains)[..., 0, :]
            )
            added = _flat(sharpening.apply_gains(novel, gains))
            return jnp.concatenate([added, 2 * misfit], axis=-1) / contrast

        gains = sharpening.fit_gains(moments, 0.0, _PENALTY)
        features = [
            jnp.concatenate([edges, _flat(novel), _flat(interpolated)], axis=-1) / contrast,
            2 * (means / brightness - 0.8),
            jnp.log(brightness / 0.15),
            jnp.log(contrast / 0.01) / 2,
            outcome(gains),
        ]
        hidden = nn.Dense(self.width)(jnp.concatenate(features, axis=-1))
        for _ in range(self.stages):
            hidden = self._convolve(hidden)
            summary = block_mean(nn.relu(hidden), 3)
            penalty = _PENALTY * jnp.exp(5 * jnp.tanh(_Readout(_FINE)(summary) / 5))
            gains = sharpening.fit_gains(moments, 0.3 * self._gains(summary), penalty)
            hidden += nn.Dense(self.width)(outcome(gains))

        hidden = self._convolve(hidden)
        gains = gains * (1 + 0.2 * _Readout(_COARSE)(hidden))[..., None, :]
        details = interpolated + sharpening.apply_gains(novel, gains + 0.2 * self._gains(hidden))
        details += (0.1 * contrast * _Readout(3 * _COARSE)(hidden)).reshape(details.shape)
        middle = sharpening.merge(coarse, details)

        guides = jnp.stack([fine[..., 0], middle[..., 3]], axis=-1)  # B02 for B01, B8A for B09
        broad = sharpening.follow(guides, block_mean(sentinel[..., BANDS_60M], 6))
        error = 0.2 * contrast * jnp.exp(_Readout(1)(jax.lax.stop_gradient(hidden)) / 4)
        return jnp.concatenate([fine, middle, broad], axis=-1)[..., _ORDER], error

    def _convolve(self, hidden: Image) -> Image:
        gentle = nn.initializers.variance_scaling(0.5, "fan_in", "normal")
        for _ in range(self.depth):
            hidden += nn.Conv(self.width, (3, 3), kernel_init=gentle)(nn.relu(hidden))
        return hidden

    def _gains(self, hidden: Image) -> Gains:
        return _Readout(_FINE * _COARSE)(hidden).reshape(*hidden.shape[:3], _FINE, _COARSE)


def _flat(details: sharpening.Details) -> Image:
    return details.reshape(*details.shape[:3], -1)


def _power(image: Image) -> Image:
    return jnp.mean(image**2, axis=-1, keepdims=True)

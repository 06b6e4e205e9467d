"""The residual dense network of Zhang et al., as RDN-DL publishes it and as two correctors."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from hsijax.models.patches import fold, unfold

Features = Float[Array, "batch rows columns channels"]

_PIXEL_WIDTH = 24


class Trunk(nn.Module):
    """Shallow features, residual dense blocks, and the fusion of all their outputs.

    Attributes:
        width: Channels between blocks.
        growth: Channels that each layer of a block adds.
        blocks: Residual dense blocks.
        layers: Convolutions in each.
    """

    width: int
    growth: int
    blocks: int
    layers: int

    @nn.compact
    def __call__(self, shallow: Features) -> Features:
        hidden, outputs = nn.Conv(self.width, (3, 3))(shallow), []
        for _ in range(self.blocks):
            hidden = self.block(hidden)
            outputs.append(hidden)
        fused = nn.Dense(self.width)(jnp.concatenate(outputs, axis=-1))
        return shallow + nn.Conv(self.width, (3, 3))(fused)

    def block(self, hidden: Features) -> Features:
        dense = hidden
        for _ in range(self.layers):
            dense = jnp.concatenate([dense, nn.relu(nn.Conv(self.growth, (3, 3))(dense))], -1)
        return hidden + nn.Dense(self.width)(dense)

    @property
    def reach(self) -> int:
        """How many pixels it sees to each side."""
        return self.blocks * self.layers + 2


class AbundanceNetwork(nn.Module):
    """From coarse abundances to fine ones, which a softmax makes positive and sum to one."""

    trunk: Trunk
    scale: int

    @nn.compact
    def __call__(self, coarse: Features) -> Features:
        width = self.trunk.width
        hidden = self.trunk(nn.Conv(width, (3, 3))(coarse))
        for factor in (2, 2) if self.scale == 4 else (self.scale,):
            hidden = unfold(nn.Conv(width * factor**2, (3, 3))(hidden), factor)
        return nn.softmax(nn.Conv(coarse.shape[-1], (3, 3))(hidden))


class Corrector(nn.Module):
    """What a fine estimate lacks. It starts at zero.

    The trunk works on the coarse grid. A perceptron then draws each fine pixel towards the values
    that occur, which is what makes edges steep.
    """

    trunk: Trunk
    scale: int

    @nn.compact
    def __call__(self, estimate: Features) -> Features:
        zeros, kinks = nn.initializers.zeros, nn.initializers.normal(0.7)
        folded = fold(estimate, self.scale)
        hidden = self.trunk(nn.Dense(self.trunk.width)(folded))
        detail = unfold(nn.Dense(folded.shape[-1], kernel_init=zeros)(hidden), self.scale)
        hidden = nn.relu(nn.Dense(_PIXEL_WIDTH, bias_init=kinks)(estimate + detail))
        return detail + nn.Dense(detail.shape[-1], kernel_init=zeros)(hidden)


class GeneralCorrector(nn.Module):
    """What a fine estimate lacks, whatever the scene and the sensor. It starts at zero.

    It sees only differences between pixels, divided by the contrast around them, so it cannot
    learn a scene's colours or units. Each scale has a first and a last layer of its own.
    """

    trunk: Trunk

    @nn.compact
    def __call__(
        self,
        estimate: Features,
        noise: Float[Array, "batch channels"],
        setting: Float[Array, "batch facts"],
        scale: int,
    ) -> Features:
        """`noise` is in the estimate's units, and `setting` describes its blur."""

        def around(image: Array) -> Array:
            return nn.avg_pool(image, (3, 3), padding="SAME", count_include_pad=False)

        folded = fold(estimate, scale)
        levels = folded.reshape(*folded.shape[:3], scale**2, -1).mean(axis=3)
        steps = folded - jnp.tile(around(levels), scale**2)
        contrast = jnp.sqrt(around(around(jnp.mean(steps**2, axis=-1, keepdims=True))) + 1e-12)
        noisiness = jnp.tanh(noise[:, None, None] / contrast)

        width = self.trunk.width
        hidden = nn.Dense(width, name=f"first_{scale}")(steps / contrast)
        hidden += nn.Dense(width, name="noise")(noisiness)
        gain, shift = jnp.split(nn.Dense(2 * width, name="setting")(setting)[:, None, None], 2, -1)
        hidden = self.trunk(hidden * (1 + gain / 2) + shift / 2)
        last = nn.Dense(folded.shape[-1], kernel_init=nn.initializers.zeros, name=f"last_{scale}")
        return unfold(contrast * last(hidden), scale)

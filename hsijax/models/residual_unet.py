"""A U-Net with ResNet's basic blocks in its encoder, and skips that add."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Features = Float[Array, "batch rows columns channels"]


class ResidualUNet(nn.Module):
    """Sides must be multiples of 2 ** levels.

    Attributes:
        widths: Channels of the stem, then of each level. A level halves the resolution.
        blocks: Basic blocks in each level.
        normalise: Instance norm and zero padding, which make each pixel depend on the whole
            image. Otherwise edges are mirrored, and a pixel depends on those within `reach`.
        raw_skips: The wiring of INSS's authors. The stem is not normalised, so that absolute
            values reach the output, and skips are taken before their activation. The stem starts
            per pixel, and the last norm with a gain of 0, so that the context comes in gradually.
    """

    widths: tuple[int, ...]
    blocks: int
    normalise: bool
    raw_skips: bool = False

    @property
    def reach(self) -> int:
        """A bound on the radius that the convolutions see, in pixels."""
        return 1 + (4 * self.blocks + 2) * (2 ** (len(self.widths) - 1) - 1)

    @nn.compact
    def __call__(self, image: Features) -> list[Features]:
        """The decoder's map at each scale, the finest first."""
        if self.raw_skips:
            padding = 1 if self.normalise else "REFLECT"
            hidden = nn.Conv(self.widths[0], (3, 3), padding=padding, kernel_init=centred(1))(image)
        else:
            hidden = nn.leaky_relu(self._convolve(image, self.widths[0]), 0.2)
        skips: list[Features] = []
        for width in self.widths[1:]:
            if self.raw_skips and self.normalise and skips:
                hidden = nn.InstanceNorm(epsilon=1e-5)(hidden)
            skips.append(hidden)
            if self.raw_skips:
                hidden = nn.leaky_relu(hidden, 0.2)
            for block in range(self.blocks):
                stride = 1 if block else 2
                branch = self._convolve(nn.relu(self._convolve(hidden, width, stride)), width)
                shortcut = hidden if block else self._convolve(hidden[:, ::2, ::2], width, size=1)
                hidden = nn.relu(shortcut + branch)

        maps = [hidden]
        for skip in reversed(skips):
            larger = jax.image.resize(hidden, (*skip.shape[:3], hidden.shape[3]), "bilinear")
            gain = 0 if self.raw_skips and skip is skips[0] else 1
            hidden = skip + nn.leaky_relu(self._convolve(larger, skip.shape[3], gain=gain), 0.2)
            maps.insert(0, hidden)
        return [nn.leaky_relu(hidden, 0.2), *maps[1:]] if self.raw_skips else maps

    def _convolve(
        self, hidden: Features, width: int, stride: int = 1, size: int = 3, gain: float = 1
    ) -> Features:
        if not self.normalise:
            return nn.Conv(width, (size, size), stride, padding="REFLECT")(hidden)
        hidden = nn.Conv(width, (size, size), stride, padding=size // 2, use_bias=False)(hidden)
        return nn.InstanceNorm(epsilon=1e-5, scale_init=nn.initializers.constant(gain))(hidden)


def centred(gain: float) -> nn.initializers.Initializer:
    """A kernel that starts as a 1 x 1 one. Random outer taps blur, and are slow to unlearn."""

    def start(key: Array, shape: Sequence[int], dtype: Any = float) -> Array:
        middle = gain * nn.initializers.lecun_normal()(key, shape[2:], dtype)
        return jnp.zeros(shape, dtype).at[shape[0] // 2, shape[1] // 2].set(middle)

    return start

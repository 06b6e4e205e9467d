"""HSI-IPNet's generator, and a small one that corrects a classical fill."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hsijax.models.patches import unfold

Images = Float[Array, "batch rows columns channels"]

PLACES = ("stage1", "stage2", "stage3", "middle", "decoder")  # that attention may follow
EXCITATIONS = {"sigmoid": nn.sigmoid, "tanh": nn.tanh, "relu": nn.relu}

_REDUCTION = 16
_OFFSETS = [
    (reach * down, reach * right)
    for reach in (1, 2, 5)
    for down, right in itertools.product((-1, 0, 1), repeat=2)
    if down or right
]


def _greatest(pixels: Float[Array, "batch pixels channels"]) -> Float[Array, "batch 1 channels"]:
    """By place. The gradient of `max` is NaN if XLA works out its input twice, unequally."""
    return jnp.take_along_axis(pixels, pixels.argmax(axis=1, keepdims=True), axis=1)


SQUEEZES: dict[str, Callable[[Array], Array]] = {
    "max": _greatest,
    "average": functools.partial(jnp.mean, axis=1, keepdims=True),
}


class ChannelAttention(nn.Module):
    """Squeeze-and-excitation (Hu et al., 2018): scales each channel by a view of all of them."""

    squeeze: str
    excitation: str

    @nn.compact
    def __call__(self, features: Images) -> Images:
        channels = features.shape[-1]
        summary = SQUEEZES[self.squeeze](features.reshape(len(features), -1, channels))[:, None]
        hidden = nn.relu(nn.Dense(max(channels // _REDUCTION, 4), use_bias=False)(summary))
        return features * EXCITATIONS[self.excitation](nn.Dense(channels, use_bias=False)(hidden))


class Upsample(nn.Module):
    """A 4 x 4 transposed convolution of stride 2, in its faster sub-pixel form."""

    width: int

    @nn.compact
    def __call__(self, features: Images) -> Float[Array, "batch 2*rows 2*columns width"]:
        # Were the layer to pad, XLA's CPU kernel for its gradient would be ten times slower.
        layer = nn.Conv(4 * self.width, (2, 2), padding="VALID", use_bias=False)
        fine = unfold(layer(jnp.pad(features, ((0, 0), (1, 1), (1, 1), (0, 0)))), 2)[:, 1:-1, 1:-1]
        return fine + self.param("bias", nn.initializers.zeros, (self.width,))


class Generator(nn.Module):
    """An encoder, dilated residual blocks and a decoder, for images of any size.

    Attributes:
        outputs: Channels of the result, which has no activation.
        width: Channels at full resolution. They double at each of the two halvings.
        blocks: Residual blocks at quarter resolution.
        attention: Comma-separated `PLACES`.
        squeeze: One of `SQUEEZES`.
        excitation: One of `EXCITATIONS`.
        light: For corrections: 1 x 1 outer kernels, not 7 x 7; zero padding; and skip connections
            in place of instance norm.
    """

    outputs: int
    width: int = 64
    blocks: int = 8
    attention: str = "stage1,stage2,stage3"
    squeeze: str = "max"
    excitation: str = "sigmoid"
    light: bool = False

    @nn.compact
    def __call__(self, image: Images) -> Float[Array, "batch rows columns outputs"]:
        outer = 1 if self.light else 7

        def convolve(name: str, hidden: Array, width: int, side: int, dilation: int = 1) -> Array:
            if side == 1:  # XLA multiplies matrices faster than it convolves.
                return nn.Dense(width, name=name)(hidden)
            layer = functools.partial(nn.Conv, width, (side, side), kernel_dilation=dilation)
            if self.light:
                return layer(name=name)(hidden)
            reach = (dilation * (side // 2),) * 2
            mirrored = jnp.pad(hidden, ((0, 0), reach, reach, (0, 0)), "reflect")
            # The spare row is for speed: XLA's CPU kernel for no padding is up to 15 times slower.
            return layer(name=name, padding=((0, 1), (0, 0)))(mirrored)[:, :-1]

        def norm(hidden: Array) -> Array:
            if self.light:
                return hidden
            return nn.InstanceNorm(epsilon=1e-5, use_bias=False, use_scale=False)(hidden)

        def attend(place: str, hidden: Array) -> Array:
            if place not in self.attention.split(","):
                return hidden
            return ChannelAttention(self.squeeze, self.excitation, name=f"{place}_attention")(
                hidden
            )

        _, rows, columns, _ = image.shape
        hidden = jnp.pad(image, ((0, 0), (0, -rows % 4), (0, -columns % 4), (0, 0)), "edge")
        hidden = attend("stage1", nn.relu(norm(convolve("stage1", hidden, self.width, outer))))
        skips = []
        for place, width in (("stage2", 2 * self.width), ("stage3", 4 * self.width)):
            skips.append(hidden)
            hidden = nn.Conv(width, (4, 4), 2, padding=1, name=place)(hidden)
            hidden = attend(place, nn.relu(norm(hidden)))
        for index in range(self.blocks):
            inner = convolve(f"dilated{index}", hidden, 4 * self.width, 3, dilation=2)
            hidden += norm(convolve(f"plain{index}", nn.relu(norm(inner)), 4 * self.width, 3))
        hidden = attend("middle", hidden)
        for skip in reversed(skips):
            hidden = nn.relu(norm(Upsample(skip.shape[-1])(hidden)))
            hidden = hidden + skip if self.light else hidden
        result = convolve("head", attend("decoder", hidden), self.outputs, outer)
        return result[:, :rows, :columns]


class Painter(nn.Module):
    """The published model: from bands in [0, 1], black where damaged, to all of them anew."""

    options: Mapping[str, Any]  # of the generator

    @nn.compact
    def __call__(self, damaged: Images, holes: Bool[Array, "batch rows columns"]) -> Images:
        generator = Generator(damaged.shape[-1], name="generator", **self.options)
        return (nn.tanh(generator(jnp.where(holes[..., None], 0, damaged))) + 1) / 2


class Corrector(nn.Module):
    """Moves each filled pixel toward or away from 24 of its neighbours.

    The generator sees only how far apart spectra are, and gives one weight per neighbour for all
    channels. So it cannot learn a scene's colours by heart, and its weights suit any sensor.
    """

    options: Mapping[str, Any]  # of the generator

    @nn.compact
    def __call__(self, fill: Images, holes: Bool[Array, "batch rows columns"]) -> Images:
        batch, rows, columns, channels = fill.shape
        places = np.mgrid[:rows, :columns][..., None] + np.transpose(_OFFSETS)[:, None, None]
        around = np.ravel_multi_index(tuple(places), (rows, columns), "clip")
        steps = fill.reshape(batch, -1, channels)[:, around] - fill[..., None, :]

        distances = jnp.log(jnp.sum(steps**2, axis=-1) + 1e-5)
        level = distances.mean(axis=-1, keepdims=True)
        guessed = holes.reshape(batch, -1)[:, around]
        features = [(distances - level) / 2, level / 3 + 2, guessed, holes[..., None]]
        generator = Generator(len(_OFFSETS), light=True, name="generator", **self.options)
        weights = holes[..., None] * generator(jnp.concatenate(features, axis=-1)) / 8
        return fill + jnp.sum(weights[..., None] * steps, axis=-2)

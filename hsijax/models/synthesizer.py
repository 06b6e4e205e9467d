"""INSS's generator: from colours to abundances, and from those to spectra."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hsijax.models import neural_mixing
from hsijax.models.neural_mixing import Abundances, Generated, Spectra
from hsijax.models.residual_unet import Features, ResidualUNet, centred
from hsijax.solvers.reweighting import match_colour

_DARKEST = 0.02  # keeps the logarithm of a colour finite


class Optics(NamedTuple):
    """What is fixed before training.

    Attributes:
        endmembers: The library's reflectances.
        sunlight: Where the illumination starts.
        rgb: The input's red, green and blue among the bands.
        centre: The mean of the training colours, after `tone`.
        whitening: Scales them for the networks.
    """

    endmembers: Float[Array, "materials bands"]
    sunlight: Float[Array, " bands"]
    rgb: Int[Array, " 3"]
    centre: Float[Array, " 3"]
    whitening: Float[Array, "3 3"]


class Synthesis(NamedTuple):
    """A cube and its causes. At order 1 it is the linear mixture, and nothing is generated."""

    cube: Spectra
    linear: Spectra
    abundances: Abundances
    generated: Generated | None


class Synthesizer(nn.Module):
    """The abundance network, the illumination and the hypernetwork. Fields are `config.model`.

    Attributes:
        widths: Channels of the U-Net's stem and levels.
        blocks: Basic blocks in each level.
        normalise: Instance norm in the U-Net.
        log_colours: The networks see decorrelated logarithms, and not standardised colours.
        pixel_layers: Per-pixel layers before a 1 x 1 head. With none, the head is 3 x 3.
        colour_steps: Reweightings that make the linear mixture agree with the input.
        skies: Learned illumination curves. With several, a scene's colours vote for a blend.
        order: Of the mixing model, where 1 is linear.
        hidden_layers: Of each generated perceptron. The last has a neuron per material.
        neurons: In each of the others.
        tile: The side of the squares that share generated weights.
        hyper_width: Channels of the hypernetwork.
        detach: The hypernetwork sends no gradient into the U-Net.
        raw_skips: The U-Net has the authors' wiring, whose stem is never normalised.
    """

    widths: tuple[int, ...]
    blocks: int
    normalise: bool
    log_colours: bool
    pixel_layers: int
    colour_steps: int
    skies: int
    order: int
    hidden_layers: int
    neurons: int
    tile: int
    hyper_width: int
    detach: bool
    raw_skips: bool = False

    @property
    def grid(self) -> int:
        """Sides must be multiples of this."""
        return 2 ** (len(self.widths) - 1)

    @property
    def reach(self) -> int:
        """A bound on the radius that the convolutions and the blending see, in pixels."""
        unet = ResidualUNet(self.widths, self.blocks, self.normalise, parent=None)
        return unet.reach + 2 * self.tile

    def tone(self, colours: Float[Array, "*pixels 3"]) -> Float[Array, "*pixels 3"]:
        return jnp.log(jnp.maximum(colours, 0) + _DARKEST) if self.log_colours else colours

    @nn.compact
    def illuminate(
        self, colours: Float[Array, "batch rows columns 3"], optics: Optics
    ) -> Float[Array, "batch bands"]:
        """The solar and atmospheric curve t of each image, from any sample of its pixels."""
        # Flat, so that an optimiser treats it as values and not as a layer's matrix.
        shifts = self.param("skies", nn.initializers.zeros, self.skies * len(optics.sunlight))
        curves = optics.sunlight * jnp.exp(shifts.reshape(self.skies, -1))
        if self.skies == 1:
            return jnp.tile(curves, (len(colours), 1))
        hidden = self._features(colours, optics)
        for layer in range(2):
            hidden = nn.gelu(nn.Dense(32, name=f"voter_{layer}")(hidden))
        return nn.softmax(nn.Dense(self.skies, name="votes")(hidden)).mean((1, 2)) @ curves

    @nn.compact
    def __call__(
        self,
        colours: Float[Array, "batch rows columns 3"],
        optics: Optics,
        illumination: Float[Array, "batch bands"] | None = None,
        halo: int = 0,
        views: int = 1,
    ) -> Synthesis:
        """Eq. 10, less a halo. Given one, neighbouring tiles of the mixer are blended.

        Abundances are averaged over `views` quarter turns of the image.
        """
        if illumination is None:
            illumination = self.illuminate(colours, optics)
        light, features = illumination[:, None, None], self._features(colours, optics)
        unet = ResidualUNet(self.widths, self.blocks, self.normalise, self.raw_skips)
        maps, materials = unet(features), len(optics.endmembers)
        turned = [_turn(unet(_turn(features, k))[0], -k) for k in range(1, views)]
        hidden, repeated = jnp.concatenate([maps[0], *turned]), jnp.concatenate([features] * views)
        proposals = nn.softmax(self._logits(hidden, repeated, materials, halo))

        abundances = match_colour(
            proposals.reshape(views, -1, *proposals.shape[1:]).mean(axis=0),
            optics.endmembers[:, optics.rgb],
            _trim(colours, halo) / light[..., optics.rgb],
            self.colour_steps,
        )
        linear = light * (abundances @ optics.endmembers)
        if self.order == 1:
            return Synthesis(linear, linear, abundances, None)

        inner = (self.neurons,) * (self.hidden_layers - 1)
        count = neural_mixing.parameter_count(materials, inner, self.tile)
        generated = self._generate(maps[self.tile.bit_length() - 1], count)
        if halo:
            generated = _trim(generated, halo // self.tile - 1)
        reflect = neural_mixing.reflect_blended if halo else neural_mixing.reflect
        cube = neural_mixing.mix(linear, reflect(generated, abundances, inner), optics.endmembers)
        return Synthesis(cube, linear, abundances, generated)

    def _features(self, colours: Features, optics: Optics) -> Features:
        return (self.tone(colours) - optics.centre) @ optics.whitening

    def _logits(self, hidden: Features, features: Features, materials: int, halo: int) -> Features:
        if not self.pixel_layers:
            start = centred(0.1) if self.raw_skips else nn.initializers.lecun_normal()
            return _trim(nn.Conv(materials, (3, 3), kernel_init=start, name="head")(hidden), halo)
        hidden = _trim(jnp.concatenate([hidden, features], axis=-1), halo)
        for _ in range(self.pixel_layers):
            hidden = nn.gelu(nn.Dense(4 * self.widths[0])(hidden))
        return nn.Dense(materials, name="head")(hidden)

    def _generate(self, hidden: Features, count: int) -> Generated:
        """The hypernetwork of Eq. 9."""
        start = nn.initializers.normal(0.002)
        hidden = jax.lax.stop_gradient(hidden) if self.detach else hidden
        first = nn.Conv(self.hyper_width, (3, 3), padding="REFLECT", kernel_init=start)
        last = nn.Dense((self.order - 1) * count, kernel_init=start, name="generate")
        return last(nn.leaky_relu(first(hidden), 0.2)).reshape(*hidden.shape[:3], -1, count)


def _turn(image: Array, quarters: int) -> Array:
    return jnp.rot90(image, quarters, (1, 2))


def _trim(image: Array, margin: int) -> Array:
    return image[:, margin : image.shape[1] - margin, margin : image.shape[2] - margin]

"""The alias-free generator StyleGAN3-T (Karras et al., 2021) and its residual discriminator.

Lengths are in units of the image's side, and frequencies in cycles per side. Every filter is
separable and is applied as a banded matrix, which XLA runs far faster than a depthwise convolution.
"""

import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Maps = Float[Array, "batch _rows _columns _channels"]
Styles = Float[Array, "batch latent"]

_TAPS = 6  # of a filter, in samples at the lower of its two rates
_CRITICAL_LAYERS = 2  # the last ones, which trade aliasing for sharpness


class Sampling(NamedTuple):
    """How a layer's maps represent a continuous signal."""

    size: int
    rate: int
    cutoff: float
    half_width: float  # of the filter's transition band
    channels: int


class Generator(nn.Module):
    """From a latent vector and a label to an image.

    The running magnitude of each layer's input, and the Fourier input's waves, are in the
    collection `buffers`. The magnitudes are updated whenever that collection is mutable.

    Attributes:
        shape: The side and the channels of an image.
        labels: How many labels there are.
        layers: Synthesis layers before the last, linear one.
        channel_base: A layer has this many channels over twice its cutoff.
        channel_max: And at most this many.
        margin: Samples kept beyond the image, so that its border gives no position away.
        magnitude_decay: The share of a running magnitude that an update keeps.
    """

    shape: tuple[int, int]
    labels: int
    layers: int
    channel_base: int
    channel_max: int
    margin: int
    magnitude_decay: float = 0.99

    @nn.compact
    def __call__(
        self, latent: Styles, label: Int[Array, " batch"], view: Float[Array, "#batch 3"]
    ) -> Maps:
        """`view` turns the picture, in radians, and moves it down and to the right, in pixels."""
        size, channels = self.shape
        styles, plan = _Mapping(self.labels)(latent, label), self._plan()
        maps = _FourierInput(plan[0])(styles, view / np.array([1, size, size]))
        for source, target in zip([plan[0], *plan], plan, strict=False):
            maps = _ModulatedConv(target.channels, 3, self.magnitude_decay)(maps, styles)
            maps = filtered_leaky_relu(maps, source, target)
        last = _ModulatedConv(channels, 1, self.magnitude_decay, demodulate=False)
        return 0.25 * last(maps, styles)

    def _plan(self) -> list[Sampling]:
        """Cutoffs and stopbands rise geometrically, up to the critically sampled layers."""
        size, plan = self.shape[0], []
        for layer in range(self.layers):
            progress = min(layer / (self.layers - _CRITICAL_LAYERS), 1)
            cutoff = 2 * (size / 4) ** progress
            stopband = 2**2.1 * (size / 2 * 2**0.3 / 2**2.1) ** progress
            rate = 2 ** math.ceil(math.log2(min(2 * stopband, size)))
            side = size if layer == self.layers - 1 else rate + 2 * self.margin
            channels = max(round(min(self.channel_base / 2 / cutoff, self.channel_max)), 1)
            plan.append(Sampling(side, rate, cutoff, max(stopband, rate / 2) - cutoff, channels))
        return plan


class Discriminator(nn.Module):
    """StyleGAN2's: residual blocks down to 4 x 4, the batch's spread, and a label's projection."""

    labels: int
    channel_base: int
    channel_max: int

    @nn.compact
    def __call__(self, image: Maps, label: Int[Array, " batch"]) -> Float[Array, " batch"]:
        def width(side: int) -> int:
            return max(min(self.channel_base // side, self.channel_max), 1)

        maps = _activate(_Equalised(width(image.shape[1]))(image))
        while (side := maps.shape[1]) > 4:
            halve = _banded(np.array([1, 3, 3, 1]) / 8, _grid(side // 2, 2), _grid(side, 1))
            skipped = _Equalised(width(side // 2))(_resample(maps, halve))
            maps = _resample(_activate(_Equalised(width(side), 3)(maps)), halve)
            maps = (skipped + _activate(_Equalised(width(side // 2), 3)(maps))) / math.sqrt(2)

        groups = maps.reshape(-1, math.gcd(len(maps), 4), *maps.shape[1:])
        spread = jnp.sqrt(groups.var(axis=1, keepdims=True) + 1e-8).mean((2, 3, 4), keepdims=True)
        spread = jnp.broadcast_to(spread, (*groups.shape[:-1], 1)).reshape(*maps.shape[:-1], 1)
        maps = _activate(_Equalised(width(4), 3)(jnp.concatenate([maps, spread], axis=-1)))
        features = _Equalised(width(4))(
            _activate(_Equalised(width(4))(maps.reshape(len(maps), -1)))
        )
        direction = nn.Embed(self.labels, width(4), embedding_init=nn.initializers.normal(0.3))
        return jnp.sum(features * (1 + direction(label)), axis=-1) / math.sqrt(width(4))


def filtered_leaky_relu(maps: Maps, source: Sampling, target: Sampling) -> Maps:
    """The non-linearity at twice the sampling rate, less what the target rate would alias."""
    rate = 2 * max(source.rate, target.rate)
    up, down = rate // source.rate, rate // target.rate
    fine = _grid((target.size + _TAPS - 1) * down, 1)
    raising = up * _banded(_low_pass(source, up), fine, _grid(maps.shape[1], up))
    lowering = _banded(_low_pass(target, down), _grid(target.size, down), fine)
    return _resample(_activate(_resample(maps, raising)), lowering)


class _Mapping(nn.Module):
    labels: int

    @nn.compact
    def __call__(self, latent: Styles, label: Int[Array, " batch"]) -> Styles:
        width = latent.shape[-1]
        embedded = nn.Embed(self.labels, width, embedding_init=nn.initializers.normal(1))(label)
        styles = jnp.concatenate([_unit(latent, -1), _unit(embedded, -1)], axis=-1)
        for _ in range(2):
            styles = _activate(_Equalised(width, rate_gain=0.01)(styles))
        return styles


class _FourierInput(nn.Module):
    """Fixed plane waves below the first cutoff, which the style turns and moves."""

    sampling: Sampling

    @nn.compact
    def __call__(self, styles: Styles, view: Float[Array, "#batch 3"]) -> Maps:
        size, rate, cutoff, _, channels = self.sampling

        def draw() -> Float[Array, "3 channels"]:
            area, turn, phase = jax.random.uniform(self.make_rng("params"), (3, channels))
            radius, angle = cutoff * jnp.sqrt(area), 2 * jnp.pi * turn
            return jnp.stack([radius * jnp.sin(angle), radius * jnp.cos(angle), phase])

        down, across, phase = self.variable("buffers", "waves", draw).value
        pose = _Equalised(4, spread=0)(styles) + jnp.array([1, 0, 0, 0])
        pose /= jnp.linalg.norm(pose[:, :2], axis=1, keepdims=True)
        angle, *shift = view.T
        positions = _grid(size, 1 / rate).astype(np.float32)
        grid = _moved(positions[:, None], positions, jnp.cos(angle), jnp.sin(angle), *shift)
        rows, columns = _moved(*grid, *pose.T)
        cycles = rows[..., None] * down + columns[..., None] * across
        return _Equalised(channels)(jnp.sin(2 * jnp.pi * (cycles + phase)))


class _ModulatedConv(nn.Module):
    """A convolution whose input channels the style scales, and whose outputs keep unit size."""

    outputs: int
    side: int
    magnitude_decay: float
    demodulate: bool = True

    @nn.compact
    def __call__(self, maps: Maps, styles: Styles) -> Maps:
        inputs = maps.shape[-1]
        power = self.variable("buffers", "power", jnp.ones, ())
        if self.is_mutable_collection("buffers") and not self.is_initializing():
            current = jax.lax.stop_gradient(jnp.mean(maps**2))
            power.value = current + self.magnitude_decay * (power.value - current)
        shape = self.side, self.side, inputs, self.outputs
        kernel = self.param("kernel", nn.initializers.normal(1), shape)
        scales = 1 + _Equalised(inputs)(styles)
        if self.demodulate:
            gains = jax.lax.rsqrt(scales**2 @ jnp.sum(kernel**2, axis=(0, 1)) + 1e-8)
        else:
            gains = jnp.full((1, 1), 1 / math.sqrt(inputs))
        scaled = maps * (scales * jax.lax.rsqrt(power.value))[:, None, None]
        bias = self.param("bias", nn.initializers.zeros, (self.outputs,))
        return _convolve(scaled, kernel, self.side - 1) * gains[:, None, None] + bias


class _Equalised(nn.Module):
    """A dense layer or a convolution, scaled when used so that all weights learn equally fast."""

    outputs: int
    side: int = 1
    rate_gain: float = 1
    spread: float = 1

    @nn.compact
    def __call__(self, values: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        shape = self.side, self.side, values.shape[-1], self.outputs
        kernel = self.param("kernel", nn.initializers.normal(self.spread / self.rate_gain), shape)
        bias = self.param("bias", nn.initializers.zeros, (self.outputs,))
        kernel *= self.rate_gain / math.sqrt(math.prod(shape[:3]))
        return _convolve(values, kernel, self.side // 2) + self.rate_gain * bias


def _moved(rows: Any, columns: Any, *pose: Float[Array, " #batch"]) -> tuple[Array, Array]:
    """Where points were before a turn, given by its cosine and sine, and then a shift."""
    cosine, sine, top, left = (each[:, None, None] for each in pose)
    rows, columns = rows - top, columns - left
    return cosine * rows - sine * columns, sine * rows + cosine * columns


def _convolve(values: Array, kernel: Float[Array, "side side inputs outputs"], pad: int) -> Array:
    if len(kernel) == 1:
        return values @ kernel[0, 0]
    # On a CPU, the kernel's gradient is many times slower if the convolution pads beyond "SAME".
    more = pad - len(kernel) // 2
    values = jnp.pad(values, ((0, 0), (more, more), (more, more), (0, 0)))
    layout = "NHWC", "HWIO", "NHWC"
    return jax.lax.conv_general_dilated(values, kernel, (1, 1), "SAME", None, None, layout)


def _activate(values: Array) -> Array:
    return math.sqrt(2) * nn.leaky_relu(values, 0.2)


def _unit(values: Array, axis: int) -> Array:
    return values * jax.lax.rsqrt(jnp.mean(values**2, axis, keepdims=True) + 1e-8)


def _grid(count: int, spacing: float) -> Float[np.ndarray, " count"]:
    """The positions of samples around the image's centre."""
    return (np.arange(count) - (count - 1) / 2) * spacing


def _low_pass(sampling: Sampling, factor: int) -> Float[np.ndarray, " taps"]:
    """A Kaiser filter for the signal when it is sampled `factor` times as densely."""
    from scipy import signal  # Slow to import, and the other generators do without it.

    rate = factor * sampling.rate
    return signal.firwin(_TAPS * factor, sampling.cutoff, width=2 * sampling.half_width, fs=rate)


def _banded(
    taps: Float[np.ndarray, " taps"],
    outputs: Float[np.ndarray, " outputs"],
    inputs: Float[np.ndarray, " inputs"],
) -> Float[np.ndarray, "outputs inputs"]:
    """A filter as a matrix between two grids, whose positions are in units of its taps."""
    weights = np.interp(outputs[:, None] - inputs, _grid(len(taps), 1), taps, left=0, right=0)
    return weights.astype(np.float32)


def _resample(maps: Maps, matrix: Float[np.ndarray, "outputs inputs"]) -> Maps:
    return jnp.einsum("qw,bpwc->bpqc", matrix, jnp.einsum("ph,bhwc->bpwc", matrix, maps))

"""COS2A's published network: ADMM on |sentinel - response cube|^2 + prior(cube), unfolded.

Before training it is exact ADMM with no prior, for a sensor whose bands average equal runs of
the cube's bands, so it starts from a staircase through the observed values.
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Features = Float[Array, "batch rows columns bands"]

_constant = nn.initializers.constant


class UnfoldedADMM(nn.Module):
    """Sentinel-2 to a cube. The defaults are the paper's, with 746,662 parameters.

    Attributes:
        bands: The cube's bands.
        stages: Calls of the denoiser. A data step lies between each two: the first has its own
            weights and the others share theirs.
        groups: Channel groups in the denoiser's convolutions. It must divide `bands` and `width`.
        blocks: The denoiser's residual blocks.
        width: The denoiser's hidden channels. The paper has one for each band.
    """

    bands: int = 172
    stages: int = 4
    groups: int = 4
    blocks: int = 3
    width: int | None = None

    @nn.compact
    def __call__(self, sentinel: Float[Array, "batch rows columns sensor"]) -> Features:
        sensor = sentinel.shape[-1]
        runs = np.eye(sensor)[:, np.arange(self.bands) * sensor // self.bands]
        averages = runs / np.maximum(runs.sum(axis=1, keepdims=True), 1)

        response = self.param("response", _constant(averages), averages.shape)
        denoise = Denoiser(self.groups, self.blocks, self.width or self.bands, name="denoiser")
        inverse = SymmetricDense(
            np.linalg.inv(np.eye(sensor) + 2 * averages @ averages.T), name="inverse"
        )
        first, later = (WoodburyStep(averages, inverse, name=name) for name in ("first", "later"))

        back_projection = sentinel @ response
        cube = nn.relu(nn.Dense(self.bands, kernel_init=_constant(runs), name="lift")(sentinel))
        dual = jnp.zeros_like(cube)
        for stage in range(self.stages - 1):
            denoised = denoise(cube - dual)
            cube = (later if stage else first)(back_projection, denoised + dual)
            dual += denoised - cube
        return denoise(cube - dual)


class WoodburyStep(nn.Module):
    """The data step: the cube that minimises |sentinel - D cube|^2 + penalty/2 |cube - near|^2.

    With r = 2 D' sentinel + penalty near, the Woodbury identity gives it as

        (r - 2/penalty D' (I + 2/penalty D D')^-1 D r) / penalty.

    Here the penalty is learned, and so are D (`down`), D' (`up`) and the small inverse.

    Attributes:
        response: D before training.
        inverse: The layer that stands for the inverse.
    """

    response: Float[np.ndarray, "sensor bands"]
    inverse: nn.Module

    @nn.compact
    def __call__(self, back_projection: Features, near: Features) -> Features:
        """`back_projection` is D' sentinel."""
        sensor, bands = self.response.shape
        penalty = self.param("penalty", nn.initializers.ones, ())
        down = nn.Dense(sensor, kernel_init=_constant(self.response.T), name="down")
        up = nn.Dense(bands, kernel_init=_constant(self.response), name="up")
        right = 2 * back_projection + penalty * near
        return (right - 2 / penalty * up(self.inverse(down(right)))) / penalty


class SymmetricDense(nn.Module):
    """A dense layer that uses the symmetric part of its kernel, which starts as `initial`."""

    initial: Float[np.ndarray, "size size"]

    @nn.compact
    def __call__(self, inputs: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
        kernel = self.param("kernel", _constant(self.initial), self.initial.shape)
        bias = self.param("bias", nn.initializers.zeros, (len(self.initial),))
        return inputs @ ((kernel + kernel.T) / 2) + bias


class Denoiser(nn.Module):
    """The prior's proximal map: residual blocks inside a residual, at first the identity."""

    groups: int
    blocks: int
    width: int

    @nn.compact
    def __call__(self, cube: Features) -> Features:
        hidden = nn.relu(GroupedConv(self.groups, self.width)(cube))
        for _ in range(self.blocks):
            inner = nn.relu(GroupedConv(self.groups, self.width)(hidden))
            hidden = nn.relu(hidden + GroupedConv(self.groups, self.width)(inner))
        return cube + nn.Conv(cube.shape[-1], (3, 3), kernel_init=nn.initializers.zeros)(hidden)


class GroupedConv(nn.Module):
    """A 3 x 3 convolution per group of channels: on a CPU, XLA's grouped one trains far slower."""

    groups: int
    width: int

    @nn.compact
    def __call__(self, features: Features) -> Features:
        parts = jnp.split(features, self.groups, axis=-1)
        share = self.width // self.groups
        return jnp.concatenate([nn.Conv(share, (3, 3))(part) for part in parts], axis=-1)

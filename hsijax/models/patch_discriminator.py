"""The PatchGAN discriminator (Isola et al., 2017)."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hsijax.models.patches import fold


class PatchDiscriminator(nn.Module):
    """Scores every patch of an image as real or generated. The defaults see 70 x 70 pixels.

    Attributes:
        widths: Channels of the 4 x 4 convolutions, before the last one to a single logit.
        strides: Their strides.
        spectral_norm: Normalises every kernel, in place of instance norm in the inner layers.
            The power iteration's vectors are then in the `batch_stats` collection.
    """

    widths: tuple[int, ...] = (64, 128, 256, 512)
    strides: tuple[int, ...] = (2, 2, 2, 1)
    spectral_norm: bool = False

    @nn.compact
    def __call__(
        self, image: Float[Array, "batch rows columns channels"], update_stats: bool = False
    ) -> Float[Array, "batch patch_rows patch_columns 1"]:
        """Logits. `update_stats` keeps the step of the spectral norm's power iteration."""

        def convolve(hidden: Array, width: int, stride: int) -> Array:
            start, how = nn.initializers.normal(0.02), _halving if stride == 2 else None
            layer = nn.Conv(width, (4, 4), stride, kernel_init=start, conv_general_dilated=how)
            if self.spectral_norm:
                return nn.SpectralNorm(layer)(hidden, update_stats=update_stats)
            return layer(hidden)

        hidden = image
        for index, (width, stride) in enumerate(zip(self.widths, self.strides, strict=True)):
            hidden = convolve(hidden, width, stride)
            if index and not self.spectral_norm:
                hidden = nn.InstanceNorm(epsilon=1e-5, use_bias=False, use_scale=False)(hidden)
            hidden = nn.leaky_relu(hidden, 0.2)
        return convolve(hidden, 1, 1)


def _halving(
    image: Float[Array, "batch rows columns inputs"],
    kernel: Float[Array, "4 4 inputs outputs"],
    *_: Any,
    **options: Any,
) -> Float[Array, "batch half_rows half_columns outputs"]:
    """The convolution of stride 2, as one of stride 1 over squares of pixels.

    With hundreds of bands, XLA's CPU gradient of the kernel is 12 times faster in this form.
    """
    rows, columns = ((1, 1 + side % 2) for side in image.shape[1:3])
    squares = fold(jnp.pad(image, ((0, 0), rows, columns, (0, 0))), 2)
    kernel = jnp.moveaxis(fold(jnp.moveaxis(kernel, -1, 0), 2), 0, -1)
    spare_row = (0, 1), (0, 0)  # as in `inpainter.Generator`
    return jax.lax.conv_general_dilated(squares, kernel, (1, 1), spare_row, **options)[:, :-1]

"""A dense layer for planes."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float


class Pointwise(nn.Module):
    """`nn.Dense` over axis 1. With pixels last, the steps between layers vectorise far better."""

    features: int
    kernel_init: nn.initializers.Initializer = nn.initializers.lecun_normal()

    @nn.compact
    def __call__(self, planes: Float[Array, "batch *inputs_and_pixels"], axis: int = 1) -> Array:
        """The inputs lie along axis 1 or, from a convolution, -1. The result's are along 1."""
        batch, inputs, *pixels = jnp.moveaxis(planes, axis, 1).shape
        kernel = self.param("kernel", self.kernel_init, (inputs, self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        if axis == 1:
            columns = planes.swapaxes(0, 1).reshape(inputs, -1)
        else:
            columns = planes.reshape(-1, inputs).T  # XLA folds this into the product.
        mixed = kernel.T @ columns + bias[:, None]
        return mixed.reshape(self.features, batch, *pixels).swapaxes(0, 1)


def mean_square(
    parts: list[Float[Array, "batch _bands *pixels"]],
) -> Float[Array, "batch 1 *pixels"]:
    """Over all their bands, written out so that it is one pass."""
    first, *others = (part[:, band, None] ** 2 for part in parts for band in range(part.shape[1]))
    return sum(others, first) / (1 + len(others))

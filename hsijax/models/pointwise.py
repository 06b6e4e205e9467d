"""A dense layer for planes."""

import flax.linen as nn
from jaxtyping import Array, Float


class Pointwise(nn.Module):
    """`nn.Dense` over axis 1. With pixels last, the steps between layers vectorise far better."""

    features: int
    kernel_init: nn.initializers.Initializer = nn.initializers.lecun_normal()

    @nn.compact
    def __call__(self, planes: Float[Array, "batch inputs *pixels"]) -> Array:
        batch, inputs, *pixels = planes.shape
        kernel = self.param("kernel", self.kernel_init, (inputs, self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        mixed = kernel.T @ planes.swapaxes(0, 1).reshape(inputs, -1) + bias[:, None]
        return mixed.reshape(self.features, batch, *pixels).swapaxes(0, 1)


def mean_square(
    parts: list[Float[Array, "batch _bands *pixels"]],
) -> Float[Array, "batch 1 *pixels"]:
    """Over all their bands, written out so that it is one pass."""
    first, *others = (part[:, band, None] ** 2 for part in parts for band in range(part.shape[1]))
    return sum(others, first) / (1 + len(others))

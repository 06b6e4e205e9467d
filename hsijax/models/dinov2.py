"""DINOv2's vision transformer (Oquab et al., 2023). Layers are named as in its checkpoints."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Tokens = Float[Array, "batch tokens width"]

_EPSILON = 1e-6


class Dinov2(nn.Module):
    """From normalised square pictures, whose side is a multiple of `patch`, to the class token.

    Attributes:
        hidden: The width inside each block's perceptron.
        grid: The patches along a side in training. Positions are interpolated from so many.
    """

    width: int
    depth: int
    heads: int
    hidden: int
    patch: int
    grid: int

    @nn.compact
    def __call__(self, pictures: Float[Array, "batch side side 3"]) -> Float[Array, "batch width"]:
        count, patch, zeros = len(pictures), (self.patch, self.patch), nn.initializers.zeros
        name = "embeddings.patch_embeddings.projection"
        maps = nn.Conv(self.width, patch, patch, "VALID", name=name)(pictures)
        first = self.param("embeddings.cls_token", zeros, (1, 1, self.width))
        positions = self.param(
            "embeddings.position_embeddings", zeros, (1, 1 + self.grid**2, self.width)
        )
        resize = _bicubic(self.grid, maps.shape[1])
        places = positions[0, 1:].reshape(self.grid, self.grid, self.width)
        maps += jnp.einsum("ia,jb,abw->ijw", resize, resize, places)
        first = jnp.repeat(first + positions[:, :1], count, axis=0)
        tokens = jnp.concatenate([first, maps.reshape(count, -1, self.width)], axis=1)
        for index in range(self.depth):
            tokens = _Block(self.heads, self.hidden, name=f"encoder.layer.{index}")(tokens)
        return nn.LayerNorm(_EPSILON, name="layernorm")(tokens[:, 0])


class _Block(nn.Module):
    heads: int
    hidden: int

    @nn.compact
    def __call__(self, tokens: Tokens) -> Tokens:
        count, length, width = tokens.shape
        first, second = (
            self.param(f"layer_scale{n}.lambda1", nn.initializers.ones, (width,)) for n in (1, 2)
        )
        normed = nn.LayerNorm(_EPSILON, name="norm1")(tokens)
        query, key, value = (
            nn.Dense(width, name=f"attention.attention.{role}")(normed).reshape(
                count, length, self.heads, -1
            )
            for role in ("query", "key", "value")
        )
        attended = nn.dot_product_attention(query, key, value).reshape(tokens.shape)
        tokens += first * nn.Dense(width, name="attention.output.dense")(attended)
        inner = nn.Dense(self.hidden, name="mlp.fc1")(nn.LayerNorm(_EPSILON, name="norm2")(tokens))
        return tokens + second * nn.Dense(width, name="mlp.fc2")(nn.gelu(inner, approximate=False))


def _bicubic(before: int, after: int) -> Float[np.ndarray, "after before"]:
    """PyTorch's interpolation. That of `jax.image` has another kernel and other edges."""
    centres = (np.arange(after)[:, None] + 0.5) * before / after - 0.5
    taps = np.floor(centres).astype(int) + np.arange(-1, 3)
    gap = np.abs(centres - taps)
    near, far = (1.25 * gap - 2.25) * gap**2 + 1, -0.75 * (gap - 1) * (gap - 2) ** 2
    picked = np.eye(before)[taps.clip(0, before - 1)]
    return np.einsum("at,atb->ab", np.where(gap <= 1, near, far), picked).astype(np.float32)

"""The compiled part of the tiler: from one prepared window to blocks in their stored form."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from hsijax.cube import Encoding

# XLA's older CPU code generator takes half as long, and its code is as fast. It is being retired.
_COMPILER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
_STRIP_ROWS = 6

Blocks = dict[str, Shaped[Array, "_bands rows columns"]]
Forms = tuple[tuple[str, tuple[int, ...], Encoding], ...]  # each output's name, bands and encoding


class Factored(NamedTuple):
    """The image max(coefficients @ basis, floor). The tiler takes that product last of all."""

    coefficients: Float[Array, "rows columns rank"]
    basis: Float[Array | np.ndarray, "rank bands"]
    floor: float = -np.inf


Images = Mapping[str, Float[Array, "rows columns bands"] | Factored]


class PerPixel(NamedTuple):
    """Images that are a function of these planes, one pixel at a time.

    The tiler makes and encodes them a few rows at once, which then stay in a CPU's cache.
    """

    function: Callable[..., Images]
    planes: tuple[Shaped[Array, "*_bands rows columns"], ...]
    halo: int


@jax.default_matmul_precision("highest")
def convert(
    compute: Callable[[Any], Images | PerPixel],
    inputs: Any,
    crop: tuple[tuple[int, int], ...],
    forms: Forms,
) -> Blocks:
    """A pure function, which `compiled` jits. `crop` counts from inside the halo."""
    images = compute(inputs)
    if isinstance(images, PerPixel):
        return _in_strips(images, crop, forms)
    return _stored(images, tuple(slice(*span) for span in crop), forms)


compiled = jax.jit(convert, static_argnames=("crop", "forms"), compiler_options=_COMPILER)


def _in_strips(images: PerPixel, crop: tuple[tuple[int, int], ...], forms: Forms) -> Blocks:
    (top, bottom), (left, right) = np.add(crop, images.halo).tolist()
    height = math.gcd(bottom - top, _STRIP_ROWS)

    def strip(row: Array | int) -> Blocks:
        parts = (jax.lax.dynamic_slice_in_dim(p, top + row, height, -2) for p in images.planes)
        return _stored(images.function(*(part[..., left:right] for part in parts)), (), forms)

    def fill(index: Array, blocks: Blocks) -> Blocks:
        def place(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, index * height, axis=1)

        return jax.tree.map(place, blocks, strip(index * height))

    empty = {
        name: jnp.zeros((len(bands), bottom - top, right - left), encoding.dtype)
        for name, bands, encoding in forms
    }
    return jax.lax.fori_loop(0, (bottom - top) // height, fill, empty)


def _stored(images: Images, inside: tuple[slice, ...], forms: Forms) -> Blocks:
    blocks = {}
    for name, bands, encoding in forms:
        image, chosen = images[name], np.array(bands)
        if isinstance(image, Factored):
            basis, coefficients = image.basis[:, chosen], image.coefficients[inside]
            planes = jnp.einsum("kb,rck->brc", basis, coefficients)
            planes = jnp.maximum(planes, image.floor)
        else:
            planes = jnp.moveaxis(image[inside][..., chosen], -1, 0)
        blocks[name] = _encode(planes, encoding)
    return blocks


def _encode(values: Float[Array, "*shape"], encoding: Encoding) -> Shaped[Array, "*shape"]:
    if encoding.dtype == "float32":
        return values
    limits = np.iinfo(encoding.dtype)
    counts = jnp.rint((values - encoding.offset) * (1 / encoding.scale))
    nodata = encoding.nodata  # At one end of the range, where no value may land on it.
    counts = jnp.clip(
        counts, limits.min + (nodata == limits.min), limits.max - (nodata == limits.max)
    )
    return jnp.where(jnp.isnan(values), nodata or 0, counts).astype(encoding.dtype)

"""Which values of a Sentinel-2 scene are no data."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float, Shaped

from hsijax.cube import Encoding, Scene
from hsijax.errors import UserError
from hsijax.io.options import flag

_CLOUD_CLASSES = (3, 8, 9, 10)  # SCL: shadow, cloud of medium and high probability, cirrus


def special_numbers(encoding: Encoding) -> tuple[int, ...]:
    """ESA's marks for saturation and no data.

    An export may clamp dark water to 0. With the offset in the values, nothing is that dark.
    """
    if np.dtype(encoding.dtype).kind not in "iu":
        return ()
    has_own_mark = encoding.nodata and math.isfinite(encoding.nodata)
    return (0, 65535) if encoding.offset < 0 and not has_own_mark else (65535,)


def without_special_numbers(scene: Scene, encoding: Encoding) -> Scene:
    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        blank(values := np.array(scene.window(rows, columns)), special_numbers(encoding), encoding)
        return values

    return dataclasses.replace(scene, window=window)


def blank_zero_pixels(values: Float[np.ndarray, "rows columns bands"], encoding: Encoding) -> None:
    """A pixel that is stored as 0 in every band is fill, whatever the file declares."""
    if (suspects := stored_as(values[..., 0], (0,), encoding)).any():
        pixels = values[suspects]
        pixels[stored_as(pixels, (0,), encoding).all(axis=-1)] = np.nan
        values[suspects] = pixels


def blank(
    values: Float[np.ndarray, "*shape"], numbers: tuple[int, ...], encoding: Encoding
) -> None:
    """These stored numbers become NaN. Most windows hold none, as their extremes show."""
    if numbers and values.size:
        low, high = values.min() - abs(encoding.scale), values.max() + abs(encoding.scale)
        for number in numbers:
            if np.isnan(low) or low <= number * encoding.scale + encoding.offset <= high:
                values[stored_as(values, (number,), encoding)] = np.nan


def stored_as(
    values: Float[np.ndarray, "*shape"], numbers: tuple[int, ...], encoding: Encoding
) -> Bool[np.ndarray, "*shape"]:
    """Where physical values came from one of these stored numbers."""
    found = np.zeros(values.shape, bool)
    for number in numbers:
        physical = number * encoding.scale + encoding.offset
        if encoding.scale == 1:
            found |= values == physical
        else:
            found |= np.abs(values - physical) < abs(encoding.scale) / 4
    return found


def is_scl_cloud(
    classes: Shaped[np.ndarray, "rows columns"], scaled_by: Encoding | None = None
) -> Bool[np.ndarray, "rows columns"]:
    """In a stack, the classes may have been scaled with the bands, or divided by 10000."""
    encodings = Encoding(), Encoding(scale=1e-4), scaled_by or Encoding()
    return np.any([stored_as(classes, _CLOUD_CLASSES, each) for each in encodings], axis=0)


def no_cloud_mask(name: str, layer: str = "SCL") -> UserError:
    """The error for masking clouds without the layer that marks them."""
    return UserError(
        f"{name} has no {layer} band, which {flag('mask_clouds')} needs. Use the whole Level-2A "
        f"product, add a band or file named {layer}, or leave the option out."
    )

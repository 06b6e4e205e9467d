"""Between stored values and physical ones. Values are masked first, then scaled once."""

import collections
import contextlib
import dataclasses
import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Shaped

from hsijax.cube import Encoding, Scene
from hsijax.errors import UserError
from hsijax.io.options import ReadOptions, flag

logger = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class Decoder:
    """Turns a file's values into float32. It has a scale and an offset per band, or one for all."""

    name: str | Path
    dtype: str
    scales: Sequence[float] = (1.0,)
    offsets: Sequence[float] = (0.0,)
    nodata: Sequence[float] = ()
    _fills_seen: set[float] = dataclasses.field(default_factory=set, init=False)

    def __post_init__(self) -> None:
        if "complex" in self.dtype or np.dtype(self.dtype).kind not in "biuf":
            raise UserError(f"{self.name} holds {self.dtype} values. Save it as real numbers.")
        if not (np.isfinite([*self.scales, *self.offsets]).all() and np.all(self.scales)):
            raise UserError(
                f"{self.name} declares a scale of zero, or a scale or offset that is not finite. "
                "Correct its metadata."
            )

    @property
    def encoding(self) -> Encoding:
        """The encoding that most bands have."""
        pairs = collections.Counter(np.broadcast(self.scales, self.offsets))
        scale, offset = pairs.most_common(1)[0][0]
        nodata = float(self.nodata[0]) if self.nodata else None
        return Encoding(self.dtype, float(scale), float(offset), nodata)

    def __call__(self, stored: Shaped[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """Physical values, NaN where there is no data. Bands are the last axis."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.array(stored, np.float32)
            for nodata in self.nodata:
                if stored.dtype.kind == "f":  # headers round it, so compare in float32
                    values[values == np.float32(nodata)] = np.nan
                else:
                    values[stored == nodata] = np.nan
            if stored.dtype.kind == "f":
                values[np.isinf(values)] = np.nan
            if stored.dtype.kind in "if" and values.size:
                self._warn_of_fill(float(np.fmin.reduce(values, axis=None)))
            if np.any(self.offsets):
                values += np.divide(self.offsets, self.scales).astype(np.float32)
            if np.any(np.not_equal(self.scales, 1)):
                values *= np.asarray(self.scales, np.float32)
        return values

    def _warn_of_fill(self, lowest: float) -> None:
        if (lowest in (-9999, -32767, -32768) or lowest < -1e35) and lowest not in self._fills_seen:
            self._fills_seen.add(lowest)
            logger.warning(
                "%s holds %g, which is read as data. If it means no data, declare it in the file "
                "(GeoTIFF's nodata, ENVI's 'data ignore value', or a variable 'nodata').",
                *(self.name, lowest),
            )


@contextlib.contextmanager
def decoding(path: str | Path) -> Iterator[None]:
    """Turns a decoder's failure into a `UserError`. On damaged files they raise almost anything."""
    try:
        yield
    except UserError:
        raise
    except MemoryError as error:
        raise UserError(
            f"{path} does not fit in memory ({error}). Crop it, or save it as GeoTIFF or ENVI."
        ) from error
    except Exception as error:
        raise UserError(
            f"{path} is damaged, cut short, or not what its extension says "
            f"({type(error).__name__}: {error}). Copy or save it again."
        ) from error


def encode(
    name: str | Path, values: Float[np.ndarray, "*shape"], dtype: str, scale: float | None
) -> tuple[Shaped[np.ndarray, "*shape"], Encoding]:
    """Values in stored form. Integers count `scale`: by default 1 for whole numbers, else 1e-4."""
    if np.dtype(dtype).kind == "f":
        stored = values if scale is None else values / scale
        return stored.astype(dtype, copy=False), Encoding(dtype, scale or 1.0)
    valid = np.isfinite(values)
    values = np.where(valid, values, 0)
    scale = scale or (1.0 if np.array_equal(values, np.rint(values)) else 1e-4)
    stored, bounds = np.rint(values / np.float64(scale)), np.iinfo(dtype)
    nodata = None if valid.all() else bounds.min or bounds.max
    if stored.min() < bounds.min or stored.max() > bounds.max or (stored == nodata).any():
        raise UserError(
            f"{name}: values from {values.min():g} to {values.max():g} do not fit {dtype} at a "
            f"scale of {scale:g}. Give another scale, or write float32."
        )
    if nodata is not None:
        stored[~valid] = nodata
    return stored.astype(dtype), Encoding(dtype, scale, 0.0, nodata)


def check_scaling(
    name: str, options: ReadOptions, scale: float | None, offset: float | None
) -> None:
    """Refuses options that contradict the scale, or the offset in stored units, that is known."""
    for option, known, given in (
        ("scale", scale, options.scale),
        ("offset", offset, options.offset),
    ):
        if known is not None and given is not None and not math.isclose(known, given, rel_tol=1e-5):
            raise UserError(
                f"{name} has its own {option}, {known:g}, which {flag(option)}={given:g} "
                "contradicts. Leave the option out."
            )


def rescale(scene: Scene, options: ReadOptions) -> Scene:
    """Applies the options' scale and offset, unless the file's own have done so."""
    old = scene.encoding or Encoding()
    old_offset = old.offset / old.scale
    check_scaling(scene.name, options, None if old.scale == 1 else old.scale, old_offset or None)
    scale, offset = options.scale or old.scale, options.offset or old_offset
    if (scale, offset) == (old.scale, old_offset):
        return scene
    shift, gain = np.float32((offset - old_offset) * old.scale), np.float32(scale / old.scale)

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        values = scene.window(rows, columns)
        return (values + shift if shift else values) * gain

    encoding = dataclasses.replace(old, scale=scale, offset=offset * scale)
    return dataclasses.replace(scene, window=window, encoding=encoding)

"""The dates of an xarray object, each as a lazy `Scene`."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from hsijax.cube import Cube, Header, Scene, with_bands
from hsijax.errors import UserError
from hsijax.io import dates
from hsijax.io.options import NO_OPTIONS, ReadOptions
from hsijax.io.reading import with_options
from hsijax.io.sentinel2 import platforms, radiometry
from hsijax.io.sentinel2.names import CLOUDS, band_name
from hsijax.io.sentinel2.stacks import as_sentinel2
from hsijax.io.stored_values import Decoder
from hsijax.io.xarrays import scaling
from hsijax.io.xarrays.chunks import Sampler, Stored
from hsijax.io.xarrays.layout import AXES, NAME, layout_of
from hsijax.sensors.sentinel2 import BANDS, REQUIRED

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, Variable

Read = Callable[[slice, slice], Stored]

_PATCH = 96  # the side of the sample of a date that is nearly empty

_SUPPLIED: contextvars.ContextVar[Read] = contextvars.ContextVar("supplied")


class Series:
    """An array as a sequence of scenes.

    Attributes:
        dates: The places along time that the options select. An array without time has one.
        is_lazy: Whether it is Sentinel-2 in Dask's chunks.
        arrays: If so, the Dask arrays of (time, band, y, x) that hold the bands in use.
    """

    def __init__(self, array: DataArray | Dataset, options: ReadOptions, sentinel2: bool) -> None:
        self.layout = layout = layout_of(array, options)
        self._options = dataclasses.replace(options, variable=None, date=None)
        self._sentinel2 = sentinel2
        used = _needed(layout.header, options) if sentinel2 else range(layout.header.shape[2])
        self._header = with_bands(layout.header, used)
        self._layers, self._decoders = _chosen(layout.layers, used)
        count = max(layer.sizes.get("time", 0) for layer in layout.layers)
        self.has_time = bool(count)
        self.dates = list(range(count or 1))
        if options.date:
            when = [dates.date_in(str(self._facts(date).get("time"))) for date in self.dates]
            chosen = dates.choose(NAME, when, options)
            self.dates = [date for date in self.dates if when[date] == chosen]
        self.arrays: list[Any] = []
        if sentinel2:
            scaling.check_series(NAME, [self._facts(date) for date in self.dates], options)
        self.is_lazy = sentinel2 and any(layer.chunks for layer in self._layers)
        if self.is_lazy:
            for layer in self._layers:
                sizes = {"time": count or 1, "band": 1, **layer.sizes}
                self.arrays.append(layer.chunk().set_dims({a: sizes[a] for a in AXES}).data)
            self._sampler = Sampler(self.arrays)

    def name(self, date: int) -> str:
        """What messages call a date. The readers take the platform and the level from it."""
        facts = self._facts(date)
        when = dates.date_in(str(facts.get("time"))) or (self.has_time and f"time {date}")
        known = ", ".join(str(facts[key]) for key in ("platform", "id") if facts.get(key))
        return NAME + f" at {when}" * bool(when) + f" ({known})" * bool(known)

    def outline(self) -> Scene:
        """The size and place that all dates share, with nothing to read."""
        return dataclasses.replace(self._stored(self.dates[0], None), name=NAME)

    def open(self, date: int, even_if_empty: bool = False) -> Scene | None:
        """One date with the options applied, or None if it has no data.

        Sentinel-2 stays lazy, and any other image is loaded. Once a lazy scene is closed it holds
        nothing of the array, and can be read only within `supplied`.
        """
        if not self._sentinel2:
            cube = self._stored(date, functools.partial(self._load, date)).load()
            is_empty = not (even_if_empty or np.isfinite(cube.data).any())
            return None if is_empty else with_options(cube.as_scene(self.name(date)), self._options)
        read = self._sampled(date) if self.is_lazy else functools.partial(self._load, date)
        scene, options = self._stored(date, read), self._options
        sample, is_whole = self._sample(date, scene)
        if sample is None and not even_if_empty:
            return None
        if platforms.platform_of(scene):
            return with_options(scene, options)
        facts = self._facts(date)
        platforms.choose_curves(scene.name, options, stated=str(facts.get("platform", "")))
        if sample is None:
            options = dataclasses.replace(options, scale=scaling.scale_of(scene, options))
        else:
            options = scaling.with_scaling(
                sample, facts, options, pin=options.mask_clouds or not is_whole
            )
        return as_sentinel2(with_options(scene, options), options)

    def _facts(self, date: int) -> dict[str, Any]:
        """The coordinates at a date. Those along other dimensions are None."""
        at = {n: c.isel(time=date, missing_dims="ignore") for n, c in self._coordinates.items()}
        return {name: None if each.ndim else each.values[()] for name, each in at.items()}

    @functools.cached_property
    def _coordinates(self) -> dict[str, Variable]:
        return {
            scaling.plain_name(name): each.compute() if each.ndim < 2 else each
            for name, each in self.layout.coordinates.items()
        }

    def _load(self, date: int, rows: slice, columns: slice) -> Stored:
        index = {"time": date, "y": rows, "x": columns}
        parts = (layer.isel(index, missing_dims="ignore").compute() for layer in self._layers)
        return np.concatenate([part.set_dims(AXES[1:]).values for part in parts])

    def _sampled(self, date: int) -> Read:
        """For a survey, which reads a few windows, and some of them again."""

        @functools.lru_cache(32)
        def read(rows: range, columns: range) -> Stored:
            return self._sampler.read(date, rows, columns)

        return lambda y, x: read(range(y.start, y.stop), range(x.start, x.stop))

    def _stored(self, date: int, read: Read | None) -> Scene:
        source = _Source(read, self._decoders)
        names = [band_name(name) for name in self._header.band_names or ()]
        usual = names.index("B02") if "B02" in names and len(self._decoders) > 1 else 0
        metadata = self._header.metadata()
        metadata["encoding"] = self._decoders[usual].encoding
        return Scene(self._header.shape, self.name(date), source.window, source.close, **metadata)

    def _sample(self, date: int, scene: Scene) -> tuple[Scene | None, bool]:
        """Spectral bands with data, to judge the units by, and whether the usual sample has any."""
        given = self._options.bands.split(",") if self._options.bands else scene.band_names or ()
        names = [band_name(name) for name in given[: scene.shape[2]]]
        bands = [i for i, name in enumerate(names) if name in BANDS] or list(range(scene.shape[2]))
        top, left, (rows, columns, _) = 0, 0, scene.shape

        def window(y: slice, x: slice) -> Float[np.ndarray, "rows columns bands"]:
            y, x = slice(y.start + top, y.stop + top), slice(x.start + left, x.stop + left)
            values = scene.window(y, x)[..., bands]  # A band that is missing hides no pixel.
            return np.where(np.isnan(values), np.fmax.reduce(values, -1, keepdims=True), values)

        sample = Scene((rows, columns, len(bands)), scene.name, window, encoding=scene.encoding)
        if len(radiometry.sample(sample)):
            return sample, bool(len(radiometry.sample(scene)))
        if not (found := self._first_data(date, names.index("B02") if "B02" in names else 1)):
            return None, False
        top, left = found
        shape = min(rows - top, _PATCH), min(columns - left, _PATCH), len(bands)
        return dataclasses.replace(sample, shape=shape), False

    def _first_data(self, date: int, band: int) -> tuple[int, int] | None:
        """Looks through the whole of one band."""
        layer = band % len(self._layers)
        index = {"time": date, "band": band % self._layers[layer].sizes.get("band", 1)}
        plane = self._layers[layer].isel(index, missing_dims="ignore").transpose("y", "x")
        known = plane.notnull() & (plane != 0)
        for mark in self._decoders[layer].nodata:
            known = known & (plane != mark)
        if not (rows := known.any("x").values).any():
            return None
        return int(rows.argmax()), int(known[rows.argmax()].values.argmax())


@contextlib.contextmanager
def supplied(stored: Stored, rows: range, columns: range) -> Iterator[None]:
    """In this thread, a closed scene of a `Series` has these rows and columns."""

    def read(y: slice, x: slice) -> Stored:
        down = slice(y.start - rows.start, y.stop - rows.start)
        return stored[:, down, x.start - columns.start : x.stop - columns.start]

    token = _SUPPLIED.set(read)
    try:
        yield
    finally:
        _SUPPLIED.reset(token)


def as_cube(array: DataArray | Dataset) -> Cube:
    """An array of one date, loaded."""
    series = Series(array, NO_OPTIONS, sentinel2=False)
    if len(series.dates) > 1:
        raise UserError(
            f"{NAME} has {len(series.dates)} dates, and an image holds one. Choose it with "
            ".isel(time=0), or save them all with .to_zarr or .to_netcdf."
        )
    scene = series.open(0, even_if_empty=True)
    assert scene is not None
    return scene.load()


@dataclasses.dataclass
class _Source:
    """The values under a scene. It has one decoder, or one for each band."""

    read: Read | None
    decoders: Sequence[Decoder]

    def window(self, rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        layers = np.split((self.read or _SUPPLIED.get())(rows, columns), len(self.decoders))
        pairs = zip(self.decoders, layers, strict=True)
        return np.dstack([decode(np.moveaxis(layer, 0, -1)) for decode, layer in pairs])

    def close(self) -> None:
        self.read = None


def _needed(header: Header, options: ReadOptions) -> Sequence[int]:
    """The bands that Sentinel-2's readers look at. Others are never read."""
    names = [band_name(name) for name in header.band_names or ()]
    if options.given("bands", "wavelengths") or not set(REQUIRED) <= set(names):
        return range(header.shape[2])
    return [i for i, name in enumerate(names) if name and (name != CLOUDS or options.mask_clouds)]


def _chosen(layers: list[Variable], bands: Sequence[int]) -> tuple[list[Variable], list[Decoder]]:
    if "band" not in layers[0].dims:
        return [layers[band] for band in bands], [_decoder(layers[band], [0]) for band in bands]
    is_all = len(bands) == layers[0].sizes["band"]
    return layers if is_all else [layers[0].isel(band=list(bands))], [_decoder(layers[0], bands)]


def _decoder(layer: Variable, bands: Sequence[int]) -> Decoder:
    """By the attributes of CF, of odc-stac, and of rioxarray for bands that are scaled apart."""

    def term(each: str, shared: str, default: float) -> list[float]:
        if (own := layer.attrs.get(each)) is None:
            return [float(layer.attrs.get(shared, default))]
        if len(own) != layer.sizes.get("band", 1):
            raise UserError(
                f"{NAME} lists {each} for other bands than it has. Open it with "
                "mask_and_scale=True, or select no bands."
            )
        return [float(own[band]) for band in bands]

    marks = (layer.attrs.get(key) for key in ("nodata", "_FillValue", "missing_value"))
    nodata = [float(mark) for mark in marks if mark is not None]
    scales, offsets = term("scales", "scale_factor", 1), term("offsets", "add_offset", 0)
    return Decoder(NAME, layer.dtype.name, scales, offsets, nodata)

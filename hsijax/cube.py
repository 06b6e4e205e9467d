"""Images with their wavelengths and place on Earth: in memory (`Cube`) or on disk (`Scene`)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Bool, Float

from hsijax.errors import UserError

if TYPE_CHECKING:
    from affine import Affine
    from rasterio.crs import CRS

REFLECTANCE = "reflectance"


@dataclasses.dataclass(frozen=True)
class Encoding:
    """How a file stores values: physical = stored * scale + offset."""

    dtype: str = "float32"
    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = float("nan")


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """A sensor's relative spectral response: one curve per band."""

    name: str
    wavelengths: Float[np.ndarray, " samples"]
    values: Float[np.ndarray, "bands samples"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Metadata:
    """What is known of an image beside its values. Each field is None when unknown.

    Attributes:
        wavelengths: Band centres in nm, in band order, which need not be ascending.
        fwhm: Band widths at half maximum in nm.
        band_names: One name per band.
        good_bands: False for each band that its maker marks as bad: ENVI's `bbl`.
        crs: The coordinate reference system.
        transform: From (column, row) of a pixel's upper-left corner to coordinates in `crs`.
        curves: The response curves of the bands.
        encoding: How the file that the values came from stored them.
        quantity: `REFLECTANCE` if the values are known to be that, from 0 to 1.
    """

    wavelengths: Float[np.ndarray, " bands"] | None = None
    fwhm: Float[np.ndarray, " bands"] | None = None
    band_names: tuple[str, ...] | None = None
    good_bands: Bool[np.ndarray, " bands"] | None = None
    crs: CRS | None = None
    transform: Affine | None = None
    curves: Curves | None = None
    encoding: Encoding | None = None
    quantity: str | None = None

    def metadata(self) -> dict[str, Any]:
        """These fields alone, as keywords for another `Cube`, `Scene` or `Header`."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Metadata)}

    def place(self) -> dict[str, Any]:
        """The georeference alone, as keywords for an image of the same pixels."""
        return {"crs": self.crs, "transform": self.transform}


@dataclasses.dataclass(frozen=True, eq=False)
class Cube(Metadata):
    """An image in memory: float32 in physical units, with NaN for no data."""

    data: Float[np.ndarray, "rows columns bands"]

    def __post_init__(self) -> None:
        data = np.asarray(np.ma.filled(np.asanyarray(self.data, np.float32), np.nan))
        if data.ndim != 3:
            raise UserError(f"A cube has the axes (rows, columns, bands), not {data.shape}.")
        object.__setattr__(self, "data", data)
        for name in ("wavelengths", "fwhm", "band_names", "good_bands"):
            if (given := getattr(self, name)) is None:
                continue
            if len(given) != data.shape[2]:
                raise UserError(
                    f"The cube has {data.shape[2]} bands but {len(given)} {name}. "
                    "Bands are the last axis."
                )
            kind = bool if name == "good_bands" else np.float64
            tidy = tuple(given) if name == "band_names" else np.asarray(given, kind)
            object.__setattr__(self, name, tidy)

    def as_scene(self, name: str = "the cube") -> Scene:
        """The cube behind the interface of a file."""
        return Scene(
            self.data.shape, name, lambda rows, columns: self.data[rows, columns], **self.metadata()
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Header(Metadata):
    """An image's size and metadata: all that a writer needs to start a file."""

    shape: tuple[int, int, int]


@dataclasses.dataclass(frozen=True, eq=False)
class Scene(Header):
    """An image of any size, read a window at a time. As a context manager it closes its files.

    Attributes:
        name: What messages call it, usually its path.
        window: Reads the given rows and columns, in the form of `Cube.data`. The slices have
            explicit bounds inside the image and no step. One thread at a time may call it, and
            must not write to the result.
        close: Releases the files.
    """

    name: str
    window: Callable[[slice, slice], Float[np.ndarray, "rows columns bands"]]
    close: Callable[[], None] = lambda: None

    def load(self) -> Cube:
        """The whole image."""
        rows, columns, _ = self.shape
        return Cube(self.window(slice(0, rows), slice(0, columns)), **self.metadata())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def with_bands(header: Header, bands: Sequence[int]) -> Header:
    """The header of these bands, in this order."""
    fields = {name: getattr(header, name) for name in ("wavelengths", "fwhm", "good_bands")}
    return dataclasses.replace(
        header,
        shape=(*header.shape[:2], len(bands)),
        band_names=header.band_names and tuple(header.band_names[band] for band in bands),
        **{name: values[list(bands)] for name, values in fields.items() if values is not None},
    )


def rising_order(image: Metadata) -> list[int] | None:
    """The bands by wavelength. None if they are in that order, or have no wavelengths."""
    if image.wavelengths is None or (np.diff(image.wavelengths) >= 0).all():
        return None
    return np.argsort(image.wavelengths, kind="stable").tolist()

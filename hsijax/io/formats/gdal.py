"""Rasters that GDAL decodes: GeoTIFF, JPEG 2000, PNG and JPEG."""

import contextlib
import logging
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from jaxtyping import Float
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.env import set_gdal_config
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from hsijax.cube import REFLECTANCE, Scene
from hsijax.errors import UserError
from hsijax.io import links, remote
from hsijax.io.band_metadata import Spectrum, from_bad_band_list, from_band_names, to_nanometres
from hsijax.io.limits import check_memory, check_shape
from hsijax.io.reader import Reader, by_suffix
from hsijax.io.remote import TIFF_SIGNATURES
from hsijax.io.sentinel2.platforms import PLATFORM_TAG, tagged_curves
from hsijax.io.stored_values import Decoder

logger = logging.getLogger(__name__)

# Naming the driver keeps a disguised virtual raster from pointing at other files.
DRIVERS = {
    ".tif": "GTiff",
    ".tiff": "GTiff",
    ".jp2": "JP2OpenJPEG",
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
}

# By default GDAL makes up the missing part of a truncated JPEG or PNG.
_STRICT = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,
    "GDAL_VRT_ENABLE_PYTHON": "NO",
}
_OFFLINE = {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none"}  # `remote` fetches, and GDAL never does.

QUANTITY_TAG = "quantity"

_TIFF_OR_ERDAS = (*TIFF_SIGNATURES, b"EHFA_HEADER_TAG\0")

_MIN_CACHE, _MAX_CACHE = 32 * 2**20, 320 * 2**20
_WINDOW_ROWS = 512
_cache_bytes = _MIN_CACHE


def bound_cache(datasets: Sequence[DatasetReader] = ()) -> None:
    """Sizes GDAL's block cache to hold one row of windows, so that each block is decoded once."""
    global _cache_bytes
    needed = 0
    for dataset in datasets:
        block_rows = dataset.block_shapes[0][0]
        rows = min(dataset.height, max(_WINDOW_ROWS, block_rows) + block_rows)
        needed += rows * dataset.width * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    _cache_bytes = min(max(_cache_bytes, needed * 9 // 8), _MAX_CACHE)
    if "GDAL_CACHEMAX" not in os.environ:
        set_gdal_config("GDAL_CACHEMAX", _cache_bytes)


def open_quietly(path: str | Path, mode: str = "r", **keywords: Any) -> Any:
    """`rasterio.open`, without its warning for an image that has no place on Earth."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        place = path.absolute() if isinstance(path, Path) else path
        if re.search("[\ud800-\udfff]", str(place)):
            raise UserError(
                f"GDAL cannot open {str(place)!a}, as the path is not UTF-8. Rename it."
            )
        return rasterio.open(place, mode, **keywords)


@contextlib.contextmanager
def reading(name: str | Path, online: bool = False) -> Iterator[None]:
    """Turns GDAL's failures into a `UserError`."""
    try:
        with rasterio.Env(**_STRICT, **_OFFLINE, **(remote.GDAL_OPTIONS if online else {})):
            yield
    except (RasterioError, rasterio.errors.CRSError, UnicodeDecodeError) as error:
        cause = links.shown(error.__cause__ or error)
        if online:
            raise UserError(
                f"{name} is damaged on its server ({cause}). Use another copy."
            ) from None
        raise UserError(
            f"{name} is damaged, cut short, or not what its extension says ({cause}). "
            "Copy or download it again."
        ) from error


def open_dataset(path: links.Place) -> DatasetReader:
    """A raster within the limits."""
    name, online = links.shown(path), links.is_remote(path)
    driver = remote.driver_of(str(path)) if online else DRIVERS.get(Path(name).suffix.lower())
    if driver is None:
        raise UserError(f"{name} is read in place only as GeoTIFF or JPEG 2000. Make a local copy.")
    upright = {"APPLY_ORIENTATION": "YES"} if driver == "JPEG" else {}
    if isinstance(path, Path):
        check_sidecars(path)
        if driver == "JP2OpenJPEG":
            _check_tail(path)
    with reading(name, online), contextlib.ExitStack() as on_failure:
        dataset = on_failure.enter_context(open_quietly(path, driver=driver, **upright))
        for key, file in dataset.tags(ns="OVERVIEWS").items():
            if key.upper() == "OVERVIEW_FILE":
                beside = file.removeprefix(":::BASE:::")
                if online or not links.is_local(beside):
                    raise UserError(
                        f"{name} names overviews elsewhere. Copy it with gdal_translate."
                    )
                _check_sidecar(Path(file) if file == beside else Path(name).parent / beside)
        check_shape(name, (dataset.height, dataset.width, dataset.count))
        check_memory(name, dataset.block_shapes[0])
        _check_pages(name, dataset)
        on_failure.pop_all()
    return dataset


def check_sidecars(path: Path) -> None:
    """GDAL opens a mask or overviews with any driver, and some of those reach the network."""
    for suffix in (".msk", ".MSK", ".ovr", ".OVR"):
        _check_sidecar(path.with_name(path.name + suffix))


def _check_sidecar(sidecar: Path) -> None:
    if sidecar.is_file():
        with sidecar.open("rb") as file:
            start = file.read(16)
        if start and not start.startswith(_TIFF_OR_ERDAS):
            raise UserError(f"{sidecar} is not a TIFF, and may name other files. Remove it.")


def _check_tail(path: Path) -> None:
    """A download that set its space aside ends in zeros, which JPEG 2000 decodes as an image."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 256, 0))
        if not any(file.read()):
            raise UserError(
                f"{path} is empty or ends in zeros, so it is unfinished. Copy it again."
            )


def _check_pages(path: str | Path, dataset: DatasetReader) -> None:
    """GDAL reads the first page of a TIFF alone. Smaller pages after it are previews."""
    size = f"({dataset.width}P x {dataset.height}L"
    if (pages := sum(size in text for text in dataset.tags(ns="SUBDATASETS").values())) > 1:
        raise UserError(
            f"{path} is a stack of {pages} pages of {dataset.height} x {dataset.width}, which may "
            "be bands, rows or dates. Save it as one image with several bands, or as a .npy "
            "array of (rows, columns, bands)."
        )


def transform_of(dataset: DatasetReader) -> Affine | None:
    """The geotransform, if there is one."""
    return None if dataset.transform.is_identity else dataset.transform


def open_raster(path: links.Place) -> Scene:
    """A raster with its own scale, offset, no-data value and mask applied."""
    with contextlib.ExitStack() as on_failure:
        dataset = open_dataset(path)
        on_failure.callback(dataset.close)
        scene = as_scene(links.shown(path), dataset, links.is_remote(path))
        on_failure.pop_all()
    return scene


def as_scene(path: str | Path, dataset: DatasetReader, online: bool = False) -> Scene:
    check_shape(path, (dataset.height, dataset.width, dataset.count))
    with reading(path, online):
        bound_cache([dataset])
        return _scene(path, dataset, online)


def _scene(path: str | Path, dataset: DatasetReader, online: bool) -> Scene:
    flags = dataset.mask_flag_enums[0]
    count = dataset.count
    if MaskFlags.alpha in flags:
        logger.info("%s: the last band is transparency; clear pixels are no data.", path)
        count -= 1
    if dataset.gcps[0] or dataset.rpcs:
        logger.warning("%s: its control points or RPCs are not kept. Warp it to a grid.", path)
    # The bands of a VRT may differ in their type and their mark for no data.
    dtypes, marks = dataset.dtypes[:count], dataset.nodatavals[:count]
    is_uniform = len({*zip(dtypes, map(str, marks), strict=True)}) == 1
    nodata = [] if marks[0] is None else [marks[0]]
    decode = Decoder(path, dtypes[0], dataset.scales[:count], dataset.offsets[:count], nodata)
    palette = _palette(dataset)
    indexes = list(range(1, count + 1))

    def read(area: Window) -> np.ndarray:
        if is_uniform:
            return dataset.read(indexes, window=area)
        bands = (dataset.read(index, window=area, masked=True) for index in indexes)
        return np.stack([band.astype(np.float32).filled(np.nan) for band in bands])

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        area = Window.from_slices(rows, columns)
        with reading(path, online):
            stored = read(area)
            values = decode(np.moveaxis(stored, 0, -1)) if palette is None else palette[stored[0]]
            if MaskFlags.per_dataset in flags:
                values[dataset.read_masks(1, window=area) == 0] = np.nan
        return values

    descriptions = [text or "" for text in dataset.descriptions[:count]]
    named = any(descriptions) and not all(re.fullmatch(r"[\d.]+ nm", d) for d in descriptions)
    return Scene(
        (dataset.height, dataset.width, count if palette is None else 3),
        str(path),
        window,
        dataset.close,
        **_bands(path, dataset, descriptions),
        band_names=tuple(descriptions) if named else None,
        crs=dataset.crs or None,
        transform=transform_of(dataset),
        curves=tagged_curves(dataset.tags().get(PLATFORM_TAG), descriptions),
        encoding=decode.encoding,
        quantity=REFLECTANCE if dataset.tags().get(QUANTITY_TAG) == REFLECTANCE else None,
    )


def _palette(dataset: DatasetReader) -> Float[np.ndarray, "entries 3"] | None:
    """An indexed PNG's colours. In a GeoTIFF the indices are classes, and are the data."""
    if dataset.driver != "PNG" or dataset.colorinterp[0] != ColorInterp.palette:
        return None
    colours = np.full((256, 3), np.nan, np.float32)
    for index, (*colour, alpha) in dataset.colormap(1).items():
        colours[index] = colour if alpha else np.nan
    return colours


def _bands(path: str | Path, dataset: DatasetReader, descriptions: list[str]) -> dict[str, Any]:
    """Centres and widths from the band tags, else the IMAGERY domain, else the descriptions."""

    def tags(band: int, domain: str | None = None) -> dict[str, str]:
        return {key.lower(): value for key, value in dataset.tags(band, ns=domain).items()}

    def numbers(key: str, bands: list[dict[str, str]]) -> Spectrum | None:
        texts = [band[key] for band in bands if key in band]
        if len(texts) < len(bands):
            if texts:
                logger.warning("%s: only some bands have the tag %r; it is left out.", path, key)
            return None
        try:
            return np.array(texts, float)
        except ValueError as error:
            raise UserError(f"{path}: a {key!r} tag is wrong ({error}). Correct it.") from error

    indexes = range(1, len(descriptions) + 1)
    plain = [tags(band) for band in indexes]
    imagery = [tags(band, "IMAGERY") for band in indexes]
    good = from_bad_band_list(path, numbers("bbl", plain))
    if (centres := numbers("wavelength", plain)) is not None:
        unit = (tags(0) | plain[0]).get("wavelength_units")
        centres, fwhm = to_nanometres(path, centres, numbers("fwhm", plain), unit)
    elif (centres := numbers("central_wavelength_um", imagery)) is not None:
        centres, fwhm = to_nanometres(path, centres, numbers("fwhm_um", imagery), "um")
    else:
        centres, fwhm = from_band_names(path, descriptions), None
    return {"wavelengths": centres, "fwhm": fwhm, "good_bands": good}


READERS = tuple(
    Reader(name, by_suffix(*suffixes), lambda path, _: open_raster(path))
    for name, suffixes in {
        "GeoTIFF": (".tif", ".tiff"),
        "JPEG 2000": (".jp2",),
        "picture": (".png", ".jpg", ".jpeg"),
    }.items()
)

URL_READER = Reader("remote image", lambda _: None, lambda url, _: open_raster(remote.image(url)))

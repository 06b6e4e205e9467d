"""EO-1 Hyperion from the USGS: a GeoTIFF of radiance for each of 242 bands, and an MTL text."""

import logging
import re
from pathlib import Path

import numpy as np
import rasterio
from jaxtyping import Float, Shaped
from rasterio.windows import Window

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io.band_metadata import band_ranges
from hsijax.io.documents import interpreting, unusable
from hsijax.io.formats import gdal
from hsijax.io.missions.products import named, note_radiance, only_product, product_scene
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.io.stored_values import Decoder
from hsijax.io.text import read_lines

logger = logging.getLogger(__name__)

_PART = re.compile(
    r"(?P<scene>EO1H\w+?)_(?:B(?P<band>\d{3})(_\w+)?\.TIFF?|MTL(_\w+)?\.(?:TXT|L1\w+))", re.I
)
_NUMBERS = np.arange(1, 243)
_VNIR = _NUMBERS <= 70
_CALIBRATED = np.isin(_NUMBERS, np.r_[8:58, 77:225])
_FACTORS = {"VNIR": 40.0, "SWIR": 80.0}
# The instrument's average centres and widths in nm, by band number. Straight lines between these
# are within about 0.1 nm of the published table.
_CENTRES = {1: 355.59, 70: 1057.68, 71: 851.92, 242: 2577.08}
_WIDTHS = {
    **{1: 11.39, 15: 11.35, 27: 10.41, 32: 10.30, 41: 10.73, 47: 11.26, 70: 11.28},
    **{71: 11.05, 91: 11.03, 112: 10.72, 123: 10.74, 144: 11.38, 156: 11.56, 180: 10.97},
    **{189: 10.90, 212: 10.43, 242: 10.41},
}


def _band_files(folder: Path, scene: str) -> dict[int, Path]:
    paths = named(folder, rf"{scene}_B\d{{3}}(_L1[A-Z]+)?\.TIFF?")
    return {int(path.name[len(scene) + 2 :][:3]): path for path in paths}


def _locate_file(path: Path) -> Path | None:
    """The MTL stands for the scene. Without one, the first band of a whole set does."""
    if not ((part := _PART.fullmatch(path.name)) and path.is_file()):
        return None
    if not part["band"]:
        return path
    usual = path.with_name(f"{part['scene']}_MTL{part[3] or ''}.TXT")
    if usual.is_file():
        return usual
    if texts := named(path.parent, rf"{part['scene']}_MTL(_\w+)?\.(TXT|L1\w+)"):
        return texts[0]
    bands = _band_files(path.parent, part["scene"])
    return bands[min(bands)] if len(bands) >= _CALIBRATED.sum() else None


def _locate(path: Path) -> Path | None:
    return only_product(path, _locate_file) if path.is_dir() else _locate_file(path)


def _scales(path: Path, is_text: bool) -> Float[np.ndarray, " bands"]:
    if not is_text:
        logger.info("%s has no MTL beside it; the usual factors, 40 and 80, are assumed.", path)
        return 1 / np.where(_VNIR, *_FACTORS.values())
    pairs = (line.partition("=") for line in read_lines(path))
    facts = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
    if [key for key in facts if key][-1:] == ["SCALING_FACTOR_SWIR"]:
        raise unusable(path, "it is cut short")
    with interpreting(path):
        return np.where(_VNIR, *(1 / float(facts[f"SCALING_FACTOR_{name}"]) for name in _FACTORS))


def _open(path: Path, _: ReadOptions) -> Scene:
    part = _PART.fullmatch(path.name)
    assert part
    scales, files = _scales(path, not part["band"]), _band_files(path.parent, part["scene"])
    if (lost := _CALIBRATED & ~np.isin(_NUMBERS, list(files))).any():
        raise UserError(
            f"{path}: there is no file for bands {band_ranges(lost)}. Unpack the whole product "
            "into one folder."
        )
    with gdal.open_dataset(files[8]) as first, gdal.reading(files[8]):
        size, dtype, nodata = first.shape, first.dtypes[0], first.nodata
        crs, transform = first.crs or None, gdal.transform_of(first)

    def stored(rows: slice, columns: slice) -> Shaped[np.ndarray, "rows columns bands"]:
        area = Window.from_slices(rows, columns)
        values = np.full((len(_NUMBERS), area.height, area.width), np.nan, np.float32)
        # One file at a time, as a few open scenes would reach the limit on open files.
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            for number in _NUMBERS[_CALIBRATED]:
                with gdal.open_dataset(files[number]) as band, gdal.reading(files[number]):
                    if (band.shape, gdal.transform_of(band)) != (size, transform):
                        raise UserError(
                            f"{files[number]} is not on the grid of {files[8].name}. Unpack the "
                            "product again."
                        )
                    values[number - 1] = band.read(1, window=area)
        return np.moveaxis(values, 0, -1)

    note_radiance(path, "W/m2/sr/um")
    logger.info("%s: wavelengths are the instrument's averages, as the product has none.", path)
    logger.info("%s: bands %s are not calibrated: no data.", path, band_ranges(~_CALIBRATED))
    centres, fwhm = (
        np.interp(_NUMBERS, list(knots), list(knots.values())).round(2)
        for knots in (_CENTRES, _WIDTHS)
    )
    decode = Decoder(path, dtype, list(scales), nodata=[] if nodata is None else [nodata])
    return product_scene(
        *(path, (size[0], size[1], len(_NUMBERS)), stored, decode),
        wavelengths=centres,
        fwhm=fwhm,
        good_bands=_CALIBRATED.copy(),
        crs=crs,
        transform=transform,
    )


READER = Reader("Hyperion", _locate, _open, band_files=True)

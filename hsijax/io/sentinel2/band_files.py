"""Sentinel-2 as one file per band, brought onto the 10 m grid."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from affine import Affine
from jaxtyping import Float, Int
from rasterio.io import DatasetReader
from rasterio.windows import Window

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io.formats import gdal
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import platforms
from hsijax.io.sentinel2.radiometry import to_reflectance
from hsijax.io.sentinel2.stacks import CLOUD_CLASSES, SPECIAL_DN, band_name, no_scl
from hsijax.io.stored_values import Decoder
from hsijax.sensors.sentinel2 import BANDS, BLOCKS, REQUIRED, in_order

_NATIVE_METRES = {"SCL": 20} | {band: 10 * side for band, side in zip(BANDS, BLOCKS, strict=True)}
SUFFIXES = (".tif", ".tiff", ".jp2", ".img")
_SLACK = 1.5  # how far a band's edge may lie from the 10 m grid's, in the band's own pixels


def band_images(folder: Path) -> list[Path]:
    """The images named after bands in a folder and its R10m, R20m and R60m."""
    paths = [*folder.glob("*"), *folder.glob("R[126]0m/*")]
    return sorted(
        path
        for path in paths
        if path.suffix.lower() in (".tif", ".tiff", ".jp2")
        and not path.name.startswith((".", "MSK_"))
        and band_name(path.stem)
    )


def match_bands(name: str, paths: list[Path], options: ReadOptions) -> dict[str, Path]:
    """The one file of each band that is there, at its native resolution."""
    wanted = (*BANDS, "SCL") if options.mask_clouds else BANDS
    found = {band: [path for path in paths if band_name(path.stem) == band] for band in wanted}
    if missing := [band for band in REQUIRED if not found[band]]:
        raise UserError(
            f"{name} has no file for {', '.join(missing)}. A Sentinel-2 scene needs at least "
            f"{', '.join(REQUIRED)}, as .tif or .jp2 files with names such as B02.tif or "
            "T33UUU_B08_10m.jp2."
        )
    if options.mask_clouds and not found["SCL"]:
        raise no_scl(name)
    files = {}
    for band in filter(found.get, wanted):
        candidates = found[band]
        native = rf"(?<!\d){_NATIVE_METRES[band]}m"
        first, *others = [p for p in candidates if re.search(native, p.stem, re.I)] or candidates
        if others:
            raise UserError(
                f"{name}: both {first.name} and {others[0].name} are {band}. Keep each scene in "
                "a folder of its own, with one file per band."
            )
        files[band] = first
    return files


def open_band_folder(folder: Path, options: ReadOptions) -> Scene:
    """A folder of band files without the product's XML."""
    name = str(folder)
    files = match_bands(name, band_images(folder), options)
    if platforms.named_l1c(name, files["B02"].name):
        platforms.check_l1c(name, options)
    with contextlib.ExitStack() as on_failure:
        scene = on_failure.enter_context(stack_bands(name, files))
        scene = to_reflectance(scene, options, files["B02"].name)
        on_failure.pop_all()
    return scene


def stack_bands(
    name: str,
    files: Mapping[str, str | Path],
    scaling: Mapping[str, tuple[float, float]] | None = None,
) -> Scene:
    """The bands on the grid of B02, without clouds if `files` has SCL.

    `scaling` gives each band's scale and offset, in place of its file's tags.
    """
    bands = in_order(list(files))
    with contextlib.ExitStack() as stack:
        datasets = {
            band: stack.enter_context(contextlib.closing(gdal.open_dataset(file)))
            for band, file in files.items()
        }
        grid = datasets["B02"]
        layers = {
            band: _Layer(
                dataset,
                _decoder(dataset, (1.0, 0.0) if band == "SCL" else (scaling or {}).get(band)),
                *_nearest(name, band, dataset, grid),
            )
            for band, dataset in datasets.items()
        }
        encodings = [layers[band].decode.encoding for band in bands]
        if len({(e.scale == 1, e.offset == 0) for e in encodings}) > 1 and scaling is None:
            raise UserError(
                f"{name}: some band files have a scale or offset tag and others do not. "
                "Export all of them in the same way."
            )
        if len({np.dtype(e.dtype).kind == "f" for e in encodings}) > 1:
            raise UserError(
                f"{name}: some band files hold integers and others floats, perhaps in other "
                "units. Export all of them in the same way."
            )
        gdal.bound_cache(list(datasets.values()))
        close = stack.pop_all().close

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        planes = np.stack([layers[band].read(rows, columns) for band in bands])
        if "SCL" in layers:
            planes[:, np.isin(layers["SCL"].read(rows, columns), CLOUD_CLASSES)] = np.nan
        return np.moveaxis(planes, 0, -1)

    return Scene(
        (grid.height, grid.width, len(bands)),
        name,
        window,
        close,
        band_names=bands,
        crs=grid.crs or None,
        transform=gdal.transform_of(grid),
        encoding=layers["B02"].decode.encoding,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Layer:
    """A band's file, with its own row and column under each row and column of the 10 m grid."""

    dataset: DatasetReader
    decode: Decoder
    rows: Int[np.ndarray, " rows"]
    columns: Int[np.ndarray, " columns"]

    def read(self, rows: slice, columns: slice) -> Float[np.ndarray, "height width"]:
        y, x = self.rows[rows], self.columns[columns]
        top, left = y.min(), x.min()
        with gdal.reading(self.dataset.name):
            stored = self.dataset.read(1, window=Window(left, top, np.ptp(x) + 1, np.ptp(y) + 1))
        return self.decode(stored).take(x - left, axis=1).take(y - top, axis=0)


def _decoder(dataset: DatasetReader, scaling: tuple[float, float] | None) -> Decoder:
    if dataset.count != 1:
        raise UserError(
            f"{dataset.name} is named after one band but has {dataset.count}. Give that file "
            "itself, or a folder with one band in each file."
        )
    scale, offset = scaling or (dataset.scales[0], dataset.offsets[0])
    nodata = [*SPECIAL_DN] if "int" in dataset.dtypes[0] else []
    if dataset.nodata is not None:
        nodata.append(dataset.nodata)
    return Decoder(dataset.name, dataset.dtypes[0], [scale], [offset], nodata)


def _nearest(
    name: str, band: str, dataset: DatasetReader, grid: DatasetReader
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " columns"]]:
    """The band's pixel under the centre of each pixel of `grid`."""
    remedy = "Export all bands of one scene with the same area and projection."
    if dataset.crs != grid.crs:
        raise UserError(f"{name}: {band} is in {dataset.crs} and B02 in {grid.crs}. {remedy}")
    if dataset.transform.is_identity and grid.transform.is_identity:
        to_band = Affine.scale(1 / max(round(grid.width / dataset.width), 1))
    elif dataset.transform.is_degenerate:
        raise UserError(f"{name}: {band} has a pixel size of zero. {remedy}")
    else:
        matrices = [np.reshape(d.transform[:9], (3, 3)) for d in (dataset, grid)]
        to_band = Affine(*np.linalg.solve(*matrices).ravel()[:6])
    elsewhere = UserError(f"{name}: {band} does not cover the same area as B02. {remedy}")
    if abs(to_band.b) * grid.height + abs(to_band.d) * grid.width > 0.1:
        raise elsewhere

    def axis(step: float, start: float, length: int, own: int) -> Int[np.ndarray, " length"]:
        low, high = sorted((start, start + step * length))
        if not (abs(low) <= _SLACK and abs(high - own) <= _SLACK):
            raise elsewhere
        # A centre on the edge between two pixels goes where it would if the grids were aligned.
        centres = start + step * (np.arange(length) + 0.5) - np.sign(start) * 1e-4
        return np.clip(np.floor(centres).astype(int), 0, own - 1)

    return (
        axis(to_band.e, to_band.f, grid.height, dataset.height),
        axis(to_band.a, to_band.c, grid.width, dataset.width),
    )


READER = Reader(
    "Sentinel-2 band files",
    lambda p: p if p.is_dir() and len(band_images(p)) > 3 else None,
    open_band_folder,
    band_files=True,
)

"""Opens any image by its kind."""

import contextlib
import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np

from hsijax.cube import Cube, Scene
from hsijax.errors import UserError
from hsijax.io.formats import dataset, envi, gdal
from hsijax.io.formats.matlab import open_matlab
from hsijax.io.formats.named_arrays import as_scene
from hsijax.io.formats.npy import open_npy, open_npz
from hsijax.io.limits import check_memory
from hsijax.io.options import NO_OPTIONS, SENTINEL2_OPTIONS, ReadOptions, flag
from hsijax.io.sentinel2 import safe
from hsijax.io.sentinel2.band_files import band_images, open_band_folder
from hsijax.io.sentinel2.platforms import platform_of
from hsijax.io.sentinel2.stacks import as_sentinel2, band_name
from hsijax.io.stored_values import rescale
from hsijax.io.tables.wavelengths import bands_for
from hsijax.io.text import existing

logger = logging.getLogger(__name__)

ARRAY_FILES = {".mat": open_matlab, ".npy": open_npy, ".npz": open_npz}

TABLES = (".csv", ".tsv", ".txt", ".spc")
_SIDECARS = (".json", ".xml", ".ovr", ".sta", ".enp", ".aux", ".prj", ".log", ".tfw", ".sli")
_SIDE_OUTPUTS = (".quicklook", ".uncertainty", ".abundances", ".filled", ".mask")  # NAME.mask.tif
_BAND_FOLDER_FILES = 4  # fewer bands than this make a folder of scenes


def read(path: str | Path, **options: Any) -> Cube:
    """A whole image, in any format. The keywords are the fields of `ReadOptions`."""
    with open_scene(path, ReadOptions.from_keywords(options)) as scene:
        check_memory(scene.name, scene.shape)
        return scene.load()


def open_scene(path: str | Path, options: ReadOptions = NO_OPTIONS) -> Scene:
    """An image to read in windows.

    A Sentinel-2 product or band folder comes as its bands in reflectance, and so does a
    stack that is given an option that only Sentinel-2 has. Anything else comes as stored.
    """
    return _open(
        Path(path).expanduser(), options, sentinel2=bool(options.given(*SENTINEL2_OPTIONS))
    )


def open_sentinel2(path: str | Path, options: ReadOptions = NO_OPTIONS) -> Scene:
    """A product, band folder or stack as Sentinel-2's bands in reflectance."""
    return _open(Path(path).expanduser(), options, sentinel2=True)


def with_options(scene: Scene, options: ReadOptions) -> Scene:
    """A scene in memory, with the options applied as they are to a file."""
    options.refuse(scene.name, "variable", because="it is already read")
    if platform_of(scene):  # Its bands were named, scaled and masked when it was read.
        unused = "bands", "mask_clouds", "wavelengths"
        options.refuse(scene.name, *unused, because="it is already read")
        return as_sentinel2(scene, options)
    return _interpret(scene, options, sentinel2=bool(options.given(*SENTINEL2_OPTIONS)))


def is_scene(path: str | Path) -> bool:
    """Whether `path` is one image by its name and layout, and not a folder of them."""
    path = Path(path).expanduser()
    if path.is_dir():
        bands = {band_name(image.stem) for image in band_images(path)}
        return _is_product(safe.product_around(path) or path) or len(bands) >= _BAND_FOLDER_FILES
    suffix = path.suffix.lower()
    known = suffix in (*gdal.DRIVERS, *ARRAY_FILES, ".hdr", ".zip")
    has_header = suffix not in (*TABLES, *_SIDECARS) and envi.is_data_file(path)
    return path.is_file() and (known or has_header or path.name in safe.METADATA_NAMES)


def find_scenes(folder: str | Path) -> list[Path]:
    """The scenes directly in a folder, sorted. An ENVI pair is listed as its data file.

    What a prediction writes beside its main output is left out.
    """
    if not (folder := existing(folder)).is_dir():
        raise UserError(f"{folder} is not a folder. Give a folder of scenes.")
    paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~"))]
    others = [path for path in paths if path.suffix.lower() != ".hdr"]
    described = {name for path in others for name in (path.name, path.stem)}
    scenes = [
        path
        for path in paths
        if not (path.suffix.lower() == ".hdr" and path.stem in described) and is_scene(path)
    ]
    mains = {scene.stem for scene in scenes}
    inner = {scene: Path(scene.stem) for scene in scenes}
    sides = {s for s, name in inner.items() if name.suffix in _SIDE_OUTPUTS and name.stem in mains}
    if sides:
        more = f" and {len(sides) - 1} more" if len(sides) > 1 else ""
        logger.info("%s: side outputs are skipped: %s%s.", folder, min(sides).name, more)
    return [scene for scene in scenes if scene not in sides]


def _is_product(path: Path) -> bool:
    if path.is_dir():
        return path.suffix.lower() == ".safe" or safe.metadata_in(path) is not None
    return path.suffix.lower() in (".zip", ".xml")


def _open(path: Path, options: ReadOptions, sentinel2: bool) -> Scene:
    if folder := dataset.dataset_of(path):
        return _interpret(*dataset.open_member(folder, path, options), sentinel2)
    if existing(path).suffix.lower() not in (".mat", ".npz"):
        options.refuse(path, "variable", because="only .mat and .npz files have variables")
    if path.is_dir():
        path = safe.product_around(path) or path
        if not (_is_product(path) or band_images(path)):
            raise UserError(
                f"{path} is a folder with {len(find_scenes(path))} images directly in it, not one "
                "scene. Give an image, a Sentinel-2 product, or a folder of its band files."
            )
    if _is_product(path) or path.is_dir():
        options.refuse(path, "bands", "wavelengths", because="its files name its Sentinel-2 bands")
        return (safe.open_product if _is_product(path) else open_band_folder)(path, options)
    with contextlib.ExitStack() as on_failure:
        scene = on_failure.enter_context(_open_file(path, options))
        scene = _interpret(scene, options, sentinel2)
        on_failure.pop_all()
    return scene


def _interpret(scene: Scene, options: ReadOptions, sentinel2: bool) -> Scene:
    if platform_of(scene):
        unused = ("bands", "scale", "offset", "mask_clouds", "wavelengths")
        options.refuse(scene.name, *unused, because="it was saved as Sentinel-2 reflectance")
    if options.wavelengths is not None:
        scene = _with_wavelengths(scene, options.wavelengths)
    return as_sentinel2(scene, options) if sentinel2 else rescale(scene, options)


def _open_file(path: Path, options: ReadOptions) -> Scene:
    suffix = path.suffix.lower()
    if suffix in gdal.DRIVERS:
        return gdal.open_raster(path)
    if suffix in ARRAY_FILES:
        return as_scene(ARRAY_FILES[suffix](path), "data" if suffix == ".npy" else options.variable)
    if suffix in TABLES:
        raise UserError(
            f"{path} is a table, not an image. Give wavelengths with {flag('wavelengths')}, and "
            "read spectra with hsijax.io.read_library."
        )
    if suffix in (".hdr", *envi.DATA_SUFFIXES) or is_scene(path):
        return envi.open_envi(path)
    raise UserError(
        f"{path} is not a known kind of image. Give GeoTIFF, ENVI, MATLAB, NumPy, JPEG 2000, PNG "
        "or JPEG, or a Sentinel-2 product or band folder."
    )


def _with_wavelengths(scene: Scene, table: str) -> Scene:
    centres, fwhm = bands_for(scene.name, scene.shape[2], table)
    if scene.wavelengths is not None:
        if np.allclose(scene.wavelengths, centres):
            fwhm = scene.fwhm if fwhm is None else fwhm
        else:
            logger.warning("%s: %s replaces its own wavelengths.", scene.name, table)
    return dataclasses.replace(scene, wavelengths=centres, fwhm=fwhm)

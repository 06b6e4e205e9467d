"""The way in: opens any image with the first reader that knows it."""

import contextlib
import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np

from hsijax.cube import Cube, Scene
from hsijax.errors import UserError
from hsijax.io import links, missions, projections, remote
from hsijax.io.formats import dataset, envi, gdal, matlab, netcdf, npy, vrt, zarr
from hsijax.io.limits import check_memory
from hsijax.io.options import NO_OPTIONS, SENTINEL2_OPTIONS, ReadOptions, flag
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import (
    band_files,
    browser,
    bundles,
    eopf,
    hls,
    safe,
    sen2r,
    snap,
    stac,
    theia,
)
from hsijax.io.sentinel2.platforms import platform_of
from hsijax.io.sentinel2.stacks import as_sentinel2
from hsijax.io.stored_values import rescale
from hsijax.io.tables.wavelengths import bands_for
from hsijax.io.text import TABLES, existing

logger = logging.getLogger(__name__)

# Products come before the containers that they are made of.
READERS = (
    *missions.READERS,
    eopf.READER,
    *snap.READERS,
    browser.READER,
    theia.READER,
    hls.READER,
    stac.READER,
    safe.READER,
    band_files.READER,
    sen2r.READER,
    *gdal.READERS,
    vrt.READER,
    netcdf.READER,
    zarr.READER,
    matlab.READER,
    *npy.READERS,
    envi.READER,
)

# As in NAME.mask.tif.
SIDE_OUTPUTS = (".quicklook", ".uncertainty", ".abundances", ".filled", ".mask", ".coefficients")


def read(path: str | Path, **options: Any) -> Cube:
    """A whole image, from a file or a URL. The keywords are the fields of `ReadOptions`."""
    with open_scene(path, ReadOptions.from_keywords(options)) as scene:
        check_memory(scene.name, scene.shape)
        return scene.load()


def open_scene(path: str | Path, options: ReadOptions = NO_OPTIONS) -> Scene:
    """An image to read in windows.

    A Sentinel-2 product or band folder comes as its bands in reflectance, and so does a
    stack that is given an option that only Sentinel-2 has. Anything else comes as stored.
    """
    return _open(links.source(path), options, _declares_sentinel2(options))


def open_sentinel2(path: str | Path, options: ReadOptions = NO_OPTIONS) -> Scene:
    """A product, a stack, or band files or any one of them, as Sentinel-2 reflectance."""
    return _open(links.source(path), options, sentinel2=True)


def with_options(scene: Scene, options: ReadOptions) -> Scene:
    """A scene in memory, with the options applied as they are to a file."""
    options.refuse(scene.name, "variable", "date", "item", because="it is already read")
    if platform_of(scene):  # Its bands were named, scaled and masked when it was read.
        unused = "bands", "mask_clouds", "wavelengths"
        options.refuse(scene.name, *unused, because="it is already read")
        return as_sentinel2(scene, options)
    return _interpret(scene, options, _declares_sentinel2(options))


def kind_of(path: str | Path, options: ReadOptions = NO_OPTIONS) -> str:
    """The product or format that `open_scene` takes a path for."""
    path = links.source(path)
    if isinstance(path, Path) and dataset.dataset_of(path):
        return "a scene of a prepared dataset"
    return _choose(path, _declares_sentinel2(options))[0].name


def is_scene(path: str | Path) -> bool:
    """Whether `path` is one image by its name and layout, and not a folder of them. A URL is."""
    return links.is_url(path) or locate(Path(path).expanduser()) is not None


def find_scenes(folder: str | Path) -> list[Path]:
    """The scenes directly in a folder, sorted. A product of several files is listed once.

    An ENVI pair is listed as its data file. What a prediction writes beside its main output is
    left out.
    """
    if not (folder := existing(folder)).is_dir():
        raise UserError(f"{folder} is not a folder. Give a folder of scenes.")
    paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~"))]
    others = [path for path in paths if path.suffix.lower() != ".hdr"]
    described = {name for path in others for name in (path.name, path.stem)}
    scenes = set()
    for path in paths:
        if not (path.suffix.lower() == ".hdr" and path.stem in described):
            found = locate(path, whole=True)
            scenes |= {found[1] if found[1].parent == folder else path} if found else set()
    mains = {scene.stem for scene in scenes}
    inner = {scene: Path(scene.stem) for scene in scenes}
    sides = {s for s, name in inner.items() if name.suffix in SIDE_OUTPUTS and name.stem in mains}
    if sides:
        more = f" and {len(sides) - 1} more" if len(sides) > 1 else ""
        logger.info("%s: side outputs are skipped: %s%s.", folder, min(sides).name, more)
    return sorted(scenes - sides)


def _declares_sentinel2(options: ReadOptions) -> bool:
    return bool(options.given(*SENTINEL2_OPTIONS))


def locate(path: Path, whole: bool = False) -> tuple[Reader, Path] | None:
    """A path's reader and image. Unless `whole`, the file of one band stands for itself."""
    is_band = (
        not whole and path.suffix.lower() in (*bundles.IMAGE_SUFFIXES, ".hdr") and path.is_file()
    )
    for reader in READERS:
        if not (is_band and reader.band_files) and (image := reader.locate(path)):
            return reader, image
    return None


def _choose(path: links.Place, sentinel2: bool) -> tuple[Reader, links.Place]:
    """As `locate`, or why there is none."""
    if isinstance(path, str):
        return gdal.URL_READER if remote.is_image(path) else stac.READER, path
    if found := locate(existing(path), whole=sentinel2):
        return found
    if path.is_dir():
        if len(scenes := find_scenes(path)) == 1:
            logger.info("%s: reading %s, its only scene.", path, scenes[0].name)
            return _choose(scenes[0], sentinel2)
        if bundles.bundle(path).band_images():
            return band_files.READER, path  # which says what is missing
        raise UserError(
            f"{path} is a folder with {len(scenes)} images directly in it, not one scene. Give an "
            "image, a product, or a folder of one scene's band files."
        )
    if path.suffix.lower() in TABLES:
        raise UserError(
            f"{path} is a table, not an image. Give wavelengths with {flag('wavelengths')}, and "
            "read spectra with hsijax.io.read_library."
        )
    if path.suffix.lower() in envi.DATA_SUFFIXES:
        return envi.READER, path  # which says what is missing
    raise UserError(
        f"{path} is not a known kind of image. Give a product as it was downloaded, or GeoTIFF, "
        "ENVI, VRT, NetCDF, Zarr, MATLAB, NumPy, JPEG 2000, PNG or JPEG."
    )


def _open(path: links.Place, options: ReadOptions, sentinel2: bool) -> Scene:
    projections.check_database()
    name, no_items = links.shown(path), "it is not a STAC item or a collection of them"
    if isinstance(path, Path) and (folder := dataset.dataset_of(path)):
        options.refuse(name, "item", because=no_items)
        return _interpret(*dataset.open_member(folder, path, options), sentinel2)
    reader, image = _choose(path, sentinel2)
    if "variable" not in reader.takes:
        options.refuse(name, "variable", because="only MATLAB, .npz, NetCDF and Zarr have them")
    if "date" not in reader.takes and not sentinel2:
        options.refuse(name, "date", because="it holds one date")
    if "item" not in reader.takes:
        options.refuse(name, "item", because=no_items)
    with remote.fetching(), contextlib.ExitStack() as on_failure:
        scene = remote.part(on_failure.enter_context(reader.open(image, options)), options)
        if "date" in reader.takes:
            options = dataclasses.replace(options, date=None)
        if not (reader.band_files and platform_of(scene)):
            scene = _interpret(scene, options, sentinel2)
        scene = remote.attach(scene)
        on_failure.pop_all()
    return scene


def _interpret(scene: Scene, options: ReadOptions, sentinel2: bool) -> Scene:
    if platform_of(scene):
        unused = ("bands", "scale", "offset", "mask_clouds", "wavelengths", "date")
        options.refuse(scene.name, *unused, because="it was saved as Sentinel-2 reflectance")
    if options.wavelengths is not None:
        scene = _with_wavelengths(scene, options.wavelengths)
    return as_sentinel2(scene, options) if sentinel2 else rescale(scene, options)


def _with_wavelengths(scene: Scene, table: str) -> Scene:
    centres, fwhm = bands_for(scene.name, scene.shape[2], table)
    if scene.wavelengths is not None:
        if np.allclose(scene.wavelengths, centres):
            fwhm = scene.fwhm if fwhm is None else fwhm
        else:
            logger.warning("%s: %s replaces its own wavelengths.", scene.name, table)
    return dataclasses.replace(scene, wavelengths=centres, fwhm=fwhm)

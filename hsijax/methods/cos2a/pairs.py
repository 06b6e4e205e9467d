"""Sentinel-2 beside the true cube: read from pairs, or simulated from cubes or from spectra."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from hsijax import io
from hsijax.config import choice
from hsijax.cube import Scene
from hsijax.data import bands, folders, materials
from hsijax.data.crops import random_crop, turned_crop
from hsijax.data.landscapes import Landscapes
from hsijax.errors import UserError
from hsijax.io.band_metadata import band_ranges
from hsijax.methods.cos2a import INPUT, TRUTH, delivery
from hsijax.methods.cos2a.edition1 import delivery as edition1
from hsijax.methods.cos2a.survey import survey
from hsijax.sensors import aviris, sentinel2, spectral
from hsijax.sensors.blocks import Degradation
from hsijax.sensors.grid import aligned, fill_gaps, with_twelve_bands
from hsijax.sensors.optics import Optics
from hsijax.solvers.response import calibrate_illumination

log = logging.getLogger(__name__)

# Simulated scenes have six more bands at the blue end, for B01 to see.
_BLUE = 6
_SIMULATED = np.r_[aviris.ALL_WAVELENGTHS[10 - _BLUE : 10], aviris.WAVELENGTHS]

# The cube's bands that the authors match with Sentinel-2's to calibrate illumination.
_NEAREST = np.array([1, 4, 11, 23, 28, 32, 36, 41, 45, 53, 110, 153]) - 1


class Pair(NamedTuple):
    """The same ground three ways. Blocks start at the corner, and a crop has whole ones."""

    sentinel: Float[np.ndarray, "rows columns 12"]
    sharp: Float[np.ndarray, "rows columns 12"]  # what Sentinel-2 would see, were all bands 10 m
    cube: Float[np.ndarray, "rows columns 172"] | None  # None if the spectra are not known
    optics: tuple[Optics, ...]  # of each group of coarse bands


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """Somewhere to get pairs from.

    Attributes:
        name: What a report calls it.
        origin: What is real in it and what is simulated.
        crop: Draws a training pair of the given size.
        whole: The pair to score.
        response: The `data.response` that simulated its Sentinel-2. Empty if that is from a file.
    """

    name: str
    origin: str
    crop: Callable[[np.random.Generator, int], Pair]
    whole: Callable[[], Pair]
    response: str = ""


def sensor(config: ConfigDict, wavelengths: Float[np.ndarray, " bands"]) -> Degradation:
    """Sentinel-2A by ESA's curves, or by the paper's plain averages."""
    curves = sentinel2.curves("2A")
    responses = {
        "curves": lambda: spectral.response(curves, wavelengths),
        "average": lambda: spectral.band_average(
            sentinel2.centres(curves), sentinel2.widths(curves), wavelengths
        ),
    }
    return Degradation(choice(config, "data.response", responses)(), sentinel2.BLOCKS)


def simulated(config: ConfigDict, count: int = 1) -> list[Source]:
    """Landscapes of library spectra. The sources differ only in the scene that they score."""
    data, response = config.data, _response(config, _SIMULATED)
    library = io.read_library(data.library) if data.library else None
    paths = folders.find(Path(data.photographs)) if data.photographs else []
    pixels = _libraries(Path(data.spectra)) if data.get("spectra") else []
    known = materials.load(_SIMULATED, library, pixels)
    landscapes = Landscapes(known, folders.hold(paths, io.open_scene))
    origin = "scenes simulated from earthlib's spectra"
    origin += f" and those of {Path(data.library).name}" if library else ""
    origin += f" and {sum(len(each.spectra) for each in pixels)} real pixels" if pixels else ""
    origin += f", half of them laid out from {len(paths)} photographs" if paths else ""

    def crop(rng: np.random.Generator, size: int) -> Pair:
        cube = landscapes.draw(rng, size)
        return _observe(config, cube @ response, cube[..., _BLUE:], rng, data.flawed_share)

    def source(number: int) -> Source:
        # The seed is fixed, and of a form that no training example's has.
        return Source(
            f"simulated {number}",
            origin,
            crop,
            lambda: crop(np.random.default_rng([1, number]), 96),
            data.response,
        )

    return [source(number + 1) for number in range(count)]


def from_folder(config: ConfigDict, folder: Path) -> list[Source]:
    """Pairs, if folders hold `hyperspectral` and `sentinel2` images. Otherwise cubes."""
    paths, options = folders.find(folder), io.ReadOptions(**config.input)
    halves = {
        stem: {path.parent: path for path in paths if path.stem.lower() == stem}
        for stem in (TRUTH, INPUT)
    }
    if not halves[INPUT]:
        cubes = folders.hold(paths, lambda path: io.open_scene(path, options))
        return [_from_cube(config, cube, _name(cube, folder)) for cube in cubes]
    if lone := sorted(halves[TRUTH].keys() ^ halves[INPUT].keys()):
        raise UserError(f"{lone[0]} is half a pair. It needs hyperspectral.tif and sentinel2.tif.")
    cubes = folders.hold(sorted(halves[TRUTH].values()), io.open_scene)
    sentinels = folders.hold(
        sorted(halves[INPUT].values()), lambda path: io.open_sentinel2(path, options)
    )
    return [
        _from_pair(config, cube, sentinel, _name(cube, folder))
        for cube, sentinel in zip(cubes, sentinels, strict=True)
    ]


def describe(sources: Sequence[Source]) -> str:
    return "; ".join(dict.fromkeys(source.origin for source in sources))


def to_whole_blocks(image: Float[np.ndarray, "rows columns bands"]) -> list[tuple[int, int]]:
    """The padding that completes the last 60 m pixels."""
    return [(0, -extent % 6) for extent in image.shape[:2]] + [(0, 0)]


def calibrated(
    cube: Float[np.ndarray, "rows columns 172"], sentinel: Float[np.ndarray, "rows columns 12"]
) -> Float[np.ndarray, "rows columns 172"]:
    """Each pixel of a reference at the brightness of the bands that Sentinel-2 has."""
    present = np.isfinite(sentinel).any(axis=(0, 1))
    return np.asarray(calibrate_illumination(cube, sentinel[..., present], _NEAREST[present]))


def _from_cube(config: ConfigDict, scene: Scene, name: str) -> Source:
    scene, wavelengths, to_aviris = _bands(config, scene)
    response, flawed = _response(config, wavelengths), config.data.flawed_share
    if not config.data.get("full_range", True):
        response = to_aviris @ _response(config, aviris.WAVELENGTHS)
    scored = flawed > 0.5  # A cube is scored as most of training sees it.

    def crop(rng: np.random.Generator, size: int) -> Pair:
        cube = random_crop(rng, scene, size)
        return _observe(config, cube @ response, cube @ to_aviris, rng, flawed)

    def whole() -> Pair:
        cube, rng = _whole(scene), np.random.default_rng(0)
        sharp, inside = cube @ response, np.s_[: len(cube), : cube.shape[1]]
        # The optics would spread a gap over the whole scene.
        filled = sharp if config.edition == 1 else fill_gaps(sharp)
        padded = np.pad(filled, to_whole_blocks(sharp), "edge")  # as prediction fills a block
        seen = _observe(config, padded, cube @ to_aviris, rng, scored)
        sentinel, sharp = (part[inside] + 0 * sharp for part in (seen.sentinel, seen.sharp))
        return seen._replace(sentinel=sentinel, sharp=sharp)

    origin = "cubes from files, with Sentinel-2 simulated from them"
    return Source(name, origin, crop, whole, config.data.response)


def _from_pair(config: ConfigDict, cube: Scene, sentinel: Scene, name: str) -> Source:
    if cube.shape[:2] != sentinel.shape[:2]:
        raise UserError(
            f"{cube.name} has {cube.shape[:2]} pixels and {sentinel.name} has "
            f"{sentinel.shape[:2]}. Resample both to one 10 m grid."
        )
    cube, _, to_aviris = _bands(config, cube)
    response, found = _response(config, aviris.WAVELENGTHS), survey(sentinel)
    sentinel = with_twelve_bands(sentinel)

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns 184"]:
        return np.dstack([sentinel.window(rows, columns), cube.window(rows, columns) @ to_aviris])

    both = aligned(Scene((*cube.shape[:2], 184), cube.name, window), found.grid.phase)

    def pair(stack: Float[np.ndarray, "rows columns 184"], seen: tuple[Optics, ...]) -> Pair:
        observed, truth = stack[..., :12], stack[..., 12:]
        if config.data.calibrate:
            truth = calibrated(truth, observed)
        return Pair(observed, truth @ response, truth, seen)

    def crop(rng: np.random.Generator, size: int) -> Pair:
        stack, turn = turned_crop(rng, both, size, grid=6)
        seen = tuple(Optics(each.blur, tuple(turn @ each.shift)) for each in found.optics)
        return pair(stack, seen)

    return Source(
        name,
        "pairs of Sentinel-2 and hyperspectral files",
        crop,
        lambda: pair(_whole(both), found.optics),
    )


def _observe(
    config: ConfigDict,
    sharp: Float[np.ndarray, "rows columns 12"],
    cube: Float[np.ndarray, "rows columns 172"],
    rng: np.random.Generator,
    flawed: float,
) -> Pair:
    simulate = (edition1 if config.edition == 1 else delivery).simulate
    sentinel, sharp, known = simulate(rng, sharp, flawed)
    return Pair(sentinel, sharp, cube, known)


def _response(
    config: ConfigDict, wavelengths: Float[np.ndarray, " bands"]
) -> Float[np.ndarray, "bands 12"]:
    return sensor(config, wavelengths).response.T.astype(np.float32)


def _libraries(path: Path) -> list[io.Library]:
    """The library at `path`, or each one in that folder."""
    files = sorted(path.glob("[!.]*")) if path.is_dir() else [path]
    if not (files := [file for file in files if file.suffix.lower() != ".hdr" or file == path]):
        raise UserError(f"{path} is empty. Give a spectral library, or a folder of them.")
    return [io.read_library(file) for file in files]


def _bands(
    config: ConfigDict, scene: Scene
) -> tuple[Scene, Float[np.ndarray, " bands"], Float[np.ndarray, "bands 172"]]:
    """A reflectance cube's usable bands, their wavelengths, and the matrix to the 172 bands."""
    rows, columns, count = scene.shape
    if scene.wavelengths is None:
        assumed = {172: aviris.WAVELENGTHS, 224: aviris.ALL_WAVELENGTHS}.get(count)
        if assumed is None:
            raise UserError(
                f"{scene.name} has no wavelengths. Give them with --config.input.wavelengths=FILE."
            )
        log.info("%s has no wavelengths; its %d bands are taken as AVIRIS's.", scene.name, count)
        scene = dataclasses.replace(scene, wavelengths=assumed)
    scene = bands.selected(scene, config)
    wavelengths = scene.wavelengths
    assert wavelengths is not None
    usable = ~bands.empty(scene)
    if config.edition > 1 or not usable.all():  # Edition 1 learns from all bands of a full cube.
        usable &= bands.good(scene)
    if not usable.any():
        raise UserError(f"{scene.name} has only empty or bad bands. Leave the file out.")
    if not usable.all():
        log.info("%s: its empty or bad bands are left out: %s.", scene.name, band_ranges(~usable))
        scene, wavelengths = bands.only(scene, usable), wavelengths[usable]
    gaps = np.abs(wavelengths - aviris.WAVELENGTHS[:, None]).min(axis=1)
    if gaps.max() > 60:
        raise UserError(
            f"{scene.name} has no {'' if usable.all() else 'good '}band near "
            f"{aviris.WAVELENGTHS[gaps.argmax()]:.0f} nm. "
            "cos2a learns from hyperspectral cubes that cover 463 to 2397 nm."
        )
    middle = scene.window(slice(rows // 2, rows // 2 + 1), slice(0, columns))
    if np.mean(middle > 2) > 0.05:
        raise UserError(
            f"{scene.name} has values up to {np.nanmax(middle):.0f}, and cos2a needs reflectance "
            "from 0 to 1. Give the file a scale, or set --config.input.scale=1e-4."
        )
    to_aviris = spectral.interpolation(wavelengths, aviris.WAVELENGTHS).T.astype(np.float32)
    return scene, wavelengths, to_aviris


def _whole(scene: Scene) -> Float[np.ndarray, "rows columns bands"]:
    rows, columns, _ = scene.shape
    if min(rows, columns) < 6:
        raise UserError(f"{scene.name} is too small to score. It needs 6 pixels each way.")
    return scene.window(slice(0, rows), slice(0, columns))


def _name(scene: Scene, folder: Path) -> str:
    path = Path(scene.name)
    place = path.parent if path.stem.lower() == TRUTH else path
    inside = place.is_relative_to(folder) and place != folder
    return place.relative_to(folder).as_posix() if inside else place.resolve().name

"""Cubes and photographs, with the classes that their sub-folders give them."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from hsijax import io
from hsijax.config import require
from hsijax.cube import Cube, Scene
from hsijax.data import folders, samples
from hsijax.data.bands import bridged, measured, selected
from hsijax.data.crops import random_crop
from hsijax.errors import UserError
from hsijax.evaluation import colour

log = logging.getLogger(__name__)

Pixels = Float[np.ndarray, "*pixels 3"]


class Source(NamedTuple):
    scene: Scene
    class_name: str = ""  # empty for a file that is in no sub-folder


class Pool:
    """Images to draw crops from, each in proportion to its area."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.scenes = [source.scene for source in sources]
        self.class_names = sorted({source.class_name for source in sources})
        self._classes = np.array([self.class_names.index(each.class_name) for each in sources])
        areas = np.array([scene.shape[0] * scene.shape[1] for scene in self.scenes])
        self._shares = areas / areas.sum()
        self.class_shares = np.bincount(self._classes, self._shares)

    def crops(
        self, rng: np.random.Generator, count: int, size: int, label: int | None = None
    ) -> tuple[Float[np.ndarray, "count size size channels"], Int[np.ndarray, " count"]]:
        """Random crops, of one class or of all, with their classes."""
        shares = self._shares if label is None else self._shares * (self._classes == label)
        chosen = rng.choice(len(shares), count, p=shares / shares.sum())
        crops = [random_crop(rng, self.scenes[index], size) for index in chosen]
        return np.stack(crops), self._classes[chosen]

    def pixels(self, size: int, count: int = 2**16) -> Float[np.ndarray, "pixels channels"]:
        """About `count` pixels from many crops, the same every time."""
        rng, stride = np.random.default_rng(0), max(size // 16, 1)
        crops = (self.crops(rng, 1, size)[0][0, ::stride, ::stride] for _ in range(count // 256))
        return np.concatenate([crop.reshape(-1, crop.shape[-1]).copy() for crop in crops])


class ColourTransfer(NamedTuple):
    """From a photograph's values to a sensor's.

    Photographs are gamma-encoded, so they are matched to the square roots of the sensor's values:
    by the affine map that gives them that mean and covariance and moves them least.
    """

    matrix: Float[np.ndarray, "3 3"]
    offset: Float[np.ndarray, " 3"]
    limits: Float[np.ndarray, "2 3"]

    @classmethod
    def fit(cls, photographed: Pixels, sensed: Pixels) -> Self:
        roots = np.sqrt(np.maximum(sensed, 0))
        source, target = np.cov(photographed.T), np.cov(roots.T)
        source += (1e-6 * np.trace(source) + 1e-12) * np.eye(3)  # Grey photographs have rank 1.
        half, inverse = _power(source, 0.5), _power(source, -0.5)
        matrix = inverse @ _power(half @ target @ half, 0.5) @ inverse
        offset = roots.mean(axis=0, dtype=float) - photographed.mean(axis=0, dtype=float) @ matrix
        limits = np.stack([roots.min(axis=0), roots.max(axis=0)])
        return cls(*(part.astype(np.float32) for part in (matrix, offset, limits)))

    def apply(self, photograph: Pixels) -> Pixels:
        return np.clip(photograph @ self.matrix + self.offset, *self.limits) ** 2


def cubes(config: ConfigDict) -> list[Source]:
    """Those of `data.train`, which must all have the same bands, or else Indian Pines."""
    if not config.data.train:
        return [Source(selected(samples.indian_pines()[0].as_scene(samples.INDIAN_PINES), config))]
    found = _read(Path(config.data.train), lambda path: _open_cube(path, config))
    first = found[0].scene
    for scene, _ in found:
        if is_photograph(scene):
            raise UserError(
                f"{scene.name} has {scene.shape[2]} bands, too few for a cube. "
                "Give photographs as --config.data.rgb, and cubes as --config.data.train."
            )
        folders.check_bands([scene], first.shape[2], first.wavelengths, first.name)
    return found


def photographs(config: ConfigDict) -> list[Source]:
    return _read(Path(config.data.rgb), _open_photograph) if config.data.rgb else []


def held_out(
    config: ConfigDict, bands: int, wavelengths: np.ndarray | None
) -> tuple[list[Source], list[Source]]:
    """The cubes of `data.eval`, which must have the given bands, and its photographs."""

    def open_either(path: Path) -> Scene:
        if path.suffix.lower() in (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2"):
            with io.open_scene(path) as scene:
                if is_photograph(scene):
                    return _open_photograph(path)
        return _open_cube(path, config)

    found = _read(Path(config.data.eval), open_either) if config.data.eval else []
    check_size(found, config, "data.crop")
    spectral = [source for source in found if not is_photograph(source.scene)]
    folders.check_bands((each.scene for each in spectral), bands, wavelengths, "the training cubes")
    return spectral, [source for source in found if is_photograph(source.scene)]


def is_photograph(scene: Scene) -> bool:
    """RGB or RGBA."""
    return scene.shape[2] <= 4


def as_photograph(scene: Scene, remedy: str) -> Scene:
    """Red, green and blue, in units of the full range if they are whole numbers."""
    if scene.shape[2] not in (3, 4):
        raise UserError(
            f"{scene.name} has {scene.shape[2]} bands, and a photograph has red, green and blue. "
            + remedy
        )
    stored = np.dtype(scene.encoding.dtype if scene.encoding else "float32")
    full = np.float32(np.iinfo(stored).max if stored.kind in "ui" else 1)
    return mapped(scene, lambda window: window[..., :3] / full, 3)


def check_size(sources: Sequence[Source], config: ConfigDict, key: str) -> None:
    for scene, _ in sources:
        if min(scene.shape[:2]) < config[key]:
            raise UserError(
                f"{scene.name} has {scene.shape[0]} x {scene.shape[1]} pixels, too few for crops "
                f"of {config[key]}. Lower --config.{key}, or leave the file out."
            )


def rgb_bands(config: ConfigDict, scene: Scene) -> Int[np.ndarray, " 3"]:
    """The indices of the bands that stand for red, green and blue: the paper's band selection."""
    count, given = scene.shape[2], config.data.rgb_bands
    if given:
        sound = len(set(given)) == len(given) == 3 and set(given) <= set(range(1, count + 1))
        require(config, "data.rgb_bands", sound, f"three different bands from 1 to {count}")
        return np.array(given, int) - 1
    pixel = Cube(measured(scene, np.zeros((1, 1, count))), wavelengths=scene.wavelengths)
    bands = colour.shown_bands(pixel, colour.TRUE_COLOUR)
    if len(set(bands)) < 3:
        raise UserError(
            f"{scene.name} has no separate red, green and blue bands. "
            "Choose three with --config.data.rgb_bands=R,G,B, counted from 1."
        )
    if scene.wavelengths is None:
        log.warning(
            "%s has no wavelengths, so bands %d, %d and %d are taken for red, green and blue. "
            "Choose others with --config.data.rgb_bands=R,G,B.",
            scene.name,
            *bands + 1,
        )
    return bands


def mapped(scene: Scene, convert: Callable[[np.ndarray], np.ndarray], channels: int) -> Scene:
    """A scene whose windows pass through `convert`."""
    shape = (*scene.shape[:2], channels)

    def window(rows: slice, columns: slice) -> np.ndarray:
        return convert(scene.window(rows, columns))

    return Scene(shape, scene.name, window, scene.close, **scene.place())


def describe(cubes: Sequence[Source], photographs: Sequence[Source]) -> str:
    parts = [
        found[0].scene.name if len(found) == 1 else f"{len(found)} {kind}"
        for kind, found in (("cubes", cubes), ("photographs", photographs))
        if found
    ]
    return " and ".join(parts)


def _read(root: Path, open_scene: Callable[[Path], Scene]) -> list[Source]:
    paths = folders.find(root)
    parts = [path.relative_to(root).parts for path in paths]
    scenes = bridged(folders.hold(paths, open_scene))
    return [Source(s, p[0] if len(p) > 1 else "") for s, p in zip(scenes, parts, strict=True)]


def _open_cube(path: Path, config: ConfigDict) -> Scene:
    return selected(io.open_scene(path, io.ReadOptions(**config.input)), config)


def _open_photograph(path: Path) -> Scene:
    scene = io.open_scene(path)
    try:
        return as_photograph(scene, "Leave it out, or give cubes as --config.data.train.")
    except UserError:
        scene.close()
        raise


def _power(covariance: Float[np.ndarray, "3 3"], exponent: float) -> Float[np.ndarray, "3 3"]:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.maximum(values, 0) ** exponent @ vectors.T

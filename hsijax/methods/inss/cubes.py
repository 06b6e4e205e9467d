"""The cubes that INSS learns from and is scored on."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from hsijax import io
from hsijax.config import require
from hsijax.cube import Scene
from hsijax.data import bands, folders, samples
from hsijax.data.crops import sample_pixels
from hsijax.errors import UserError
from hsijax.methods.inss.colours import TOLERANCE, listed
from hsijax.sensors import aviris
from hsijax.sensors.spectral import nearest_bands

Pixels = Float[np.ndarray, "pixels bands"]

WATER_BANDS = np.isin(np.arange(1, 225), np.r_[104:115, 152:169])  # of AVIRIS's, from 1
INDIAN_PINES_OFFSET = 1000  # its counts at zero radiance
_SPLIT = 100  # Indian Pines' columns before this train, and the rest are scored
_SURVEY = 150_000  # pixels in all
_DRIFT = 50  # nm by which a band of AVIRIS may lie from its place in 2014


class Collection(NamedTuple):
    """Scenes with the same bands, and how a report names them."""

    scenes: Sequence[Scene]
    description: str

    @property
    def wavelengths(self) -> Float[np.ndarray, " bands"]:
        assert self.scenes[0].wavelengths is not None
        return self.scenes[0].wavelengths

    def check_bands(self, wavelengths: Float[np.ndarray, " bands"], owner: str) -> None:
        folders.check_bands(self.scenes, len(wavelengths), wavelengths, owner)

    def survey(self) -> list[Pixels]:
        """An even sample of each scene's spectra. Small collections are taken whole."""
        return [sample_pixels(scene, _SURVEY // len(self.scenes) + 1) for scene in self.scenes]


def load(config: ConfigDict, folder: str, *, held_out: bool = False) -> Collection:
    """The cubes in a folder or, without one, a part of the embedded scene."""
    if not folder:
        return _embedded(config, held_out)
    options = io.ReadOptions(**config.input)
    scenes = folders.hold(
        folders.find(Path(folder)), lambda path: _selected(io.open_scene(path, options), config)
    )
    for scene in scenes:
        if scene.shape[2] <= 3 or scene.wavelengths is None:
            raise UserError(
                f"{scene.name} has {scene.shape[2]} bands"
                + (" but no wavelengths" if scene.wavelengths is None else "")
                + ". INSS needs cubes, with wavelengths of their own or "
                "from --config.input.wavelengths=FILE."
            )
    found = Collection(
        bands.bridged(scenes), f"{len(scenes)} cube{'s' * (len(scenes) > 1)} in {folder}"
    )
    found.check_bands(found.wavelengths, scenes[0].name)
    return found


def rgb_bands(config: ConfigDict, cubes: Collection) -> Int[np.ndarray, " 3"]:
    """The bands that stand for red, green and blue."""
    wanted = np.array(config.data.rgb)
    require(config, "data.rgb", wanted.shape == (3,), "three wavelengths in nm, as in 685,541,443")
    nearest = nearest_bands(cubes.wavelengths, wanted)
    found = cubes.wavelengths[nearest]
    require(
        config,
        "data.rgb",
        len(set(nearest)) == 3 and np.abs(found - wanted).max() <= TOLERANCE,
        f"near three different bands of {cubes.scenes[0].name}, whose nearest are at "
        f"{listed(found)} nm",
    )
    return nearest


def is_whole_aviris(scene: Scene) -> bool:
    centres, whole = scene.wavelengths, aviris.ALL_WAVELENGTHS
    if centres is None or len(centres) != len(whole):
        return False
    return bool(np.abs(centres - whole).max() <= _DRIFT)


def _selected(scene: Scene, config: ConfigDict) -> Scene:
    """The bands of `data.bands`, or else those that `data.water_bands` leaves of a whole AVIRIS."""
    if config.data.get("bands") or config.data.get("water_bands", True):
        return bands.selected(scene, config)
    return bands.subset(scene, ~WATER_BANDS) if is_whole_aviris(scene) else scene


def _embedded(config: ConfigDict, held_out: bool) -> Collection:
    cube, _ = samples.indian_pines()
    side, columns = ("east", slice(_SPLIT, None)) if held_out else ("west", slice(_SPLIT))
    part = dataclasses.replace(cube, data=cube.data[:, columns] - INDIAN_PINES_OFFSET)
    return Collection(
        [_selected(part.as_scene(f"Indian Pines ({side})"), config)],
        f"embedded real data: the {side} of {samples.INDIAN_PINES}, in counts above its offset",
    )

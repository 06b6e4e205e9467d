"""The cubes and the damage that a run is scored on."""

import dataclasses
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict
from PIL import Image

from hsijax import io
from hsijax.config import require
from hsijax.cube import Cube, Scene
from hsijax.data import folders, masks, samples
from hsijax.data.crops import middle
from hsijax.errors import UserError
from hsijax.methods.ipnet.damage import Values

LONGEST_SIDE = 512  # of the middle of a cube that is scored

_SIDE = 192
_LOST_COLUMNS = ((22, 26), (52, 68), (100, 102), (106, 110), (118, 128), (180, 182))  # from 1


def indian_pines() -> tuple[Cube, Cube]:
    """The paper's test, whole and damaged: scaled to [0, 1], enlarged, and cut by six stripes."""
    cube, _ = samples.indian_pines()
    bands = (Image.fromarray(band) for band in np.moveaxis(unit(cube.data), -1, 0))
    enlarged = [np.array(band.resize((_SIDE, _SIDE), Image.Resampling.BICUBIC)) for band in bands]
    truth = dataclasses.replace(cube, data=np.stack(enlarged, axis=-1))
    holes = np.zeros((_SIDE, _SIDE), bool)
    for first, last in _LOST_COLUMNS:
        holes[:, first - 1 : last] = True
    return truth, damaged(truth, holes)


def damaged(cube: Cube, holes: masks.Mask) -> Cube:
    return dataclasses.replace(cube, data=np.where(holes[..., None], np.nan, cube.data))


def unit(values: Values) -> Values:
    """Scaled to [0, 1] by the extremes over all bands."""
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    return (values - low) / (high - low or 1)


def split(config: ConfigDict) -> tuple[list[Path], list[Path]]:
    """Files to train on and to score. Without `data.eval`, every fifth is set aside to score."""
    train = folders.find(Path(config.data.train)) if config.data.train else []
    if config.data.eval:
        return train, folders.find(Path(config.data.eval))
    return [path for index, path in enumerate(train) if index % 5] or train, train[::5]


def chosen_masks(config: ConfigDict) -> dict[str, masks.Draw]:
    """Each kind of mask, and each image of a fixed one, that `data.masks` lists."""
    chosen: dict[str, masks.Draw] = {}
    for name in config.data.masks.split(","):
        if kinds := {kind: draw for kind, draw in masks.KINDS.items() if name in (kind, "mixed")}:
            chosen |= kinds
            continue
        path = Path(name).expanduser()
        expected = f"some of {', '.join(masks.KINDS)}, mixed, or images"
        require(config, "data.masks", path.is_file(), f"{expected} that exist")
        mask = (np.abs(io.read(path).data) > 0).any(axis=-1)
        if mask.all() or not mask.any():
            raise UserError(
                f"The mask {path} marks {'every' if mask.any() else 'no'} pixel. "
                "Give one that is zero where a cube is kept, and not zero where it is lost."
            )
        chosen[name if path.name in chosen else path.name] = masks.Fixed(mask)
    return chosen


def holes(name: str, draw: masks.Draw, scene: Scene, seed: int) -> masks.Mask:
    """What one of the `chosen_masks` removes from the part of a clean scene that is scored."""
    rows, columns, _ = scene.shape
    if not isinstance(draw, masks.Fixed):
        lost = np.zeros((min(rows, LONGEST_SIDE), min(columns, LONGEST_SIDE)), bool)
        side = min(lost.shape)
        lost[:side, :side] = draw(np.random.default_rng(seed), side)
        return lost
    if draw.mask.shape != (rows, columns):
        raise UserError(
            f"The mask {name} is {' x '.join(map(str, draw.mask.shape))}, but {scene.name} is "
            f"{rows} x {columns}. Give --config.data.masks the size of the cubes that are scored."
        )
    lost = middle(Cube(draw.mask[..., None]).as_scene(), LONGEST_SIDE).data[..., 0] > 0
    if lost.all() or not lost.any():
        raise UserError(
            f"The mask {name} is all alike in its middle {LONGEST_SIDE} x {LONGEST_SIDE} pixels, "
            "which are what is scored. Move its damage there."
        )
    return lost


def check(config: ConfigDict) -> None:
    """Training and scoring make their own damage, so they refuse the keys that describe one."""
    chosen_masks(config)
    remedy = "left out unless there is an --input to repair. Clean cubes take --config.data.masks"
    for key in ("mask", "dead_lines", "keep_border"):
        require(config, key, not config[key], remedy)
    if not (config.data.train or config.data.eval) and config.data.get("bands"):
        require(config, "data.bands", False, "left out, as Indian Pines is scored in all its bands")

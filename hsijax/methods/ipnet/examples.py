"""Training examples: crops in which good pixels are hidden, so that their truth is known."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import grain
import numpy as np
from jaxtyping import Bool, Float
from ml_collections import ConfigDict
from scipy import ndimage

from hsijax import io
from hsijax.config import require
from hsijax.cube import Scene
from hsijax.data import bands, folders, masks
from hsijax.data.crops import random_crop
from hsijax.data.masks import Mask
from hsijax.methods.ipnet import benchmark, damage
from hsijax.methods.ipnet import survey as surveys
from hsijax.methods.ipnet.damage import Values
from hsijax.methods.ipnet.networks import Encode, Kind
from hsijax.methods.ipnet.survey import Survey

SMALLEST_CROP = 16

_ATTEMPTS = 50
_PATCH_VALUES = 2**24  # A fit reads no more blocks of a scene once it holds this many values.
_POOL, _ECHOES = 256, 5  # Fills cost more than steps, so each is shown in several turns and flips.


class Example(NamedTuple):
    """A crop in the network's channels. Where the scene itself is damaged, truth is the start."""

    start: Float[np.ndarray, "*batch size size channels"]
    truth: Float[np.ndarray, "*batch size size channels"]
    holes: Bool[np.ndarray, "*batch size size"]  # real and hidden
    hidden: Bool[np.ndarray, "*batch size size"]
    taught: Bool[np.ndarray, "*batch size size"]  # good, and not held out


Draw = Callable[[np.random.Generator], Example]


def from_scene(scene: Scene, survey: Survey, kind: Kind, crop: int) -> Draw | None:
    """Hides pixels under pieces of the scene's own holes. None without holes, or without room."""
    patches = _patches(scene, survey, kind.encoder(survey)) if survey.holes.any() else []
    size = min([crop, *(min(patch.shape[:2]) for patch in patches)])
    if size < SMALLEST_CROP or not patches:
        return None
    shapes = masks.like(survey.holes, survey.border)
    goods = [np.flatnonzero(~np.isnan(patch[..., 0])) for patch in patches]
    odds = np.array([len(good) for good in goods]) / sum(map(len, goods))

    def draw(rng: np.random.Generator) -> Example:
        for _ in range(_ATTEMPTS):
            index = rng.choice(len(patches), p=odds)
            extents = patches[index].shape[:2]
            centre = np.unravel_index(rng.choice(goods[index]), extents)
            top, left = np.clip(np.array(centre) - size // 2, 0, np.array(extents) - size)
            truth = patches[index][top : top + size, left : left + size]
            lost = np.isnan(truth[..., 0])
            hidden = _apart(np.pad(shapes(rng, size - 4), 2) & ~lost, lost)
            if hidden.any() and not (hidden | lost).all():
                break
        else:
            hidden = np.zeros_like(lost)
        start = kind.fill(truth, hidden | lost)
        truth = np.where(lost[..., None], start, truth)
        return Example(start, truth, hidden | lost, hidden, ~lost & ~_held_out(top, left, size))

    return draw


def from_clean(config: ConfigDict, scenes: Sequence[Scene], kind: Kind) -> Draw:
    """Damages crops of clean scenes with the masks that the config names."""
    chosen, size = benchmark.chosen_masks(config), config.data.crop
    for name, each in chosen.items():
        side = min(each.mask.shape) if isinstance(each, masks.Fixed) else size
        require(config, "data.crop", size <= side, f"at most {side}, the side of the mask {name}")
    shapes, blur = masks.any_of(list(chosen.values())), config.data.get("blur", 1)
    scenes = [_encoded(scene, kind.encoder(surveys.take(scene))) for scene in bands.bridged(scenes)]
    for scene in scenes:  # A file too small for a crop is refused now, not hours into a run.
        random_crop(np.random.default_rng(0), scene, size)

    def draw(rng: np.random.Generator) -> Example:
        truth = random_crop(rng, scenes[rng.integers(len(scenes))], size)
        truth = ndimage.uniform_filter(truth, (blur, blur, 1)) if blur > 1 else truth
        holes = shapes(rng, size)
        return Example(kind.fill(truth, holes), truth, holes, holes, np.ones_like(holes))

    return draw


def dataset(draw: Draw, seed: int, echo: bool, turn: bool = True) -> grain.MapDataset:
    """Endless examples. Number n depends on the seed and on n alone."""

    @functools.lru_cache(_POOL if echo else 0)
    def drawn(number: int) -> Example:
        return draw(np.random.default_rng([seed, number]))

    def view(number: int, rng: np.random.Generator) -> Example:
        if echo:
            number = number // (_POOL * _ECHOES) * _POOL + number % _POOL
        if not turn:
            return drawn(number)
        turns, step = int(rng.integers(4)), rng.choice([-1, 1])
        return Example(*(np.rot90(part, turns)[::step] for part in drawn(number)))

    return grain.MapDataset.range(2**53).random_map(view, seed=seed)


def clean_scenes(config: ConfigDict, paths: Sequence[Path]) -> list[Scene]:
    options = io.ReadOptions(**config.input)

    def open_scene(path: Path) -> Scene:
        return damage.blank(bands.selected(io.open_scene(path, options), config))

    return folders.hold(paths, open_scene)


def _encoded(scene: Scene, encode: Encode) -> Scene:
    """The scene in the network's channels."""
    channels = encode(scene.window(slice(0, 1), slice(0, 1))).shape[-1]
    shape = (*scene.shape[:2], channels)
    return Scene(shape, scene.name, lambda *window: encode(scene.window(*window)))


def _patches(scene: Scene, survey: Survey, encode: Encode) -> list[Values]:
    """Blocks from all over the scene, with NaN in every channel of a pixel that is not sure."""
    blocks, patches = list(damage.blocks(scene)), list[Values]()
    for index in np.random.default_rng(0).permutation(len(blocks)):
        if sum(patch.size for patch in patches) > _PATCH_VALUES:
            break
        values, vague = survey.complete(scene.window(*blocks[index]))
        if not vague.all():
            values[vague] = np.nan
            patches.append(encode(values))
    return patches


def _apart(hidden: Mask, lost: Mask) -> Mask:
    """Keeps hidden pixels from widening the real holes, unless those are everywhere."""
    clear = hidden & ~ndimage.maximum_filter(lost, 5)
    return clear if 4 * clear.sum() >= hidden.sum() else hidden


def _held_out(top: int, left: int, size: int) -> Mask:
    """One in seven of a patch's 8 x 8 squares."""
    rows, columns = np.ogrid[top : top + size, left : left + size]
    return (3 * (rows // 8) + columns // 8) % 7 == 0

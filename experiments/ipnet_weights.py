"""Trains the HSI-IPNet corrector that ships with the package, from open and simulated data alone.

python -m experiments.ipnet_weights --data DIR
"""

import argparse
import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

import hsijax
from hsijax import config as configs
from hsijax import io
from hsijax.batch.process import tune_process
from hsijax.data import folders, masks, materials
from hsijax.data.crops import random_crop
from hsijax.data.landscapes import Landscapes
from hsijax.data.optics import log_uniform
from hsijax.inference import weights
from hsijax.methods.ipnet import examples, networks, prediction, training
from hsijax.methods.ipnet.survey import RANK
from hsijax.sensors import aviris
from hsijax.sensors.blocks import block_mean
from hsijax.training import loop

SIDE = 48
KEYS = {
    "steps": 12_000,
    "batch_size": 8,
    "optimizer.learning_rate": 4e-3,
    "model.width": 24,
    "model.blocks": 2,
    "model.attention": "",
    "model.init_std": 0.04,
    "loss.l1": 0.0,
    "loss.gradient": 0.0,
    "loss.adversarial": 0.0,
    "loss.variation": 0.0,
    "data.crop": SIDE,
}
SOURCE = "simulated landscapes, UC Merced photographs and Sentinel-2 patches, damaged at random"

Source = Callable[[np.random.Generator, int], np.ndarray]  # a clean square of the given side


def sources(data: Path) -> list[Source]:
    photographs = folders.hold(folders.find(data / "aerial_rgb"), io.open_scene)
    patches = [hsijax.read(path).data for path in sorted(data.glob("sentinel2_patches/train/*"))]
    patches = [patch for patch in patches if np.isfinite(patch).all()]
    at_10m = [hsijax.Cube(patch[..., [1, 2, 3, 7]]).as_scene() for patch in patches]
    at_20m = [hsijax.Cube(block_mean(np.delete(p, [0, 9], -1), 2)).as_scene() for p in patches]
    landscapes = Landscapes(materials.load(aviris.WAVELENGTHS[::6]), photographs)

    def photograph(rng: np.random.Generator, size: int) -> np.ndarray:
        zoom = int(rng.integers(1, 5))
        scene = photographs[rng.integers(len(photographs))]
        return block_mean(random_crop(rng, scene, zoom * size), zoom)

    def patch(rng: np.random.Generator, size: int) -> np.ndarray:
        scenes = at_10m if rng.random() < 0.5 else at_20m
        return random_crop(rng, scenes[rng.integers(len(scenes))], size)

    def landscape(rng: np.random.Generator, size: int) -> np.ndarray:
        return landscapes.draw(rng, SIDE)[:size, :size]

    return [photograph, photograph, patch, landscape, landscape]


def clean(rng: np.random.Generator, source: Source) -> np.ndarray:
    """Principal components of a crop that may be noisy, and may have been resampled."""
    size = SIDE if rng.random() < 0.7 else int(rng.integers(SIDE // 2, SIDE))
    image = source(rng, size)
    pixels = image.reshape(size * size, -1) - image.mean(axis=(0, 1))
    axes = np.linalg.eigh(pixels.T @ pixels)[1][:, ::-1][:, :RANK]
    image = np.pad(pixels @ axes, ((0, 0), (0, RANK - axes.shape[1]))).reshape(size, size, RANK)
    image /= np.linalg.norm(image.std(axis=(0, 1))) + 1e-9
    image += log_uniform(rng, 0.002, 0.08) * rng.standard_normal(image.shape)
    if size < SIDE:
        image = ndimage.zoom(image, (SIDE / size, SIDE / size, 1), mode="reflect", grid_mode=True)
    return np.float32(image * 0.2 * rng.lognormal(0, 0.3))


def lines(rng: np.random.Generator, size: int) -> masks.Mask:
    """Parallel stripes of 1 to 16 pixels. Some slant, as in a product that was put on a map."""
    angle = rng.normal(0, 0.3) * (rng.random() < 0.25)
    rows, columns = np.mgrid[:size, :size]
    across = rows * np.sin(angle) + columns * np.cos(angle)
    holes = np.zeros((size, size), bool)
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(size)
        holes |= (start <= across) & (across < start + int(log_uniform(rng, 1.3, 18)))
    return holes


def blots(rng: np.random.Generator, size: int) -> masks.Mask:
    """Discs and squares, from single pixels up."""
    places, holes = np.mgrid[:size, :size].T, np.zeros((size, size), bool)
    for _ in range(rng.integers(2, 8)):
        reach = np.linalg.norm(places - rng.integers(size, size=2), rng.choice([2, np.inf]), -1)
        holes |= reach < log_uniform(rng, 1, 10)
    return holes


def draw_from(clean_sources: list[Source]) -> examples.Draw:
    damage = masks.any_of([lines, lines, lines, masks.stripes, masks.clouds, blots])

    def draw(rng: np.random.Generator) -> examples.Example:
        truth = clean(rng, clean_sources[rng.integers(len(clean_sources))])
        holes = damage(rng, SIDE) | (rng.random() < 0.2) & lines(rng, SIDE).T
        while not 0 < holes.mean() < 0.6:
            holes = damage(rng, SIDE)
        start = networks.SUBSPACE.fill(truth, holes)
        return examples.Example(start, truth, holes, holes, np.ones_like(holes))

    return draw


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="see experiments/README.md")
    parser.add_argument("--output", type=Path, default=prediction.SHIPPED)
    parser.add_argument("--workdir", type=Path, help="for checkpoints, to resume from")
    flags = parser.parse_args()
    tune_process()
    config = configs.load("ipnet", KEYS)
    task = training.task(config, draw_from(sources(flags.data)), SOURCE)
    task = dataclasses.replace(task, facts=task.facts | {"general": True})
    weights.save(flags.output, loop.fit(task, config, flags.workdir))


if __name__ == "__main__":
    main()

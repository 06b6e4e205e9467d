"""Trains the INSS reflectance model that ships with the package, from open and simulated data.

python -m experiments.inss_weights --data DIR
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

import hsijax
from experiments import cos2a_weights
from hsijax import config as configs
from hsijax import io
from hsijax.batch.process import tune_process
from hsijax.cube import REFLECTANCE
from hsijax.data import folders, materials
from hsijax.data.crops import middle, random_crop
from hsijax.data.landscapes import Landscapes
from hsijax.inference import weights
from hsijax.methods.inss import cubes, prediction, training
from hsijax.sensors import aviris
from hsijax.training import loop

KEYS = {"steps": 6000, "data.rgb": (665, 560, 490), "data.relight": 0.4}
SIDE, SIMULATED, CONVERTED = 32, 500, 400  # Each scene is small, so that there can be many.
GLINT = 0.025  # of reflectance, at most


def simulated(data: Path, rng: np.random.Generator) -> list[np.ndarray]:
    library = io.read_library(data / cos2a_weights.LIBRARY)
    pixels = [io.read_library(path) for path in cos2a_weights.open_spectra(data)]
    photographs = folders.hold(folders.find(data / "aerial_rgb"), io.open_scene)
    landscapes = Landscapes(materials.load(aviris.WAVELENGTHS, library, pixels), photographs)
    return [landscapes.draw(rng, SIDE) for _ in range(SIMULATED)]


def converted(data: Path, rng: np.random.Generator) -> list[np.ndarray]:
    """Real Sentinel-2 through COS2A: these show which colours go with which ground on Earth."""
    paths = [*io.find_scenes(data / "sentinel2"), *sorted(data.glob("sentinel2_patches/train/*"))]
    model, crops = hsijax.load("cos2a"), []
    for path in paths:
        with io.open_sentinel2(path, io.ReadOptions()) as scene:
            cube = model.predict(middle(scene, 120)).as_scene()
        crops += [random_crop(rng, cube, SIDE).copy() for _ in range(CONVERTED // len(paths))]
    return crops


def collection(data: Path) -> cubes.Collection:
    rng, bands = np.random.default_rng(0), {"wavelengths": aviris.WAVELENGTHS, "fwhm": aviris.FWHM}
    made, real = simulated(data, rng), converted(data, rng)
    for each in made + real:  # Glint and residual haze keep real water from being black.
        each += GLINT * rng.random() ** 2
    return cubes.Collection(
        [hsijax.Cube(each, **bands).as_scene() for each in made + real],
        f"{len(made)} simulated landscapes, and {len(real)} Sentinel-2 crops that COS2A converted",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="see experiments/README.md")
    parser.add_argument("--output", type=Path, default=prediction.SHIPPED)
    flags = parser.parse_args()
    tune_process()
    config = configs.load("inss", KEYS)
    task = training.task(config, collection(flags.data))
    task = dataclasses.replace(task, facts=task.facts | {"quantity": REFLECTANCE})
    weights.save(flags.output, loop.fit(task, config, None))


if __name__ == "__main__":
    main()

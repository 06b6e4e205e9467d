"""Edition 1's simulation of Sentinel-2, and its use of real scenes."""

import numpy as np

from hsijax.cube import Scene
from hsijax.data import optics
from hsijax.data.crops import random_crop
from hsijax.methods.cos2a.delivery import BLOCKS_ONLY, Delivered
from hsijax.sensors import sentinel2
from hsijax.sensors.blocks import Degradation, block_mean
from hsijax.sensors.grid import Bands

# The typical relative error of each band's calibration in real products.
_CALIBRATION = np.array([3, 1, 0.7, 0.7, 1, 1, 1, 1.5, 1, 6, 1, 1]) / 100


# Groups of bands that are simulated with one blur and one error of registration.
_REGISTERED = ([0], [1, 2], [3], [4, 5, 6], [7], [8], [9], [10, 11])


_coarsen = Degradation(np.eye(12), sentinel2.BLOCKS).coarsen


def simulate(rng: np.random.Generator, sharp: Bands, flawed: float) -> Delivered:
    """A noisy product of these true bands, with a real one's flaws in the share `flawed`."""
    if rng.random() < flawed:
        sharp *= 1 + _CALIBRATION * rng.standard_normal(12)
        softness = rng.uniform(0.2, 0.8)  # Real coarse bands are blurrier than block means.
        for bands in _REGISTERED:
            side = sentinel2.BLOCKS[bands[0]]
            blur, shift = softness * side if side > 1 else 0.2, rng.normal(0, 0.1 * side, 2)
            sharp[..., bands] = optics.viewed(sharp[..., bands], blur, shift)
    noise = (flawed > 0) * 10 ** rng.uniform(-4.3, -2.8) * np.sqrt(0.3 + 5 * np.abs(sharp))
    sharp += noise * rng.standard_normal(sharp.shape, np.float32)
    return Delivered(_coarsen(sharp), sharp, BLOCKS_ONLY)


def reduced(rng: np.random.Generator, scene: Scene, size: int) -> Delivered:
    """A crop of a real scene that starts on the 60 m grid, at half its resolution."""
    sharp = block_mean(random_crop(rng, scene, 2 * size, grid=2), 2)
    return Delivered(_coarsen(sharp), sharp, BLOCKS_ONLY)

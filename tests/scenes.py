"""Generated scenes that several test modules share."""

import functools

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from scipy import ndimage

from hsijax import Cube
from hsijax import config as configs
from hsijax.methods.cos2a import pairs
from hsijax.sensors import sentinel2
from hsijax.sensors.blocks import block_copy, block_mean
from hsijax.sensors.optics import GROUPS

PLACE = {"crs": CRS.from_epsg(32633), "transform": Affine(10, 0, 399960, 0, -10, 5800020)}


@functools.cache
def pair(rows=48, columns=72, seed=5):
    """Simulated Sentinel-2 of blocks only, with its sharp bands and its cube."""
    source = pairs.simulated(configs.load("cos2a", {"data.flawed_share": 0.0}))[0]
    square = source.crop(np.random.default_rng([2, seed]), max(rows, columns))
    return pairs.Pair(*(part[:rows, :columns] for part in square[:3]), square.optics)


def delivered(sharp, blurs=(3, 0.8, 2, 1.1), shift=(0, 0)):
    """Sharp bands through each group's blur and one shift, by SciPy and not by our own optics."""
    bands = sharp.copy()
    for group, blur in zip(GROUPS, blurs, strict=True):
        moved = ndimage.shift(sharp[..., group.bands], (*shift, 0), mode="reflect")
        blurred = ndimage.gaussian_filter(moved, (blur, blur, 0))
        bands[..., group.bands] = block_copy(block_mean(blurred, group.side), group.side)
    return bands


def sentinel(data=None, without=()):
    """A georeferenced Sentinel-2 cube."""
    data = pair().sentinel if data is None else data
    names = [band for band in sentinel2.BANDS if band not in without]
    return Cube(data[..., np.isin(sentinel2.BANDS, names)], band_names=names, **PLACE)


def files(folder):
    """Every file below a folder, with its contents."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

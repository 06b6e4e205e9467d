"""Sentinel-2 as it is delivered: simulated from sharp bands, or real and made coarser."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsijax import io
from hsijax.cube import Scene
from hsijax.data import folders
from hsijax.data.leaves import clouds
from hsijax.data.optics import log_uniform
from hsijax.errors import UserError
from hsijax.methods.cos2a.survey import Survey, survey
from hsijax.sensors import optics
from hsijax.sensors.blocks import block_copy, block_mean
from hsijax.sensors.grid import Bands, aligned, restore_blocks
from hsijax.sensors.optics import GROUPS, Optics
from hsijax.sensors.sentinel2 import BANDS_10M, BLOCKS

BLOCKS_ONLY = (Optics(),) * len(GROUPS)

# The typical relative error of each band's gain. B08 also lies 3% low, on average.
_GAIN_ERRORS = np.array([8, 1.5, 1, 1, 1, 1, 1, 2.5, 1, 6, 1, 1]) / 100
_GAIN_BIAS = -0.03 * (np.arange(12) == 7)

_MARGIN = 12  # 10 m pixels around a window that is registered


class Delivered(NamedTuple):
    """A product, and what its sharpening should give.

    Attributes:
        sentinel: The bands as a product holds them.
        sharp: The same with all bands at 10 m, errors of gain included.
        optics: Those of each of `GROUPS`, as well as a survey would know them.
    """

    sentinel: Bands
    sharp: Bands
    optics: tuple[Optics, ...]


def simulate(rng: np.random.Generator, sharp: Bands, flawed: float) -> Delivered:
    """A product of these true bands. It has a real one's flaws in the share `flawed`.

    The rest is blocks only, as in the paper. With a share of 0 there is no noise either.
    """
    is_flawed = rng.random() < flawed
    if is_flawed:
        sharp = _with_air(rng, sharp)
        sharp *= 1 + _GAIN_BIAS + _GAIN_ERRORS * rng.standard_normal(12)
    noise = (flawed > 0) * float(log_uniform(rng, 2e-4 if is_flawed else 5e-5, 2e-3))
    return coarsen(rng, sharp, is_flawed, noise)


def coarsen(rng: np.random.Generator, sharp: Bands, flawed: bool, noise: float) -> Delivered:
    """The spatial part: blocks, after random optics if `flawed`, and then noise."""
    softness = rng.uniform(0, 1.5) if rng.random() < 0.35 else rng.normal(1, 0.08)
    displaced = rng.random() < 0.3
    planes, sentinel, known = np.moveaxis(sharp, -1, 0), sharp.copy(), []
    shifts = {side: displaced * rng.uniform(-0.75, 0.75, 2) * side for side in (2, 6)}
    for group in GROUPS:
        blur = flawed * softness * group.typical.blur * rng.lognormal(0, 0.04 * group.side)
        shift = flawed * shifts[group.side]
        known.append(Optics(round(blur, 2), (round(shift[0], 2), round(shift[1], 2))))
        for band in group.bands:  # Bands differ within a group, and the survey errs.
            error = flawed * rng.normal(0, 0.08, 2)
            own = Optics(blur * rng.uniform(0.88, 1.12), tuple(shift + error))
            measured = optics.observe(planes[band], group.side, own)
            measured += noise * rng.standard_normal(measured.shape, np.float32)
            sentinel[..., band] = block_copy(measured[..., None], group.side)[..., 0]
    sentinel[..., BANDS_10M] += noise * rng.standard_normal((*sharp.shape[:2], 4), np.float32)
    return Delivered(sentinel, sharp, tuple(known))


def real_scenes(folder: Path) -> list[Scene]:
    """Each scene of the folder at 20 m, where the 20 m bands are their own sharp truth."""
    surveys: dict[Path, Survey] = {}

    def open_reduced(path: Path) -> Scene:
        scene = io.open_sentinel2(path)
        if path not in surveys:
            surveys[path] = survey(scene)
        if not surveys[path].present.all():
            scene.close()
            raise UserError(f"{path} lacks some of the twelve bands. Leave it out of training.")
        return dataclasses.replace(at_20_m(scene, surveys[path]), close=scene.close)

    return folders.hold(folders.find(folder), open_reduced)


def at_20_m(scene: Scene, found: Survey) -> Scene:
    """Every band as B05's optics would see it, were they not displaced."""
    scene, common = aligned(scene, found.grid.phase), Optics(found.optics[1].blur)
    rows, columns = (extent // 6 * 6 for extent in scene.shape[:2])

    def window(down: slice, across: slice) -> Bands:
        spans = [
            slice(max(s.start // 3 * 6 - _MARGIN, 0), min(s.stop // 3 * 6 + 6 + _MARGIN, extent))
            for s, extent in ((down, rows), (across, columns))
        ]
        given = scene.window(*spans)
        bands = restore_blocks(given, found.grid.bilinear)
        planes = np.moveaxis(bands, -1, 0).copy()
        for group, own in zip(GROUPS, found.optics, strict=True):
            measured = np.moveaxis(block_mean(bands[..., group.bands], group.side), -1, 0)
            planes[list(group.bands)] = optics.view(group.side, own, *bands.shape[:2]).up(measured)
        seen = np.moveaxis(optics.observe(planes, 2, common), 0, -1) + 0 * block_mean(given, 2)
        top, left = (span.start // 2 for span in spans)
        return seen[down.start - top : down.stop - top, across.start - left : across.stop - left]

    return Scene((rows // 2, columns // 2, len(BLOCKS)), scene.name, window)


def _with_air(rng: np.random.Generator, sharp: Bands) -> Bands:
    """What atmospheric correction leaves in B01 and B09, which it uses to measure the air."""
    rows, columns, _ = sharp.shape
    air = clouds(rng, max(rows, columns), 2, 2.0)[:rows, :columns]
    sharp = sharp.copy()
    sharp[..., 0] += rng.normal(0, 0.006) + 0.004 * rng.random() * air[..., 0]
    # Water vapour is retrieved from the ratio of B09 to B8A, which draws the one to the other.
    sharp[..., 9] += rng.random() * (sharp[..., 8] - sharp[..., 9])
    sharp[..., 9] *= np.exp(log_uniform(rng, 0.005, 0.15) * air[..., 1])
    return sharp

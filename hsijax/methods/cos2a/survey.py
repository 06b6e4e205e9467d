"""What a bounded sample says of a Sentinel-2 scene: its bands, its grid and its optics."""

import itertools
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from ml_collections import ConfigDict

from hsijax.config import require
from hsijax.cube import Scene
from hsijax.sensors.blocks import block_copy, block_mean
from hsijax.sensors.grid import Bands, Grid, aligned, find_grid, restore_blocks, with_twelve_bands
from hsijax.sensors.optics import GROUPS, Group, Optics
from hsijax.sensors.sentinel2 import BANDS, BANDS_10M
from hsijax.solvers import registration

log = logging.getLogger(__name__)

_PATCHES, _SIDE = 6, 120  # The sample's size.
_ACROSS = 6  # At most this many places each way are tried for it.


class Survey(NamedTuple):
    """What holds for the whole scene.

    Attributes:
        grid: Where its coarse pixels lie.
        present: Which of the twelve bands have data.
        optics: Those of each of `GROUPS`.
        typical: The groups that held no evidence, by name.
    """

    grid: Grid
    present: Bool[np.ndarray, " 12"]
    optics: tuple[Optics, ...]
    typical: tuple[str, ...]


class Stated(NamedTuple):
    """What the user knows of each group. None leaves it to the estimate."""

    blurs: Sequence[float] | None = None
    shifts: Sequence[tuple[float, float]] | None = None

    @classmethod
    def from_config(cls, config: ConfigDict) -> "Stated":
        blur, shift = (config.predict.get(key, ()) for key in ("blur", "shift"))
        if blur:
            valid = len(blur) in (1, 4) and all(0 <= value <= 6 for value in blur)
            require(config, "predict.blur", valid, f"0, or a sigma from 0 to 6 {_FOR_EACH}")
        if shift:
            valid = (shift == (0,) or len(shift) in (2, 8)) and max(map(abs, shift)) <= 10
            require(
                config, "predict.shift", valid, f"0, or down,right within 10 pixels {_FOR_EACH}"
            )
        shifts = [(down, right) for down, right in np.resize(shift, (4, 2)).tolist()]
        return cls(np.resize(blur, 4).tolist() if blur else None, shifts if shift else None)


_FOR_EACH = f"for all groups or for each of {'; '.join(group.name for group in GROUPS)}"
_NOTHING = Stated()


def survey(scene: Scene, stated: Stated = _NOTHING) -> Survey:
    """Of the whole of a scene in `io`'s form, so that every part is converted alike."""
    present = np.isin(BANDS, scene.band_names or BANDS)
    scene = with_twelve_bands(scene)
    grid = find_grid(scene)
    windows = _sample(aligned(scene, grid.phase), present)
    if windows:
        present &= np.isfinite(windows).any(axis=(0, 1, 2)) | np.isin(range(12), BANDS_10M)
    restored = np.array([restore_blocks(window, grid.bilinear, present) for window in windows])
    land = np.array([_clear_land(window, present) for window in windows])

    optics, typical = [], []
    for index, group in enumerate(GROUPS):
        start = Optics(
            stated.blurs[index] if stated.blurs else group.typical.blur,
            stated.shifts[index] if stated.shifts else group.typical.shift,
        )
        found = None
        if any(present[list(group.bands)]) and not all(stated):
            if windows:
                patches = _patches(restored, land, group, present)
                free = {"blur": not stated.blurs, "shift": not stated.shifts}
                found = registration.estimate(patches, start, **free)
            typical += [] if found else [group.name]
        optics.append(found or start)
    return Survey(grid, present, tuple(optics), tuple(typical))


def announce(name: str, found: Survey, stated: Stated) -> None:
    """Says which bands are missing, and which optics are used and why."""
    if not found.present.all():
        log.warning(
            "%s lacks %s. The cube is made from the other bands, and is less certain.",
            name,
            ", ".join(np.array(BANDS)[~found.present]),
        )
    for group, (blur, (down, right)) in zip(GROUPS, found.optics, strict=True):
        if not found.present[list(group.bands)].any():
            continue
        unstated = "typical" if group.name in found.typical else "estimated"
        why = ["stated" if given else unstated for given in stated]
        log.info(
            "%s: blur %.2f (%s), shift %.2f down and %.2f right (%s), in 10 m pixels.",
            *(group.name, blur, why[0], down, right, why[1]),
        )
    if found.typical:
        log.info(
            "%s shows too few edges on clear land to estimate the optics of %s. If you know them, "
            "give --config.predict.blur and --config.predict.shift.",
            name,
            "; ".join(found.typical),
        )


def _sample(scene: Scene, present: Bool[np.ndarray, " 12"]) -> list[Bands]:
    """Windows of whole 60 m pixels from all over the scene, those with most clear land first."""
    spans = []
    for extent in scene.shape[:2]:
        if not (side := min(_SIDE, extent // 6 * 6)):
            return []
        count = min(round(extent / side), _ACROSS)
        starts = 6 * np.linspace(0, (extent - side) // 6, count).astype(int)
        spans.append([slice(at, at + side) for at in starts.tolist()])
    places = list(itertools.product(*spans))
    windows, shares = [], []
    for index in np.random.default_rng(0).permutation(len(places)):
        window = scene.window(*places[index])
        if np.isfinite(window[..., BANDS_10M]).all(axis=-1).any():
            windows.append(window)
            shares.append(_clear_land(window, present & np.isfinite(window).any((0, 1))).mean())
        if sum(shares) >= 0.8 * _PATCHES:
            break
    return [windows[index] for index in np.argsort(shares, kind="stable")[::-1][:_PATCHES]]


def _clear_land(window: Bands, present: Bool[np.ndarray, " 12"]) -> Bool[np.ndarray, "r/6 c/6"]:
    """The 60 m pixels on or beside land, away from cloud and gaps.

    Waves and clouds move between the bands' exposures, so their edges mislead.
    """

    def around(pixels: Bool[np.ndarray, "rows columns"]) -> Float[np.ndarray, "r/6 c/6"]:
        share = np.pad(block_mean(pixels[..., None].astype(np.float32), 6)[..., 0], 1, "edge")
        return np.lib.stride_tricks.sliding_window_view(share, (3, 3)).mean(axis=(2, 3))

    blue, green, red, near, short = (window[..., band] for band in (1, 2, 3, 7, 10))
    snow = short < 0.3 * green
    cloud = (blue > 0.2) & (blue > 0.85 * red) & ~snow
    land = (near > 0.08) & ((near > 1.3 * blue) | snow)
    gaps = ~np.isfinite(window[..., present]).all(axis=-1)
    return (around(land) > 0.2) & (around(cloud) < 0.3) & (around(gaps) == 0)


def _patches(
    windows: Float[np.ndarray, "patches rows columns 12"],
    land: Bool[np.ndarray, "patches rows/6 columns/6"],
    group: Group,
    present: Bool[np.ndarray, " 12"],
) -> registration.Patches:
    bands = [band for band in group.bands if present[band]]
    images = windows[..., BANDS_10M], block_mean(windows[..., bands], group.side)
    fine, coarse = (np.ascontiguousarray(np.moveaxis(image, -1, 1)) for image in images)
    return registration.Patches(fine, coarse, block_copy(land[..., None], 6 // group.side)[..., 0])

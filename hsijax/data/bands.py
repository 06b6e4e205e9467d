"""The bands of a training cube: those that the user chose, and those with no data anywhere."""

import dataclasses
import logging
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from ml_collections import ConfigDict

from hsijax.config import require
from hsijax.cube import Scene, with_bands
from hsijax.data.crops import strips
from hsijax.errors import UserError
from hsijax.io.band_metadata import band_ranges
from hsijax.sensors import spectral

log = logging.getLogger(__name__)

Bands = Bool[np.ndarray, " bands"]
Values = Float[np.ndarray, "rows columns bands"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Bridged(Scene):
    empty: Bands


def selected(scene: Scene, config: ConfigDict) -> Scene:
    """The bands that `data.bands` names: by number from 1, as `1-103,115`, or as `400-700nm`."""
    if not (wanted := config.data.get("bands", "").replace(" ", "").lower()):
        return scene
    count, in_nm = scene.shape[2], wanted.endswith("nm")
    items = [re.fullmatch(r"(\d+)(?:-(\d+))?(?:nm)?", item) for item in wanted.split(",")]
    spans = [(int(item[1]), int(item[2] or item[1])) for item in items if item]
    sound = len(spans) == len(items) and (in_nm or "nm" not in wanted)
    require(config, "data.bands", sound, "like 1-103,115-151 or 400-700nm")
    places = scene.wavelengths if in_nm else np.arange(1, count + 1)
    if places is None:
        raise UserError(
            f"{scene.name} has no wavelengths. Give --config.data.bands as band numbers, or add "
            "--config.input.wavelengths=FILE."
        )
    inside = [(low <= places) & (places <= high) for low, high in spans]
    if not all(map(np.any, inside)) or (not in_nm and np.max(spans) > count):
        raise UserError(
            f"--config.data.bands={config.data.bands} does not fit {scene.name}, whose bands run "
            f"from {places.min():.0f} to {places.max():.0f}{' nm' * in_nm}. Correct that key, or "
            "empty it to take every band."
        )
    return subset(scene, np.any(inside, axis=0))


def subset(scene: Scene, chosen: Bands) -> Scene:
    """Some bands, with their wavelengths and the scene's place."""
    metadata = with_bands(scene, np.flatnonzero(chosen).tolist()).metadata()
    metadata["curves"] = None
    return dataclasses.replace(only(scene, chosen), **metadata)


def empty(scene: Scene) -> Bands:
    """The bands with no data. It stops reading once every band has shown some."""
    rows, columns, _ = scene.shape
    middle = scene.window(slice(rows // 2, rows // 2 + 1), slice(0, columns))
    seen, rest = np.isfinite(middle).any(axis=(0, 1)), strips(scene)
    while not seen.all() and (strip := next(rest, None)) is not None:
        seen |= np.isfinite(strip).any(axis=(0, 1))
    return ~seen


def good(scene: Scene) -> Bands:
    """The bands that are not marked as bad."""
    return np.ones(scene.shape[2], bool) if scene.good_bands is None else scene.good_bands


def good_in_any(scenes: Sequence[Scene]) -> list[bool] | None:
    """The `good_bands` of what is learned from these scenes, as JSON holds them."""
    if all(scene.good_bands is None for scene in scenes):
        return None
    return list(map(bool, np.any([good(scene) for scene in scenes], axis=0)))


def only(scene: Scene, chosen: Bands) -> Scene:
    """The values of some bands."""
    shape = (*scene.shape[:2], int(chosen.sum()))
    return Scene(shape, scene.name, lambda *spans: scene.window(*spans)[..., chosen], scene.close)


def bridged(scenes: Sequence[Scene]) -> list[Scene]:
    """The scenes with each empty band interpolated between good ones, and marked as bad."""
    result = [_bridge(scene) for scene in scenes]
    if changed := [scene for scene in result if isinstance(scene, _Bridged)]:
        log.warning(
            "%s has empty bands: %s (from 1).%s They are interpolated to learn from, and left out "
            "of scores.",
            changed[0].name,
            band_ranges(changed[0].empty),
            f" {len(changed)} of the cubes have some." if len(changed) > 1 else "",
        )
    return result


def measured(scene: Scene, values: Values) -> Values:
    """Values from one of the `bridged` scenes, with its empty bands empty again."""
    return np.where(scene.empty, np.nan, values) if isinstance(scene, _Bridged) else values


def _bridge(scene: Scene) -> Scene:
    lacking = empty(scene)
    if lacking.all() or not lacking.any():
        return scene
    sound = good(scene) & ~lacking
    sources = np.flatnonzero(sound if sound.any() else ~lacking)
    places = np.arange(len(lacking), dtype=float)
    places = places if scene.wavelengths is None else scene.wavelengths
    weights = spectral.interpolation(places[sources], places[lacking]).T.astype(np.float32)
    used = weights.any(axis=1)

    def window(rows: slice, columns: slice) -> Values:
        values = scene.window(rows, columns).copy()
        values[..., lacking] = values[..., sources[used]] @ weights[used]
        return values

    metadata = scene.metadata() | {"good_bands": sound}
    return _Bridged(scene.shape, scene.name, window, scene.close, empty=lacking, **metadata)

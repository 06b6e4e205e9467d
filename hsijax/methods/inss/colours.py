"""What an input's three bands mean, and how they become colours in the weights' units."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from hsijax.config import choice
from hsijax.cube import Scene
from hsijax.errors import UserError

log = logging.getLogger(__name__)

Colours = Float[np.ndarray, "*pixels 3"]
Quantiles = Float[np.ndarray, "levels 3"]

TOLERANCE = 70  # nm by which a band may miss the red, green or blue that it stands for
LEVELS = np.linspace(0.002, 0.998, 101)  # at which quantiles are kept

_HAZE, _TOE = 0.17, 0.06  # of a photograph's range: its darkest ground, and the curve's bend there
_BLACK, _WHITE = 0.005, 0.4  # their reflectances
_PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", "")  # A cube in memory has no suffix.


def band_order(scene: Scene, wavelengths: Float[np.ndarray, " 3"]) -> Int[np.ndarray, " 3"]:
    """The scene's band for each of the model's `wavelengths`. Without its own, it is R, G, B."""
    if scene.wavelengths is None:
        return np.arange(3)
    order = np.argsort(scene.wavelengths)[np.argsort(np.argsort(wavelengths))]
    if np.abs(scene.wavelengths[order] - wavelengths).max() > TOLERANCE:
        raise UserError(
            f"{scene.name} has bands at {listed(scene.wavelengths)} nm, and the weights take "
            f"{listed(wavelengths)} nm. Train with its wavelengths as --config.data.rgb."
        )
    return order


def to_reflectance(
    config: ConfigDict, scene: Scene, sample: Colours
) -> Callable[[Colours], Colours]:
    """For weights that make reflectance. A photograph keeps its hues and its contrast."""
    if _is_photograph(config, scene, "put on the scale of reflectance", "reflectance"):
        stored = scene.encoding.dtype if scene.encoding else ""
        top = float(np.quantile(sample, 0.999))
        white = 255 if stored == "uint8" or 1.5 < top <= 255 else max(top, 1)
        return lambda colours: _developed(colours / np.float32(white))
    if (typical := np.median(sample)) > 1.5:
        raise UserError(
            f"{scene.name} has values around {typical:.4g}, and the weights take reflectance from "
            "0 to 1. Give its factor, such as --config.input.scale=0.0001, or for a picture "
            "--config.predict.colours=photograph."
        )
    return lambda colours: colours


def to_training_units(
    config: ConfigDict, scene: Scene, sample: Colours, training: Quantiles
) -> Callable[[Colours], Colours]:
    """For weights in the units of some cubes, which a photograph's histograms are matched to."""
    if _is_photograph(config, scene, "matched to the training data", "in the training units"):
        return histogram_match(sample, training)
    typical, (low, high) = np.median(sample), training[[0, -1]].mean(axis=1)
    if not low / 3 <= typical <= 3 * high:
        log.warning(
            "%s has values around %.4g, and the training data from %.4g to %.4g. If its units "
            "differ, set --config.input.scale or --config.predict.colours=photograph.",
            *(scene.name, typical, low, high),
        )
    return lambda colours: colours


def histogram_match(sample: Colours, target: Quantiles) -> Callable[[Colours], Colours]:
    """The rising curve for each channel that gives the sample the target's quantiles."""
    curves = []
    for values, wanted in zip(sample.T, target.T, strict=True):
        levels, counts = np.unique(values, return_counts=True)
        ranks = (counts.cumsum() - counts / 2) / len(values)
        curves.append((levels, np.interp(ranks, LEVELS, wanted)))

    def match(colours: Colours) -> Colours:
        channels = [np.interp(colours[..., i], *curve) for i, curve in enumerate(curves)]
        return np.where(np.isnan(colours), np.nan, np.stack(channels, axis=-1)).astype(np.float32)

    return match


def _is_photograph(config: ConfigDict, scene: Scene, treated: str, units: str) -> bool:
    """Says which way the scene is taken."""
    eight_bit = scene.encoding is not None and scene.encoding.dtype == "uint8"
    guess = eight_bit and scene.wavelengths is None and Path(scene.name).suffix.lower() in _PICTURES
    order = "as R, G, B" if scene.wavelengths is None else "by its wavelengths"
    if choice(config, "predict.colours", {"auto": guess, "photograph": True, "training": False}):
        log.info(
            "%s is taken as a photograph, ordered %s, and its colours are %s. "
            "--config.predict.colours=training uses them as they are.",
            *(scene.name, order, treated),
        )
        return True
    log.info(
        "%s is taken to be %s, ordered %s, and is used as it is. "
        "--config.predict.colours=photograph takes it as a picture instead.",
        *(scene.name, units, order),
    )
    return False


def _developed(photograph: Colours) -> Colours:
    """Reflectance from values in [0, 1], by one curve for all channels.

    An aerial photograph is close to linear above its haze, and its white is a bright roof.
    """
    above_haze = _TOE * np.logaddexp(0, (np.nan_to_num(photograph) - _HAZE) / _TOE) / (1 - _HAZE)
    return np.where(np.isnan(photograph), np.nan, _BLACK + _WHITE * above_haze).astype(np.float32)


def listed(wavelengths: Float[np.ndarray, " 3"]) -> str:
    return ", ".join(f"{centre:.0f}" for centre in wavelengths)

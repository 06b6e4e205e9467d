"""What trained weights are scored on, and by which metrics."""

import copy
from pathlib import Path

import numpy as np
from jaxtyping import Int
from ml_collections import ConfigDict

from hsijax.config import override, require
from hsijax.evaluation import metrics
from hsijax.inference.weights import Weights
from hsijax.methods.inss import cubes
from hsijax.methods.inss.prediction import is_general


def score(
    truth: metrics.Image,
    estimate: metrics.Image,
    rgb: Int[np.ndarray, " 3"],
    peak: float,
    quantum: float,
) -> dict[str, float]:
    """Table I's metrics. `quantum` is added to the truth that a relative error is divided by."""
    return {
        "psnr": hidden_psnr(truth, estimate, rgb, peak),
        "ssim": metrics.ssim(truth, estimate, peak),
        "sam": metrics.sam(truth, estimate),
        "rmse": metrics.rmse(truth, estimate),
        "mrae": float(np.nanmean(np.abs(truth - estimate) / (np.abs(truth) + quantum))),
    }


def hidden_psnr(
    truth: metrics.Image, estimate: metrics.Image, rgb: Int[np.ndarray, " 3"], peak: float
) -> float:
    """Over the bands that the input does not give away."""
    return metrics.psnr(np.delete(truth, rgb, axis=-1), np.delete(estimate, rgb, axis=-1), peak)


def units(weights: Weights) -> tuple[float, float]:
    """The peak of PSNR and SSIM, and the smallest step of a value: of counts, or reflectance."""
    return (65535.0, 1.0) if weights.arrays["scale"] > 10 else (1.0, 1e-3)


def scored_cubes(config: ConfigDict, weights: Weights) -> cubes.Collection:
    """Those of `data.eval`, or else the training cubes."""
    if is_general(weights):
        require(config, "data.eval", bool(config.data.eval), "a folder of reflectance cubes")
    source = config if config.data.eval else _as_trained(config, weights)
    return _load(source, weights, source.data.eval or source.data.train, held_out=True)


def training_pixels(config: ConfigDict, weights: Weights) -> cubes.Pixels | None:
    """What the baselines are fitted to. None if the weights have travelled away from it."""
    config = _as_trained(config, weights)
    folder = config.data.train
    if not Path(folder).exists() or (is_general(weights) and not folder):
        return None
    return np.concatenate(_load(config, weights, folder, held_out=False).survey())


def _load(config: ConfigDict, weights: Weights, folder: str, held_out: bool) -> cubes.Collection:
    """Cubes in the bands that the weights' training selected, unless the config selects some."""
    config = copy.deepcopy(config)
    with config.unlocked():
        config.data.bands = config.data.get("bands") or weights.config.get("data.bands", "")
        config.data.water_bands = weights.config.get("data.water_bands", True)
    found = cubes.load(config, folder, held_out=held_out)
    found.check_bands(np.array(weights.facts["wavelengths_nm"]), "the weights")
    return found


def _as_trained(config: ConfigDict, weights: Weights) -> ConfigDict:
    """With the weights' training folder, read as it was then, unless the config names one."""
    own = {k: v for k, v in weights.config.items() if k.startswith(("data.train", "input."))}
    return config if config.data.train else override(copy.deepcopy(config), own)

"""Sets of RGB crops against a reference, in the features that `evaluation.features` names."""

import functools
import runpy
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict
from scipy import ndimage

from hsijax.config import require
from hsijax.cube import Cube
from hsijax.errors import UserError
from hsijax.evaluation import colour, dinov2, distributions
from hsijax.evaluation.distributions import Features
from hsijax.evaluation.report import Scores
from hsijax.methods.ubf.modes import CROPS_PER_MODE, Crops, Modes
from hsijax.methods.ubf.sources import Pool

REFERENCE = "reference"
TRAINING, BLURRED = "training crops", "blurred crops"
MIXTURE, NOISE = "Gaussian mixture", "white noise"

_PART_PIXELS = 2**22  # of each set, that are in memory at once
_BLUR = 2  # sigma, in pixels
_MODES, _FITTED_PIXELS = 96, 2**24  # of a baseline's mixture, at most


class Extractor(NamedTuple):
    """A kind of features.

    Attributes:
        fit: From some crops of the reference to the function that is applied to every set.
        standardised: Whether the reference gives each feature a mean of 0 and a spread of 1.
    """

    name: str
    fit: Callable[[Crops], Callable[[Crops], Features]]
    standardised: bool = False

    @classmethod
    def of(cls, config: ConfigDict) -> "Extractor":
        if not (named := config.evaluation.features):
            return cls("75 Haar statistics, standardised; this is not FID", _haar, True)
        kind, _, folder = named.partition(":")
        if kind == "dinov2":
            model = dinov2.Pretrained.load(Path(folder).expanduser() if folder else None)
            name = f"DINOv2 of {folder or dinov2.REPOSITORY}; this is not FID"
            return cls(name, functools.partial(_as_pictures, model.features))
        file, _, function = named.rpartition(":")
        found: Any = runpy.run_path(file).get(function) if Path(file).is_file() else None
        expected = "dinov2, dinov2:FOLDER, or FILE.py:FUNCTION, and both must exist"
        require(config, "evaluation.features", callable(found), expected)
        return cls(named, lambda _: found)


def parts(count: int, size: int) -> list[int]:
    """How many crops of a set to draw at a time."""
    most = max(_PART_PIXELS // size**2, 1)
    return [min(most, count - start) for start in range(0, count, most)]


def compare(drawn: Iterable[dict[str, Crops]], extractor: Extractor) -> Scores:
    """Each set against the one called `REFERENCE`. They come in parts, and only features stay."""
    found, extract = defaultdict(list), None
    for sets in drawn:
        extract = extract or extractor.fit(sets[REFERENCE])
        for name, crops in sets.items():
            rows = np.asarray(extract(crops.astype(np.float32)))
            if rows.ndim != 2 or len(rows) != len(crops) or not np.isfinite(rows).all():
                raise UserError(
                    f"The feature extractor gave an array of shape {rows.shape} for {len(crops)} "
                    "crops. It must give one row of finite numbers for each."
                )
            found[name].append(rows)
    real, scores = np.concatenate(found.pop(REFERENCE), dtype=float), {}
    for name, each in found.items():
        pair = real, np.concatenate(each, dtype=float)
        pair = distributions.standardised(*pair) if extractor.standardised else pair
        scores[name] = distributions.score(*pair)
    return scores


def anchors(
    training: Pool, modes: Modes, count: int, size: int, rng: np.random.Generator
) -> dict[str, Crops]:
    """Sets that give a distance its scale: the best possible, its blur, a simple model, noise."""
    real, shares = training.crops(rng, count, size)[0], modes.shares.astype(float)
    choosing = np.random.default_rng(rng.integers(2**31))
    chosen = choosing.choice(len(shares), count, p=shares / shares.sum())
    pixels = real[:, ::4, ::4].reshape(-1, real.shape[-1]).astype(float)
    return {
        TRAINING: real,
        BLURRED: ndimage.gaussian_filter(real, _BLUR, axes=(1, 2)),
        MIXTURE: modes.gaussian(chosen, size, rng),
        NOISE: rng.multivariate_normal(pixels.mean(axis=0), np.cov(pixels.T), real.shape[:3]),
    }


def mixture(training: Pool, size: int, rank: int) -> Modes:
    """Gaussians to compare with, where no generator starts from any. Little data gets few."""
    area = sum(scene.shape[0] * scene.shape[1] for scene in training.scenes)
    count = int(np.clip(min(4 * area, _FITTED_PIXELS) // size**2 // CROPS_PER_MODE, 1, _MODES))
    crops, classes = training.crops(np.random.default_rng(0), count * CROPS_PER_MODE, size)
    return Modes.fit(crops, np.zeros_like(classes), count, rank)


def _haar(real: Crops) -> Callable[[Crops], Features]:
    mean, spread = real.mean(axis=(0, 1, 2), dtype=float), real.std(axis=(0, 1, 2), dtype=float)
    return lambda crops: distributions.haar_features(((crops - mean) / spread).astype(np.float32))


def _as_pictures(features: Callable[[Crops], Features], real: Crops) -> Callable[[Crops], Features]:
    """Square roots undo the photographs' matching, and all sets share the reference's stretch."""

    def roots(crops: Crops) -> Crops:
        return np.sqrt(np.maximum(crops, 0))

    dark, bright = colour.stretch(Cube(np.concatenate(roots(real))), colour.TRUE_COLOUR)
    return lambda crops: features(np.clip((roots(crops) - dark) / (bright - dark), 0, 1))

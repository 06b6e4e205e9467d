"""Scores as the paper takes them (IV-A): patches of 256, each predicted alone, over all bands."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from hsijax.cube import Scene
from hsijax.data import bands
from hsijax.evaluation import metrics
from hsijax.evaluation.report import OURS, Scores
from hsijax.inference.weights import Weights
from hsijax.methods.inss import baselines, scoring
from hsijax.methods.inss.cubes import WATER_BANDS, Pixels, is_whole_aviris
from hsijax.models.synthesizer import Optics, Synthesizer
from hsijax.sensors.grid import fill_gaps

PATCH = 256


def scores(weights: Weights, scenes: Iterable[Scene], training: Pixels | None = None) -> Scores:
    """Means over the patches, of the model and, given `training` pixels, of the baselines.

    `mpsnr` counts the three input bands, and `radians` is the spectral angle. The regression
    returns those bands exactly, so it has no `mpsnr`. Water bands are not scored, even for
    weights that make them.
    """
    rgb, (peak, quantum) = weights.arrays["optics"]["rgb"], scoring.units(weights)
    found: dict[str, list[dict[str, float]]] = {}
    for scene in scenes:
        for patch in patches(scene):
            colours, truth = patch[..., rgb], bands.measured(scene, patch)
            if is_whole_aviris(scene):
                truth = np.where(WATER_BANDS, np.nan, truth)
            estimates = {OURS: predict_alone(weights, colours)}
            if training is not None:
                estimates |= baselines.estimate(training, rgb, colours)
            for name, cube in estimates.items():
                row = scoring.score(truth, cube, rgb, peak, quantum)
                row["radians"] = float(np.radians(row["sam"]))
                if name != baselines.LINEAR:
                    row["mpsnr"] = metrics.psnr(truth, cube, peak)
                found.setdefault(name, []).append(row)
    return {name: _mean(rows) for name, rows in found.items()}


def patches(scene: Scene) -> Iterator[metrics.Image]:
    """The whole patches that have data. A side shorter than a patch is taken as it is."""
    spans = (
        [slice(at, min(at + PATCH, side)) for at in range(0, max(side - PATCH, 0) + 1, PATCH)]
        for side in scene.shape[:2]
    )
    windows = itertools.starmap(scene.window, itertools.product(*spans))
    return (window for window in windows if np.isfinite(window).all(axis=-1).any())


def predict_alone(weights: Weights, colours: Float[np.ndarray, "rows columns 3"]) -> metrics.Image:
    """One pass of the network as in training: one view, no context, and no blending of squares."""
    network, arrays = Synthesizer(**weights.model), weights.arrays
    rows, columns, _ = colours.shape
    margins = (0, -rows % network.grid), (0, -columns % network.grid), (0, 0)
    padded = np.pad(fill_gaps(colours), margins, "symmetric") / arrays["scale"]
    cube = _cube(network, arrays["params"], padded, Optics(**arrays["optics"]))
    known = np.isfinite(colours).all(axis=-1, keepdims=True)
    return np.where(known, np.asarray(cube)[:rows, :columns] * arrays["scale"], np.nan)


@functools.partial(jax.jit, static_argnames="network")
@jax.default_matmul_precision("highest")
def _cube(
    network: Synthesizer,
    params: dict[str, Any],
    colours: Float[Array, "rows columns 3"],
    optics: Optics,
) -> Float[Array, "rows columns bands"]:
    made: Any = network.apply({"params": params}, colours[None], optics)
    return made.cube[0]


def _mean(rows: Sequence[dict[str, float]]) -> dict[str, float]:
    return {metric: float(np.mean([row[metric] for row in rows])) for metric in rows[0]}

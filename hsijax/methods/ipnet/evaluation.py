"""HSI-IPNet's scores, beside classical fills."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from ml_collections import ConfigDict
from scipy import ndimage

from hsijax.cube import Cube
from hsijax.data import masks, samples
from hsijax.data.crops import middle
from hsijax.evaluation import figures, metrics
from hsijax.evaluation.report import OURS, Report
from hsijax.inference import streaming
from hsijax.inference.tiler import MAIN
from hsijax.inference.weights import Weights
from hsijax.methods.ipnet import benchmark, examples, prediction, trust
from hsijax.methods.ipnet.damage import Values
from hsijax.solvers import diffusion

CLASSICAL = "hsijax without its network"

_LONGEST_SIDE = 512  # of the middle of a cube that is scored


def evaluate(config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
    benchmark.check(config)
    scores, details = {}, {}
    shown: dict[str, Cube] = {}
    for name, truth, damaged in _cases(config):
        repaired, verdict = repair(config, weights, damaged)
        estimates = {OURS: repaired.data} | baselines(config, weights, damaged)
        scores[name] = {k: score(truth.data, damaged.data, v) for k, v in estimates.items()}
        if not shown:
            best = dataclasses.replace(truth, data=estimates["biharmonic"])
            shown = {"truth": truth, "damaged": damaged, OURS: repaired, "biharmonic": best}
            if verdict is not trust.UNTESTED:
                details = {"trust": verdict.trust, "expected hole_rmse": verdict.rmse}

    compared, scene = {name: shown[name] for name in (OURS, "biharmonic")}, next(iter(scores))
    lost = np.where(np.isnan(shown["damaged"].data), shown["truth"].data, np.nan)
    report = Report(
        "HSI-IPNet: inpainting",
        f"Trained on {weights.facts['trained_on']}. Scored on {_describe(config, weights)}. "
        "Each cube is scaled to [0, 1]. PSNR is pooled over all of it and SSIM is volumetric, as "
        "in the paper; hole_rmse and SAM count only what was removed.",
        scores,
        [
            figures.pictures(f"Pictures of {scene}", shown),
            figures.error_maps(f"Errors on {scene}", shown["truth"], compared),
            figures.spectra(
                f"Removed spectra of {scene}",
                dataclasses.replace(shown["truth"], data=lost),
                compared,
            ),
            figures.curves(weights.history),
        ],
        {
            "model": weights.model["kind"],
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(weights.arrays)),
            "steps": weights.facts["steps"],
        }
        | details,
    )
    return report, shown[OURS]


def repair(config: ConfigDict, weights: Weights, damaged: Cube) -> tuple[Cube, trust.Verdict]:
    """The repair that a user would get."""
    scene = prediction.interpret(config, damaged.as_scene("the cube to score"))
    plan, verdict = prediction.plan_with_verdict(config, weights, scene)
    return streaming.to_memory(plan, scene)[MAIN], verdict


def baselines(config: ConfigDict, weights: Weights, damaged: Cube) -> dict[str, Values]:
    classical, _ = repair(config, dataclasses.replace(weights, arrays={}), damaged)
    return {
        CLASSICAL: classical.data,
        "biharmonic": biharmonic(damaged.data),
        "zeros": np.nan_to_num(damaged.data),
    }


def biharmonic(damaged: Values) -> Values:
    """As in scikit-image: band by band, and kept within each band's range."""
    live = ~np.isnan(damaged).all(axis=(0, 1))
    filled, bands = np.zeros_like(damaged), damaged[..., live]
    smooth = diffusion.biharmonic(bands, np.isnan(bands).any(axis=-1))
    filled[..., live] = smooth.clip(np.nanmin(bands, (0, 1)), np.nanmax(bands, (0, 1)))
    return np.where(np.isnan(damaged), filled, damaged)


def score(truth: Values, damaged: Values, estimate: Values) -> dict[str, float]:
    """For cubes in [0, 1]. The truth's empty bands are left out, and its gaps count as matched."""
    if not (live := ~np.isnan(truth).all(axis=(0, 1))).all():
        truth, damaged, estimate = (cube[..., live] for cube in (truth, damaged, estimate))
    removed = np.where(np.isnan(damaged), truth, np.nan)
    return {
        "psnr": metrics.psnr(truth, estimate, peak=1, pooled=True),
        "ssim": _volumetric_ssim(np.where(np.isnan(truth), estimate, truth), estimate),
        "sam": metrics.sam(removed, estimate),
        "hole_rmse": metrics.rmse(removed, estimate),
    }


def _volumetric_ssim(x: Values, y: Values) -> float:
    """SSIM with one Gaussian window over rows, columns and bands, and a dynamic range of 1."""
    mean_x, mean_y, product, power = (
        ndimage.gaussian_filter(part, 1.5, mode="nearest", radius=5)
        for part in (x, y, x * y, x**2 + y**2)
    )
    cross, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    luminance = (2 * cross + 0.01**2) / (squares + 0.01**2)
    structure = (2 * (product - cross) + 0.03**2) / (power - squares + 0.03**2)
    return float(np.mean(luminance * structure, dtype=np.float64))


def _cases(config: ConfigDict) -> Iterator[tuple[str, Cube, Cube]]:
    """Each cube's name, its truth in [0, 1], and its damaged copy."""
    paths = benchmark.split(config)[1]
    if not paths:
        yield "Indian Pines", *benchmark.indian_pines()
    for number, path in enumerate(paths):
        (scene,) = examples.clean_scenes(config, [path])
        values = middle(scene, _LONGEST_SIDE).data
        truth = Cube(
            benchmark.unit(values), wavelengths=scene.wavelengths, good_bands=scene.good_bands
        )
        sides = values.shape[:2]
        draw, rng = masks.KINDS[config.data.masks], np.random.default_rng(number)
        holes = np.zeros(sides, bool)
        square = draw(rng, min(sides))
        holes[: len(square), : len(square)] = square
        yield str(path), truth, benchmark.damaged(truth, holes)


def _describe(config: ConfigDict, weights: Weights) -> str:
    if not (config.data.eval or config.data.train):
        return f"{samples.INDIAN_PINES}, a real scene, with the paper's six stripes removed"
    scored = {str(path.resolve()) for path in benchmark.split(config)[1]}
    count, seen = len(scored), len(scored & set(weights.facts.get("files", ())))
    folder = config.data.eval or config.data.train
    known = f", of which training saw {seen}" if seen else ""
    return f"{count} of the cubes in {folder}{known}, under simulated masks ({config.data.masks})"

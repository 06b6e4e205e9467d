"""HSI-IPNet's scores, beside classical fills."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from ml_collections import ConfigDict
from scipy import ndimage

from hsijax.cube import Cube
from hsijax.data import samples
from hsijax.data.crops import middle
from hsijax.evaluation import figures, metrics
from hsijax.evaluation.report import OURS, Report, Scores
from hsijax.inference import streaming
from hsijax.inference.tiler import MAIN
from hsijax.inference.weights import Weights
from hsijax.methods.ipnet import benchmark, examples, prediction, trust
from hsijax.methods.ipnet.damage import Values
from hsijax.solvers import diffusion

CLASSICAL = "hsijax without its network"


def evaluate(config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
    benchmark.check(config)
    scores: dict[str, dict[str, Scores]] = {}  # by cube, then by mask
    details = {}
    shown: dict[str, Cube] = {}
    for name, mask, truth, damaged in _cases(config):
        repaired, verdict = repair(config, weights, damaged)
        estimates = {OURS: repaired.data} | baselines(config, weights, damaged)
        found = {k: score(truth.data, damaged.data, v) for k, v in estimates.items()}
        scores.setdefault(name, {})[mask] = found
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
        {name: _over_masks(by_mask) for name, by_mask in scores.items()},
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
    """The repair that a user would get, but that the published network sees the whole cube.

    Its instance norm and attention pool over all that it sees, and the paper gives it no tiles.
    """
    scene = prediction.interpret(config, damaged.as_scene("the cube to score"))
    at_once = bool(weights.arrays) and weights.model["kind"] == "published"
    plan, verdict = prediction.plan_with_verdict(config, weights, scene, at_once)
    return streaming.to_memory(plan, scene)[MAIN], verdict


def baselines(config: ConfigDict, weights: Weights, damaged: Cube) -> dict[str, Values]:
    classical, _ = repair(config, dataclasses.replace(weights, arrays={}), damaged)
    return {
        CLASSICAL: classical.data,
        "biharmonic": biharmonic(damaged.data),
        "mean spectrum": mean_spectrum(damaged.data),
        "zeros": np.nan_to_num(damaged.data),
    }


def mean_spectrum(damaged: Values) -> Values:
    """Each band's mean over its good pixels, in all of its holes."""
    lost = np.isnan(damaged)
    mean = np.nansum(damaged, (0, 1), float) / np.maximum((~lost).sum(axis=(0, 1)), 1)
    return np.where(lost, mean.astype(damaged.dtype), damaged)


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


def _over_masks(by_mask: dict[str, Scores]) -> Scores:
    """One cube's mean scores and, if there are several masks, the PSNR and SSIM under each."""
    first, *others = by_mask.values()
    merged: Scores = {}
    for estimator, names in first.items():
        rows = {mask: scores[estimator] for mask, scores in by_mask.items()}
        merged[estimator] = {n: float(np.mean([row[n] for row in rows.values()])) for n in names}
        for name in ("psnr", "ssim") if others else ():
            merged[estimator] |= {f"{name} {mask}": row[name] for mask, row in rows.items()}
    return merged


def _cases(config: ConfigDict) -> Iterator[tuple[str, str, Cube, Cube]]:
    """For each cube and each mask: their names, the truth in [0, 1], and its damaged copy."""
    paths, chosen = benchmark.split(config)[1], benchmark.chosen_masks(config)
    if not paths:
        yield "Indian Pines", "six stripes", *benchmark.indian_pines()
    for number, path in enumerate(paths):
        (scene,) = examples.clean_scenes(config, [path])
        values = middle(scene, benchmark.LONGEST_SIDE).data
        truth = Cube(
            benchmark.unit(values), wavelengths=scene.wavelengths, good_bands=scene.good_bands
        )
        for mask, draw in chosen.items():
            holes = benchmark.holes(mask, draw, scene, number)
            yield str(path), mask, truth, benchmark.damaged(truth, holes)


def _describe(config: ConfigDict, weights: Weights) -> str:
    if not (config.data.eval or config.data.train):
        return f"{samples.INDIAN_PINES}, a real scene, with the paper's six stripes removed"
    scored = {str(path.resolve()) for path in benchmark.split(config)[1]}
    count, seen = len(scored), len(scored & set(weights.facts.get("files", ())))
    folder = config.data.eval or config.data.train
    known = f", of which training saw {seen}" if seen else ""
    return f"{count} of the cubes in {folder}{known}, under simulated masks ({config.data.masks})"

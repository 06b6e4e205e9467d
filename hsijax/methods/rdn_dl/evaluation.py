"""RDN-DL's scores on fine cubes that are degraded for it, beside bicubic and Wiener."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from affine import Affine
from ml_collections import ConfigDict

from hsijax.config import at_least
from hsijax.cube import Cube, Scene
from hsijax.data import bands, samples
from hsijax.data.crops import middle
from hsijax.errors import UserError
from hsijax.evaluation import figures, metrics
from hsijax.evaluation.report import OURS, Report
from hsijax.inference import streaming
from hsijax.inference.tiler import MAIN
from hsijax.inference.weights import Weights
from hsijax.methods.rdn_dl import estimators, prediction, settings
from hsijax.methods.rdn_dl.benchmark import Mixture, patch_scores
from hsijax.methods.rdn_dl.gaps import fill
from hsijax.methods.rdn_dl.survey import SMALLEST_SIDE, survey
from hsijax.sensors.blocks import block_copy, block_mean
from hsijax.sensors.point_spread import PointSpread

_SCORED_SIDE = 384  # A larger cube is scored on its middle.


class Case(NamedTuple):
    truth: Cube
    coarse: Scene


def evaluate(config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
    sensor = settings.sensor(config, weights)
    scores, notes, told = {}, "", "known"
    if settings.finds_blur(config, weights):
        notes, told = " Wiener is told the blur, and hsijax estimates it.", "Gaussian"
    shown: dict[str, Cube] = {}
    for truth, coarse in cases(config, sensor):
        estimates = restore(config, weights, coarse)
        score = patch_scores if isinstance(coarse, Mixture) else _scores
        scores[coarse.name] = {
            name: score(truth.data, cube.data, sensor.scale) for name, cube in estimates.items()
        }
        if isinstance(coarse, Mixture):
            known = knows_endmembers(config, weights, coarse)
            notes += (
                f" {coarse.name} is a mixture of reference abundances, and the model was "
                f"{'' if known else 'not '}given its endmembers. Its scores are the paper's: means "
                "over sixteen patches, with PSNR pooled at a peak of 1. column_sam is the angle "
                "between columns of pixels."
            )
        seen = dataclasses.replace(truth, data=block_copy(coarse.load().data, sensor.scale))
        shown = shown or {"truth": truth, "input": seen} | estimates

    truth, first = shown["truth"], next(iter(scores))
    compared = {name: shown[name] for name in (OURS, "Wiener", "bicubic")}
    pictured = {name: shown[name] for name in ("truth", "input", "Wiener", OURS)}
    report = Report(
        f"RDN-DL: pixels {sensor.scale} times finer",
        f"Trained on {weights.facts['trained_on']}. Scored against "
        + (f"the cubes in {config.data.eval}" if config.data.eval else f"the real {first}")
        + f". The coarse input is simulated, with a {told} blur of {sensor.sigma:g} fine pixels "
        f"and noise of {100 * config.data.noise:g}% of the maximum.{notes}",
        scores,
        [
            figures.pictures(f"Pictures of {first}", pictured),
            figures.error_maps(f"Errors on {first}", truth, compared),
            figures.spectra(f"Spectra of {first}", truth, compared),
            figures.curves(weights.history),
        ],
        {
            "model": weights.model["kind"],
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(weights.arrays["params"])),
            "steps": weights.facts["steps"],
            "endmembers": settings.endmember_count(config, weights) or "estimated",
        },
    )
    return report, shown[OURS]


def restore(config: ConfigDict, weights: Weights, coarse: Scene) -> dict[str, Cube]:
    """The model's fine cube, and those of the baselines."""
    ours = streaming.to_memory(prediction.plan(config, weights, coarse), coarse)[MAIN]
    return {OURS: ours} | baselines(coarse, settings.sensor(config, weights))


def knows_endmembers(config: ConfigDict, weights: Weights, mixture: Mixture) -> bool:
    """Whether the model unmixes into the mixture's own endmembers."""
    fits = settings.endmember_count(config, weights) in (None, len(mixture.endmembers))
    return fits and not config.unmixing.endmembers


def _scores(truth: metrics.Image, estimate: metrics.Image, scale: int) -> dict[str, float]:
    return metrics.score(truth, estimate) | {"ergas": metrics.ergas(truth, estimate, scale)}


def cases(
    config: ConfigDict, sensor: PointSpread, key: str = "data.eval", mixtures: bool = True
) -> Iterator[Case]:
    """The cubes of that key's folder, or else Indian Pines, each with its coarse image."""
    at_least(config, 0, "data.noise")
    folder = config[key]
    for scene in settings.scenes_in(config, folder, mixtures) if folder else [_example(config)]:
        sides = [min(n, _SCORED_SIDE) // sensor.scale * sensor.scale for n in scene.shape[:2]]
        if min(sides) < SMALLEST_SIDE * sensor.scale:
            raise UserError(
                f"{scene.name} is too small to degrade {sensor.scale} times and restore. Give "
                f"--config.{key} cubes with sides of {SMALLEST_SIDE * sensor.scale} or more."
            )
        part = middle(scene, _SCORED_SIDE)
        truth = dataclasses.replace(part, data=part.data[: sides[0], : sides[1]])
        coarse = degrade(truth, sensor, config.data.noise, config.seed)
        if isinstance(scene, Mixture):
            yield Case(truth, Mixture.of(coarse, scene.name, scene.endmembers))
        else:
            yield Case(truth, coarse.as_scene(scene.name))


def _example(config: ConfigDict) -> Scene:
    return bands.selected(samples.indian_pines()[0].as_scene("Indian Pines"), config)


def degrade(fine: Cube, sensor: PointSpread, noise: float = 0, seed: int = 0) -> Cube:
    """What the sensor sees, with white noise as a share of the cube's maximum."""
    filled = fill(fine.data)
    coarse = sensor(filled.astype(np.float64)) + 0 * block_mean(fine.data, sensor.scale)
    coarse += noise * filled.max() * np.random.default_rng(seed).standard_normal(coarse.shape)
    transform = fine.transform and fine.transform * Affine.scale(sensor.scale)
    return dataclasses.replace(fine, data=coarse, transform=transform, encoding=None)


def baselines(coarse: Scene, sensor: PointSpread) -> dict[str, Cube]:
    """Bicubic interpolation, and all of the default method but its network."""
    found = survey(coarse, sensor)
    linear = estimators.Wiener(sensor, found.prior, found.corners)
    wiener = streaming.to_memory(prediction.plan_for(linear, found, coarse), coarse)[MAIN]
    bicubic = sensor.interpolate(fill(coarse.load().data)) + 0 * wiener.data
    return {"Wiener": wiener, "bicubic": dataclasses.replace(wiener, data=bicubic)}

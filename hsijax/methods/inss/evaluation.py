"""INSS's scores by the paper's five metrics, beside two simple ways to do its job."""

import copy
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from hsijax.cube import Cube
from hsijax.data import bands
from hsijax.data.crops import middle, sample_pixels
from hsijax.evaluation import figures, metrics
from hsijax.evaluation.report import OURS, Report
from hsijax.inference import streaming
from hsijax.inference.tiler import MAIN
from hsijax.inference.weights import Weights
from hsijax.methods.inss import baselines, prediction, protocol
from hsijax.methods.inss.scoring import hidden_psnr, score, scored_cubes, training_pixels, units

_LONGEST_SIDE = 512  # Scoring takes whole arrays, so of a larger scene it takes the middle.
_CLASSES, _MAPS = 8, 11  # abundance maps shown: sums by class, and in all


def evaluate(config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
    own = weights.config["data.train"]
    scored = scored_cubes(config, weights)
    training, rgb = training_pixels(config, weights), weights.arrays["optics"]["rgb"]
    peak, quantum = units(weights)

    scores, pictures, result = {}, [], None
    for scene in scored.scenes:
        truth = middle(scene, _LONGEST_SIDE)
        made, light = synthesize(config, weights, truth)
        estimates = {OURS: made[MAIN].data}
        if training is not None:
            estimates |= baselines.estimate(training, rgb, truth.data[..., rgb])
        truth = dataclasses.replace(truth, data=bands.measured(scene, truth.data))
        scores[scene.name] = {
            name: score(truth.data, cube, rgb, peak, quantum) for name, cube in estimates.items()
        }
        if result is None:
            result, name = made[MAIN], Path(scene.name).name
            shown = {key: dataclasses.replace(truth, data=cube) for key, cube in estimates.items()}
            maps = _telling_maps(made["abundances"], weights.facts["classes"])
            pictures = [
                figures.pictures(f"Pictures of {name}", {"truth": truth} | shown),
                figures.error_maps(f"Errors on {name}", truth, shown),
                figures.spectra(f"Spectra of {name}", truth, shown),
                figures.illumination(f"Illumination of {name}", scored.wavelengths, light),
                figures.abundances(f"Abundances of {name}", truth, maps),
                figures.curves(weights.history),
            ]
    assert result is not None

    notes = [f"Trained on {weights.facts['trained_on']}. Scored on {scored.description}."]
    if own and Path(config.data.eval or own).resolve() == Path(own).resolve():
        notes.append("These are the training cubes: for a fair score, give --config.data.eval=DIR.")
    if any(max(scene.shape[:2]) > _LONGEST_SIDE for scene in scored.scenes):
        notes.append(f"Of larger scenes, the middle {_LONGEST_SIDE} rows and columns are scored.")
    if training is None:
        notes.append("The baselines need the training cubes: give --config.data.train=DIR.")
    notes.append(
        "The input is three bands of each cube, not a camera's picture. "
        f"PSNR and SSIM take {peak:.0f} as the peak, and PSNR leaves out those three bands."
    )
    details = {
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(weights.arrays["params"])),
        "steps": weights.facts["steps"],
        "order": weights.model["order"],
        "library": weights.config["library"],
        "materials": len(weights.facts["materials"]),
        "input wavelengths (nm)": scored.wavelengths[rgb].round(1),
    }
    if weights.config["preset"].startswith("paper"):
        published = protocol.scores(weights, scored.scenes)[OURS]
        details["MPSNR as in the paper: all bands, patches of 256"] = published["mpsnr"]
        details["SAM as in the paper, in radians"] = published["radians"]
    return Report(
        "INSS: RGB to a physical cube", " ".join(notes), scores, pictures, details
    ), result


def validate(config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
    """What a checkpoint can afford of `evaluate`: no baselines, no pictures and no SSIM."""
    scores, rgb = {}, weights.arrays["optics"]["rgb"]
    for scene in scored_cubes(config, weights).scenes:
        truth = middle(scene, _LONGEST_SIDE)
        made = synthesize(config, weights, truth)[0][MAIN]
        pair = bands.measured(scene, truth.data), made.data
        psnr = hidden_psnr(*pair, rgb, units(weights)[0])
        scores[scene.name] = {
            OURS: {"psnr": psnr, "sam": metrics.sam(*pair), "rmse": metrics.rmse(*pair)}
        }
    return Report("INSS", "", scores, ()), made


def synthesize(
    config: ConfigDict, weights: Weights, truth: Cube
) -> tuple[dict[str, Cube], Float[np.ndarray, " bands"]]:
    """From a cube's RGB bands alone, as for a user: every output, and the illumination."""
    config = copy.deepcopy(config)
    config.predict.update(abundances="materials", illumination=True)
    rgb = truth.data[..., weights.arrays["optics"]["rgb"]]
    scene = Cube(rgb, **truth.place()).as_scene()
    sample = sample_pixels(scene, prediction.SAMPLE)
    plan = prediction.plan_with(config, weights, scene, sample, lambda window: window)
    return streaming.to_memory(plan, scene), plan.spectra["illumination"].spectra[0]


def _telling_maps(abundances: Cube, classes: Sequence[str]) -> dict[str, metrics.Map]:
    """The sums over the commonest classes, if classes are known, then the commonest materials."""
    assert abundances.band_names is not None
    groups = {f"all {name}": np.equal(classes, name) for name in classes}
    sums = {name: abundances.data[..., members].sum(axis=-1) for name, members in groups.items()}
    maps = dict(sorted(sums.items(), key=lambda item: -np.nanmean(item[1]))[:_CLASSES])
    for index in np.argsort(-np.nanmean(abundances.data, axis=(0, 1))):
        alone = classes and classes.count(classes[index]) == 1
        if len(maps) < _MAPS and not alone:
            maps[abundances.band_names[index]] = abundances.data[..., index]
    return maps

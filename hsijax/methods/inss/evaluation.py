"""INSS's scores by the paper's five metrics, beside two simple ways to do its job."""

import copy
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from hsijax.config import override
from hsijax.cube import Cube
from hsijax.data import bands
from hsijax.data.crops import middle, sample_pixels
from hsijax.evaluation import figures, metrics
from hsijax.evaluation.report import OURS, Report
from hsijax.inference import streaming
from hsijax.inference.tiler import MAIN
from hsijax.inference.weights import Weights
from hsijax.methods.inss import baselines, cubes, prediction

_LONGEST_SIDE = 512  # Scoring takes whole arrays, so of a larger scene it takes the middle.
_CLASSES, _MAPS = 8, 11  # abundance maps shown: sums by class, and in all


def evaluate(config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
    own = weights.config["data.train"]
    source = config if config.data.eval else _as_trained(config, weights)
    scored = cubes.load(source, source.data.eval or source.data.train, held_out=True)
    scored.check_bands(np.array(weights.facts["wavelengths_nm"]), "the weights")
    training, rgb = _training_pixels(config, weights), weights.arrays["optics"]["rgb"]
    in_counts = weights.arrays["scale"] > 10
    peak, quantum = (65535.0, 1.0) if in_counts else (1.0, 1e-3)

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
    return Report(
        "INSS: RGB to a physical cube", " ".join(notes), scores, pictures, details
    ), result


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


def score(
    truth: metrics.Image,
    estimate: metrics.Image,
    rgb: Int[np.ndarray, " 3"],
    peak: float,
    quantum: float,
) -> dict[str, float]:
    """Table I's metrics. `quantum` is added to the truth that a relative error is divided by."""
    hidden = (np.delete(cube, rgb, axis=-1) for cube in (truth, estimate))
    return {
        "psnr": metrics.psnr(next(hidden), next(hidden), peak),
        "ssim": metrics.ssim(truth, estimate, peak),
        "sam": metrics.sam(truth, estimate),
        "rmse": metrics.rmse(truth, estimate),
        "mrae": float(np.nanmean(np.abs(truth - estimate) / (np.abs(truth) + quantum))),
    }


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


def _as_trained(config: ConfigDict, weights: Weights) -> ConfigDict:
    """With the weights' training folder, read as it was then, unless the config names one."""
    own = {k: v for k, v in weights.config.items() if k.startswith(("data.train", "input."))}
    return config if config.data.train else override(copy.deepcopy(config), own)


def _training_pixels(config: ConfigDict, weights: Weights) -> cubes.Pixels | None:
    """What the baselines are fitted to. None if the weights have travelled away from it."""
    config = _as_trained(config, weights)
    folder = config.data.train
    if not Path(folder).exists():
        return None
    training = cubes.load(config, folder)
    training.check_bands(np.array(weights.facts["wavelengths_nm"]), "the weights")
    return np.concatenate(training.survey())

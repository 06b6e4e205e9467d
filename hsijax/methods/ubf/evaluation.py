"""How well the unmixing reconstructs cubes, and how close samples are to real crops."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from hsijax.config import at_least, flatten, override, require
from hsijax.cube import Cube
from hsijax.data import bands, folders
from hsijax.data.crops import middle
from hsijax.errors import UserError
from hsijax.evaluation import distributions, figures, metrics
from hsijax.evaluation.baselines import ridge
from hsijax.evaluation.report import OURS, Report, Scores
from hsijax.inference.weights import Weights
from hsijax.methods.ubf import gallery, sources
from hsijax.methods.ubf.generation import Sampler
from hsijax.methods.ubf.modes import Crops
from hsijax.methods.ubf.prediction import as_cube, as_trained
from hsijax.methods.ubf.sources import ColourTransfer, Pool, Source
from hsijax.methods.ubf.unmixing import Unmixer
from hsijax.solvers.simplex import project

Extractor = Callable[[Crops], Float[np.ndarray, "count features"]]

TRAINING, MIXTURE, NOISE = "training crops", "Gaussian mixture", "white noise"

_WHERE_DATA_IS = ("data.train", "data.rgb", "input.")  # as in training, unless given again
_LARGEST_WINDOW = 512  # the side of the part of a cube that is reconstructed
_MOST_CUBES = 16  # that are reconstructed


def evaluate(config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
    given = {k: v for k, v in flatten(config).items() if v and k.startswith(_WHERE_DATA_IS)}
    config = override(as_trained(config, weights), given)
    extract, unmixer = extractor(config), Unmixer.of(weights)
    count, size = config.evaluation.samples, config.data.crop
    endmembers = unmixer.arrays["endmembers"]
    wavelengths = as_cube(weights, endmembers[None]).wavelengths
    cubes, photographs = sources.cubes(config), sources.photographs(config)
    folders.check_bands([cubes[0].scene], endmembers.shape[1], wavelengths, "the weights")
    held_out = sources.held_out(config, endmembers.shape[1], wavelengths)
    training = abundances(weights, cubes, photographs)
    reference = abundances(weights, *held_out) if config.data.eval else training

    sampler, rng = Sampler.of(config, weights.arrays), np.random.default_rng(config.seed)
    crops = {OURS: project(sampler.draw(count, config.seed))}
    crops |= anchors(sampler, training, count, rng)
    colours = unmixer.three_bands(endmembers)
    real = reference.crops(rng, count, size)[0] @ colours
    scores = compare(real, {name: each @ colours for name, each in crops.items()}, extract)
    scored = held_out[0] or cubes
    for name, row in reconstruction(unmixer, cubes, scored).items():
        scores[name] = scores.get(name, {}) | row

    against = f"crops of {sources.describe(*held_out)} in {config.data.eval}"
    unseen = "For held-out scores, give --config.data.eval=DIR."
    history = {f"unmixing {k}": v for k, v in weights.facts["unmixing_history"].items()}
    report = Report(
        f"Unmixing before Fusion: {config.generator}",
        f"Trained on {weights.facts['trained_on']}. {count} samples are compared with "
        f"{against if config.data.eval else 'training crops'}, unmixed and mixed again. PSNR and "
        f"SAM are of the {'held-out' if held_out[0] else 'training'} cubes, rebuilt from three "
        f"bands. {'' if config.data.eval else unseen}".strip(),
        {"generated and real crops": scores},
        [
            *gallery.draw(weights, crops[OURS], training, rng),
            figures.curves(history | weights.history),
        ],
        {
            "generator": config.generator,
            "parameters": sum(x.size for x in jax.tree.leaves(sampler.variables["params"])),
            "steps": weights.facts["steps"],
            "endmembers": len(endmembers),
            "red, green and blue bands": unmixer.arrays["rgb_bands"] + 1,
            "classes": list(filter(None, weights.facts["class_names"])),
            "features": config.evaluation.features or "75 Haar statistics; this is not FID",
        },
    )
    return report, as_cube(weights, crops[OURS][0] @ endmembers)


def abundances(weights: Weights, cubes: list[Source], photographs: list[Source]) -> Pool:
    """Images unmixed as in training."""
    transfer = weights.arrays.get("transfer")
    if photographs and transfer is None:
        raise UserError(
            f"{photographs[0].scene.name} is a photograph, and the weights were trained on none, "
            "so its colours cannot be matched. Give cubes alone, or train with --config.data.rgb."
        )
    return Unmixer.of(weights).pool(cubes, photographs, transfer and ColourTransfer(**transfer))


def anchors(
    sampler: Sampler, training: Pool, count: int, rng: np.random.Generator
) -> dict[str, Crops]:
    """Abundances that give a distance its scale: the best possible, a simple model, and noise."""
    crops = {TRAINING: (real := training.crops(rng, count, sampler.size)[0])}
    if sampler.modes.amplitudes.size:
        chosen = sampler.choose(count, int(rng.integers(2**31)))
        crops[MIXTURE] = project(sampler.modes.gaussian(chosen, sampler.size, rng))
    pixels = real[:, ::4, ::4].reshape(-1, real.shape[-1]).astype(float)
    noise = rng.multivariate_normal(pixels.mean(axis=0), np.cov(pixels.T), real.shape[:3])
    return crops | {NOISE: noise.astype(np.float32)}


def compare(
    real: Crops, others: dict[str, Crops], extract: Extractor = distributions.haar_features
) -> Scores:
    """Sets of RGB crops against the real one, which standardises both bands and features."""
    mean, spread = real.mean(axis=(0, 1, 2), dtype=float), real.std(axis=(0, 1, 2), dtype=float)

    def features(crops: Crops) -> np.ndarray:
        found = np.asarray(extract(((crops - mean) / spread).astype(np.float32)), float)
        if found.ndim != 2 or len(found) != len(crops) or not np.isfinite(found).all():
            raise UserError(
                f"The feature extractor gave an array of shape {found.shape} for {len(crops)} "
                "crops. It must give one row of finite numbers for each."
            )
        return found

    reference = features(real)
    return {name: distributions.score(reference, features(each)) for name, each in others.items()}


def extractor(config: ConfigDict) -> Extractor:
    """The function that `evaluation.features` names, or ours."""
    at_least(config, gallery.COLUMNS, "evaluation.samples")
    if not config.evaluation.features:
        return distributions.haar_features
    file, _, name = config.evaluation.features.rpartition(":")
    found: Any = runpy.run_path(file).get(name) if Path(file).is_file() else None
    require(config, "evaluation.features", callable(found), "FILE.py:FUNCTION, and both must exist")
    return found


def reconstruction(unmixer: Unmixer, training: list[Source], scored: list[Source]) -> Scores:
    """Mean scores of cubes rebuilt from three bands, by the network and by linear regression."""

    def affine(spectra: np.ndarray) -> np.ndarray:
        return np.insert(unmixer.three_bands(spectra) / unmixer.arrays["scale"], 3, 1, axis=-1)

    pixels = Pool(training).pixels(16)
    linear = ridge(affine(pixels), pixels, 1e-9)
    estimators = {OURS: unmixer.reconstruct, "linear regression": lambda x: affine(x) @ linear}
    rows: dict[str, list[tuple[float, float]]] = {name: [] for name in estimators}
    for scene, _ in scored[:: -(-len(scored) // _MOST_CUBES)]:
        given = middle(scene, _LARGEST_WINDOW).data
        truth = bands.measured(scene, given)
        for name, estimate in estimators.items():
            rebuilt = estimate(given)
            rows[name].append(
                (metrics.psnr(truth, rebuilt, pooled=True), metrics.sam(truth, rebuilt))
            )
    return {
        name: dict(zip(("pooled_psnr", "sam"), np.nanmean(each, axis=0).tolist(), strict=True))
        for name, each in rows.items()
    }

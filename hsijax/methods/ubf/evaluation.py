"""How well the unmixing reconstructs cubes, and how close samples are to real crops."""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from ml_collections import ConfigDict

from hsijax.config import at_least, flatten, override, require
from hsijax.cube import Cube, Scene
from hsijax.data import bands, folders
from hsijax.data.crops import sample_pixels, strips
from hsijax.errors import UserError
from hsijax.evaluation import figures, metrics
from hsijax.evaluation.baselines import ridge
from hsijax.evaluation.report import OURS, Report, Scores
from hsijax.inference.weights import Weights
from hsijax.methods.ubf import distances, gallery, sources
from hsijax.methods.ubf.distances import Extractor
from hsijax.methods.ubf.generation import Sampler
from hsijax.methods.ubf.modes import Crops
from hsijax.methods.ubf.prediction import as_cube, as_trained
from hsijax.methods.ubf.sources import ColourTransfer, Pool, Source
from hsijax.methods.ubf.unmixer import Unmixer
from hsijax.solvers.simplex import project

REAL, LINEAR = "real training crops", "linear regression"

# These are as in training, unless they are given again.
_WHERE_DATA_IS = ("data.train", "data.rgb", "data.bands", "input.")
_REFERENCES = {"real": "as they are", "remixed": "unmixed and mixed again"}
_WINDOW = 512  # the largest side of what is rebuilt at once
_MOST_CUBES = 16  # of the training cubes, that are regressed on or rebuilt
_REGRESSED_PIXELS = 2**18


def evaluate(config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
    config, unmixer = settings(config, weights), Unmixer.of(weights)
    features, count, size = extractor(config), config.evaluation.samples, config.data.crop
    endmembers = unmixer.arrays["endmembers"]
    trained_on, held_out = images(config, weights)
    training, sensed = abundances(weights, *trained_on), three_bands(weights, *trained_on)
    compared = reference(config, weights, *(held_out if config.data.eval else trained_on))

    sampler, rng = Sampler.of(config, weights.arrays), np.random.default_rng(config.seed)
    modes = sampler.modes
    if not modes.amplitudes.size:
        modes = distances.mixture(training, size, len(endmembers) - 1)
    colours, samples = unmixer.three_bands(endmembers), stream(sampler, count, config.seed)
    shown = list(itertools.islice(samples, 4 * gallery.COLUMNS))
    samples = itertools.chain(shown, samples)

    def draw(part: int) -> dict[str, Crops]:
        found = {OURS: np.stack(list(itertools.islice(samples, part)))}
        found |= distances.anchors(training, modes, part, size, rng)
        found[distances.MIXTURE] = project(found[distances.MIXTURE])
        found = {name: crops @ colours for name, crops in found.items()}
        found[distances.REFERENCE] = compared.crops(rng, part, size)[0]
        if config.evaluation.reference == "real":
            found[REAL] = sensed.crops(rng, part, size)[0]
        return found

    scores = distances.compare(map(draw, distances.parts(count, size)), features)
    for name, row in reconstruction(unmixer, trained_on[0], held_out[0]).items():
        scores[name] = scores.get(name, {}) | row

    against = f"crops of {sources.describe(*held_out)} in {config.data.eval}"
    unseen = "For held-out scores, give --config.data.eval=DIR."
    history = {f"unmixing {k}": v for k, v in weights.facts["unmixing_history"].items()}
    report = Report(
        f"Unmixing before Fusion: {config.generator}",
        f"Trained on {weights.facts['trained_on']}. {count} samples are compared with "
        f"{against if config.data.eval else 'training crops'}, "
        f"{_REFERENCES[config.evaluation.reference]}. The row of {distances.TRAINING} has passed "
        "through the unmixing, as a generator's examples do. PSNR, SAM, RMSE and SSIM are of the "
        f"{'held-out' if held_out[0] else 'training'} cubes, rebuilt from three bands. "
        f"{'' if config.data.eval else unseen}".strip(),
        {"generated and real crops": scores},
        [
            *gallery.draw(weights, np.stack(shown), training, sensed, rng),
            figures.curves(history | weights.history),
        ],
        {
            "generator": config.generator,
            "parameters": parameters(weights),
            "steps": weights.facts["steps"],
            "endmembers": len(endmembers),
            "red, green and blue bands": unmixer.arrays["rgb_bands"] + 1,
            "classes": list(filter(None, weights.facts["class_names"])),
            "features": features.name,
            "reference": config.evaluation.reference,
        },
    )
    return report, as_cube(weights, shown[0] @ endmembers)


def settings(config: ConfigDict, weights: Weights) -> ConfigDict:
    """The config that trained the weights, with what `config` says about scoring them."""
    given = {k: v for k, v in flatten(config).items() if v and k.startswith(_WHERE_DATA_IS)}
    return override(as_trained(config, weights), given)


def extractor(config: ConfigDict) -> Extractor:
    """The features to score with, once every key of `evaluation` is known to be sound."""
    at_least(config, gallery.COLUMNS, "evaluation.samples")
    known = config.evaluation.get("reference", "real") in _REFERENCES
    require(config, "evaluation.reference", known, " or ".join(_REFERENCES))
    return Extractor.of(config)


def images(config: ConfigDict, weights: Weights) -> list[tuple[list[Source], list[Source]]]:
    """The cubes and photographs of training, and then those of `data.eval`."""
    endmembers = weights.arrays["unmixing"]["endmembers"]
    sensor = endmembers.shape[1], as_cube(weights, endmembers[None]).wavelengths
    cubes = sources.cubes(config)
    folders.check_bands([cubes[0].scene], *sensor, "the weights")
    return [(cubes, sources.photographs(config)), sources.held_out(config, *sensor)]


def parameters(weights: Weights) -> int:
    """Of the generator, without a discriminator."""
    return sum(x.size for x in jax.tree.leaves(weights.arrays["generator"]["params"]))


def stream(sampler: Sampler, count: int, seed: int) -> Iterator[np.ndarray]:
    """The abundances of one sample after another."""
    for batch in sampler.batches(sampler.choose(count, seed), seed):
        yield from project(batch)


def abundances(weights: Weights, cubes: list[Source], photographs: list[Source]) -> Pool:
    """Images unmixed as in training."""
    return Unmixer.of(weights).pool(cubes, photographs, _transfer(weights, photographs))


def three_bands(weights: Weights, cubes: list[Source], photographs: list[Source]) -> Pool:
    """What the unmixing is given: the cubes' own bands, and photographs in matched colours."""
    found = _converted(cubes, Unmixer.of(weights).three_bands)
    if transfer := _transfer(weights, photographs):
        found += _converted(photographs, transfer.apply)
    return Pool(found)


def reference(
    config: ConfigDict, weights: Weights, cubes: list[Source], photographs: list[Source]
) -> Pool:
    """Three bands of the images, in the form that `evaluation.reference` names."""
    if config.evaluation.reference == "real":
        return three_bands(weights, cubes, photographs)
    unmixer, unmixed = Unmixer.of(weights), abundances(weights, cubes, photographs)
    colours = unmixer.three_bands(unmixer.arrays["endmembers"])
    return Pool(_converted(list(map(Source, unmixed.scenes)), lambda maps: maps @ colours))


def reconstruction(unmixer: Unmixer, training: list[Source], held_out: list[Source]) -> Scores:
    """Mean scores of whole cubes rebuilt from three bands, by the network and by regression.

    Every held-out cube is scored, or if there are none, some of the training cubes.
    """

    def affine(spectra: np.ndarray) -> np.ndarray:
        return np.insert(unmixer.three_bands(spectra) / unmixer.arrays["scale"], 3, 1, axis=-1)

    some = training[:: -(-len(training) // _MOST_CUBES)]
    pixels = np.concatenate([sample_pixels(x, _REGRESSED_PIXELS // len(some)) for x, _ in some])
    linear = ridge(affine(pixels), pixels, 1e-9)
    estimators = {OURS: unmixer.reconstruct, LINEAR: lambda x: affine(x) @ linear}
    scores = {}
    for name, estimate in estimators.items():
        rows = [_rebuilt(scene, estimate) for scene, _ in held_out or some]
        scores[name] = {key: float(np.nanmean([row[key] for row in rows])) for key in rows[0]}
    return scores


def _rebuilt(scene: Scene, estimate: Callable[[np.ndarray], np.ndarray]) -> dict[str, float]:
    """A window at a time, each weighed by its pixels with data. The scene has one peak."""
    peak = float(np.fmax.reduce([np.fmax.reduce(strip, axis=None) for strip in strips(scene)]))
    edges = (np.linspace(0, n, -(-n // _WINDOW) + 1, dtype=int).tolist() for n in scene.shape[:2])
    sums, pixels = np.zeros(3), np.zeros(3)
    for rows, columns in itertools.product(*map(itertools.pairwise, edges)):
        given = scene.window(slice(*rows), slice(*columns))
        if known := np.isfinite(given).all(axis=-1).sum():
            pair = bands.measured(scene, given), estimate(given)
            means = np.array(
                [metrics.rmse(*pair) ** 2, metrics.sam(*pair), metrics.ssim(*pair, peak)]
            )
            sums += known * np.nan_to_num(means)
            pixels += known * np.isfinite(means)
    with np.errstate(divide="ignore", invalid="ignore"):
        squared, angle, similarity = sums / pixels
        psnr = 10 * np.log10(peak**2 / squared)
    return {"pooled_psnr": psnr, "sam": angle, "rmse": squared**0.5, "ssim": similarity}


def _transfer(weights: Weights, photographs: list[Source]) -> ColourTransfer | None:
    transfer = weights.arrays.get("transfer")
    if photographs and transfer is None:
        raise UserError(
            f"{photographs[0].scene.name} is a photograph, and the weights were trained on none, "
            "so its colours cannot be matched. Give cubes alone, or train with --config.data.rgb."
        )
    return ColourTransfer(**transfer) if transfer else None


def _converted(found: list[Source], convert: Callable[[np.ndarray], np.ndarray]) -> list[Source]:
    return [Source(sources.mapped(scene, convert, 3), name) for scene, name in found]

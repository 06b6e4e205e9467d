"""New cubes from trained weights."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from hsijax import config as configs
from hsijax import io
from hsijax.cube import Cube, Header
from hsijax.errors import UserError
from hsijax.inference.sampling import Samples
from hsijax.inference.tiler import MAIN
from hsijax.inference.weights import Weights
from hsijax.methods.ubf.generation import Sampler
from hsijax.solvers.simplex import project

BAND_FACTS = "wavelengths", "fwhm", "band_names"  # that weights keep of the training cubes

_CHOSEN_LATER = ("predict.", "output.", "evaluation.", "area.", "seed", "num_samples", "data.eval")


def shipped_weights(config: ConfigDict) -> Weights:
    raise UserError(
        "No weights ship for ubf, because it learns the spectra of your sensor. "
        "Train it with --config=ubf --workdir=DIR, and give that workdir as the weights."
    )


def samples(config: ConfigDict, weights: Weights) -> Samples:
    """Equation 7: abundances from the generator, mixed with the endmembers."""
    config = as_trained(config, weights)
    configs.at_least(config, 1, "num_samples")
    sampler, class_names = Sampler.of(config, weights.arrays), weights.facts["class_names"]
    chosen = sampler.choose(config.num_samples, config.seed, _label(config, class_names))
    endmembers, noise = (weights.arrays["unmixing"][key] for key in ("endmembers", "noise"))

    def arrays() -> Iterator[dict[str, np.ndarray]]:
        rng = np.random.default_rng([config.seed, 2])
        for batch in sampler.batches(chosen, config.seed):
            for abundances in project(batch):
                cube = abundances @ endmembers
                if config.predict.noise:
                    cube += noise * rng.standard_normal(cube.shape, np.float32)
                yield {MAIN: cube, "abundances": abundances}

    size, bands = config.data.crop, as_cube(weights, endmembers[None])
    names = tuple(f"endmember {number + 1}" for number in range(len(endmembers)))
    classes = (class_names[label] for label in sampler.modes.classes[chosen])
    return Samples(
        [f"{number:05d}-{name}".removesuffix("-") for number, name in enumerate(classes)],
        {
            MAIN: Header((size, size, endmembers.shape[1]), **bands.metadata()),
            "abundances": Header((size, size, len(names)), band_names=names),
        },
        arrays(),
        {"endmembers": io.Library(endmembers, bands.wavelengths, names)},
    )


def as_trained(config: ConfigDict, weights: Weights) -> ConfigDict:
    """The config that trained the weights, with what `config` says about using them."""
    if "generator" not in weights.arrays:
        raise UserError(
            "These weights hold only the unmixing. Finish the training, and give its workdir."
        )
    later = {k: v for k, v in configs.flatten(config).items() if k.startswith(_CHOSEN_LATER)}
    stored = {k: v for k, v in weights.config.items() if k != "edition"}  # It is its preset's.
    return configs.load(weights.method, stored | later)


def as_cube(weights: Weights, data: Float[np.ndarray, "rows columns bands"]) -> Cube:
    """Values with the bands of the training cubes."""
    good = weights.facts.get("good_bands")
    return Cube(data, good_bands=good, **{key: weights.facts[key] for key in BAND_FACTS})


def _label(config: ConfigDict, class_names: list[str]) -> int | None:
    if not (wanted := config.predict.class_name):
        return None
    known = ", ".join(filter(None, class_names))
    expected = f"one of {known}" if known else "left out, as the training data had no sub-folders"
    configs.require(config, "predict.class_name", wanted in class_names, expected)
    return class_names.index(wanted)

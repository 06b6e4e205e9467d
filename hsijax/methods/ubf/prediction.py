"""New cubes from trained weights: drawn by the generator, or made from a photograph."""

import dataclasses
import functools
import logging
import zlib
from collections.abc import Callable, Iterator

import jax
import numpy as np
from flax import struct
from jaxtyping import Array, Float, UInt
from ml_collections import ConfigDict

from hsijax import config as configs
from hsijax import io
from hsijax.cube import Cube, Header, Scene
from hsijax.data.crops import sample_pixels
from hsijax.errors import UserError
from hsijax.inference.sampling import Samples
from hsijax.inference.tiler import MAIN, Plan
from hsijax.inference.weights import Weights
from hsijax.methods.ubf import sources
from hsijax.methods.ubf.generation import Sampler
from hsijax.methods.ubf.sources import ColourTransfer, Pixels
from hsijax.methods.ubf.unmixer import Unmixer
from hsijax.solvers.simplex import project

log = logging.getLogger(__name__)

BAND_FACTS = "wavelengths", "fwhm", "band_names"  # that weights keep of the training cubes
SETTLED_KEYS = "generator", "data.crop"
FOLDERS_ARE_CLASSES = True

_CHOSEN_LATER = ("predict.", "output.", "evaluation.", "area.", "seed", "num_samples", "data.eval")
_SAMPLE = 2**15  # pixels that a match of colours is fitted to

Window = tuple[Float[np.ndarray, "rows columns 3"], UInt[np.ndarray, ""]]  # and its noise's seed


@struct.dataclass
class Mixer:
    """Equations 5 and 7 on one window."""

    unmix: Callable[[np.ndarray], dict[str, Array]]
    endmembers: Float[np.ndarray, "endmembers bands"]
    noise: Float[np.ndarray, " bands"] | None

    def __call__(self, window: Window) -> dict[str, Array]:
        rgb, seed = window
        abundances = self.unmix(rgb)[MAIN]
        cube = abundances @ self.endmembers
        if self.noise is not None:
            cube += self.noise * jax.random.normal(jax.random.key(seed), cube.shape)
        return {MAIN: cube, "abundances": abundances}


def shipped_weights(config: ConfigDict) -> Weights:
    raise UserError(
        "No weights ship for ubf, because it learns the spectra of your sensor. "
        "Train it with --config=ubf --workdir=DIR, and give that workdir as the weights."
    )


def interpret(config: ConfigDict, scene: Scene) -> Scene:
    unset = not config.predict.class_name
    configs.require(config, "predict.class_name", unset, "left out with --input")
    return sources.as_photograph(scene, "Give one, or leave out --input to draw new cubes.")


def plan(config: ConfigDict, weights: Weights, scene: Scene) -> Plan:
    """A photograph's colours are matched to the cubes', unmixed, and mixed with the endmembers."""
    unmixer, (transfer, white) = Unmixer.of(weights), _transfer(config, weights, scene)
    unmixing = unmixer.plan(scene)

    def prepare(photograph: Pixels) -> Window:
        seed = zlib.crc32(photograph.tobytes(), config.seed % 2**32)  # Each tile has its own noise.
        return unmixing.prepare(transfer.apply(photograph / white)), np.array(seed, np.uint32)

    noise = unmixer.arrays["noise"] if config.predict.noise else None
    outputs, spectra = _outputs(weights, Header(scene.shape, **scene.place()))
    compute = Mixer(unmixing.compute, unmixer.arrays["endmembers"], noise)  # type: ignore[arg-type]
    return dataclasses.replace(
        unmixing, outputs=outputs, compute=compute, prepare=prepare, spectra=spectra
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

    outputs, spectra = _outputs(weights, Header((config.data.crop, config.data.crop, 0)))
    classes = (class_names[label] for label in sampler.modes.classes[chosen])
    names = [f"{number:05d}-{name}".removesuffix("-") for number, name in enumerate(classes)]
    return Samples(names, outputs, arrays(), spectra)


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


def _outputs(weights: Weights, pixels: Header) -> tuple[dict[str, Header], dict[str, io.Library]]:
    """A cube and its abundances on these pixels, and the table of endmembers."""
    endmembers, size = weights.arrays["unmixing"]["endmembers"], pixels.shape[:2]
    bands = as_cube(weights, endmembers[None])
    names = tuple(f"endmember {number + 1}" for number in range(len(endmembers)))
    headers = {
        MAIN: Header((*size, endmembers.shape[1]), **bands.metadata() | pixels.place()),
        "abundances": Header((*size, len(names)), band_names=names, **pixels.place()),
    }
    return headers, {"endmembers": io.Library(endmembers, bands.wavelengths, names)}


def _transfer(config: ConfigDict, weights: Weights, scene: Scene) -> tuple[ColourTransfer, float]:
    """The match of colours, and the photograph's value of white. Says which match it is."""
    pixels = sample_pixels(scene, _SAMPLE)
    if (top := pixels.max()) > 255:
        raise UserError(
            f"{scene.name} has values up to {top:.4g}, and a photograph has 0 to 1 or 0 to 255. "
            "Rescale it, or save it as a picture."
        )
    white = 255 if top > 1.5 else 1
    if "transfer" in weights.arrays:
        log.info("The colours of %s are matched as those of the training photographs.", scene.name)
        return ColourTransfer(**weights.arrays["transfer"]), white
    log.warning(
        "These weights saw no photograph, so %s is given the cubes' mean colour and contrast, "
        "whatever it shows. Training with --config.data.rgb keeps photographs apart.",
        scene.name,
    )
    return ColourTransfer.fit(pixels / white, _typical_colours(weights)), white


@functools.lru_cache(1)
def _typical_colours(weights: Weights) -> Pixels:
    """Weights keep no pixel of their cubes, so the generator's stand in."""
    config = as_trained(configs.load(weights.method), weights)
    drawn = Sampler.of(config, weights.arrays).draw(_SAMPLE // config.data.crop**2 + 1, seed=0)
    unmixer = Unmixer.of(weights)
    return (project(drawn) @ unmixer.three_bands(unmixer.arrays["endmembers"])).reshape(-1, 3)


def _label(config: ConfigDict, class_names: list[str]) -> int | None:
    if not (wanted := config.predict.class_name):
        return None
    known = ", ".join(filter(None, class_names))
    expected = f"one of {known}" if known else "left out, as the training data had no sub-folders"
    configs.require(config, "predict.class_name", wanted in class_names, expected)
    return class_names.index(wanted)

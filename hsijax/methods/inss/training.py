"""INSS's training task: the generator, and two discriminators if the config wants them."""

import copy
import logging
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.training.train_state import TrainState
from jaxtyping import Array, Float, PRNGKeyArray
from ml_collections import ConfigDict

from hsijax.config import at_least, flatten, override, require
from hsijax.cube import Scene
from hsijax.data.bands import good_in_any
from hsijax.data.crops import random_crop
from hsijax.data.pipeline import endless
from hsijax.errors import UserError
from hsijax.inference.weights import Weights
from hsijax.methods.inss import colours, cubes, library, losses, prediction
from hsijax.methods.inss.discriminators import Discriminators
from hsijax.methods.inss.evaluation import evaluate, validate
from hsijax.models.neural_mixing import Spectra
from hsijax.models.synthesizer import Optics, Synthesizer
from hsijax.training import adversarial, loop, optimizers
from hsijax.training.optimizers import Metrics

__all__ = ["evaluate", "train"]

log = logging.getLogger(__name__)

Spectrum = Float[np.ndarray, " bands"]

_VOTERS = 128


class Example(NamedTuple):
    """A crop, and colours from elsewhere in its scene that vote for the illumination.

    If the crop voted, the illumination would learn to follow the ground and not the sky.
    """

    crop: Float[np.ndarray | Array, "*batch size size bands"]
    voters: Float[np.ndarray | Array, "*batch 1 voters 3"]


class State(NamedTuple):
    generator: TrainState
    discriminators: TrainState | None
    constants: dict[str, Any]


def train(config: ConfigDict, workdir: Path | None, scene: Scene | None = None) -> Weights:
    collection = cubes.load(config, config.data.train)
    # Cubes that cannot be scored are refused now, not after training.
    for folder in filter(None, (config.data.get("validation"), config.data.eval)):
        scored = cubes.load(config, folder)
        scored.check_bands(collection.wavelengths, collection.scenes[0].name)
    built = task(config, collection)
    hint = "" if config.data.train else " For your own cubes, give --config.data.train=DIR."
    log.info("Training on %s.%s", collection.description, hint)
    return loop.fit(built, config, workdir, validate)


def task(config: ConfigDict, collection: cubes.Collection) -> loop.Task[State]:
    """Eq. 19. Examples are crops of the cubes, whose RGB bands are the input."""
    _check(config)
    network, size, weights = Synthesizer(**config.model), config.data.crop, config.loss
    wavelengths, fwhm = collection.wavelengths, collection.scenes[0].fwhm
    endmembers, survey = library.load(config, wavelengths), collection.survey()
    constants = _fit_constants(config, collection, survey, endmembers)
    darks = [np.quantile(pixels, 0.002, axis=0).astype(np.float32) for pixels in survey]
    bands = constants["optics"]["rgb"]
    palettes = [pixels[:, bands] for pixels in survey]
    spacing = config.discriminators.spacing
    judges = Discriminators(config.discriminators.spatial, config.discriminators.spectral, spacing)
    optimizer = optimizers.from_config(config)
    slower = _discriminators_optimizer(config)

    def example(index: int, rng: np.random.Generator) -> Example:
        crop = random_crop(rng, collection.scenes[index], size)
        start = rng.integers(len(palettes[index]))
        voters = palettes[index].take(start + np.arange(_VOTERS), axis=0, mode="wrap")
        gain, offset = relight(rng, darks[index], wavelengths, config.data.relight)
        return Example(crop * gain + offset, voters[None] * gain[bands] + offset[bands])

    def init(key: PRNGKeyArray) -> State:
        first, second = jax.random.split(key)
        optics = Optics(**jax.tree.map(jnp.asarray, constants["optics"]))
        rgb, cube = (jnp.ones((1, size, size, depth)) for depth in (3, len(wavelengths)))
        params = network.init(first, rgb, optics)["params"]
        generator = TrainState.create(apply_fn=network.apply, params=params, tx=optimizer)
        if not weights.adversarial:
            return State(generator, None, constants)
        params = judges.init(second, rgb, cube)["params"]
        critic = TrainState.create(apply_fn=judges.apply, params=params, tx=slower)
        return State(generator, critic, constants)

    def step(state: State, batch: Example, _: PRNGKeyArray) -> tuple[State, Metrics]:
        generator, critic, fixed = state
        optics, truth = Optics(**fixed["optics"]), batch.crop / fixed["scale"]
        rgb, voters = truth[..., optics.rgb], batch.voters / fixed["scale"]

        def generator_loss(params: Any) -> tuple[Array, dict[str, Array]]:
            light = generator.apply_fn({"params": params}, voters, optics, method="illuminate")
            made = generator.apply_fn({"params": params}, rgb, optics, light)
            terms = losses.reconstruction(weights, truth, made, fixed["band_weights"], optics.rgb)
            if critic is not None:
                logits = critic.apply_fn({"params": critic.params}, rgb, made.cube)
                terms["adversarial"] = sum(map(adversarial.generator_loss, logits), jnp.zeros(()))
            total = sum((weights[name] * value for name, value in terms.items()), jnp.zeros(()))
            return total, terms | {"cube": made.cube}

        generator, metrics = optimizers.descend(generator, generator_loss)
        fake = metrics.pop("cube")
        if critic is not None:
            due = generator.step % config.discriminators.every == 0
            critic = jax.lax.cond(
                due, _discriminate, lambda same, *_: same, critic, rgb, truth, fake
            )
        return State(generator, critic, fixed), metrics

    return loop.Task(
        endless(range(len(collection.scenes)), example, config.seed),
        init,
        step,
        lambda state: {"params": state.generator.params} | state.constants,
        {
            "trained_on": collection.description,
            "wavelengths_nm": wavelengths.tolist(),
            "fwhm_nm": None if fwhm is None else fwhm.tolist(),
            "good_bands": good_in_any(collection.scenes),
            "materials": list(endmembers.names),
            "classes": list(endmembers.classes),
        },
    )


def relight(
    rng: np.random.Generator, dark: Spectrum, wavelengths: Spectrum, spread: float
) -> tuple[Spectrum, Spectrum]:
    """A gain and an offset that show a scene under other sunlight, with more or less haze.

    The scene's darkest spectrum stands for its haze. Most changes are slight, and a few are strong.
    """
    strength = spread * rng.random() ** 2
    sun, tilt, haze, thin = strength * rng.standard_normal(4) * (1, 0.3, 1, 0.3)
    ratio = np.clip(wavelengths / 550, 0, 2)
    gain = (np.exp(sun + spread / 6 * rng.standard_normal()) * ratio**tilt).astype(np.float32)
    return gain, dark * (np.exp(haze) * ratio**thin - gain).astype(np.float32)


def _discriminators_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    """Optax counts updates, so a schedule that keeps step with the generator's is shorter."""
    stride = config.discriminators.every if config.discriminators.get("in_step") else 1
    keys = ("steps", "optimizer.period", "optimizer.warmup")
    lengths = {key: -(-value // stride) for key, value in flatten(config).items() if key in keys}
    shorter = override(copy.deepcopy(config), lengths)
    return optimizers.from_config(shorter, config.discriminators.rate)


def _discriminate(critic: TrainState, rgb: Array, truth: Spectra, fake: Spectra) -> TrainState:
    def loss(params: Any) -> tuple[Array, Metrics]:
        logits = (critic.apply_fn({"params": params}, rgb, cube) for cube in (truth, fake))
        return sum(map(adversarial.discriminator_loss, *logits), jnp.zeros(())), {}

    return optimizers.descend(critic, loss)[0]


def _fit_constants(
    config: ConfigDict,
    collection: cubes.Collection,
    survey: list[cubes.Pixels],
    endmembers: library.Endmembers,
) -> dict[str, Any]:
    """The units, the start of the illumination, and the statistics of colours and bands."""
    rgb, pixels = cubes.rgb_bands(config, collection), np.concatenate(survey)
    scale = config.data.scale or float(np.quantile(pixels[:, rgb], 0.99))
    if not (scale > 0 and pixels[:, rgb].std(axis=0).all()):
        raise UserError(
            f"The red, green or blue band of {collection.description} is blank. "
            "Choose other bands with --config.data.rgb."
        )
    pixels /= scale
    tones = np.asarray(Synthesizer(**config.model).tone(jnp.asarray(pixels[:, rgb])), np.float64)
    if config.model.log_colours:
        variances, axes = np.linalg.eigh(np.cov(tones.T))
        whitening = axes / np.sqrt(variances + 1e-4)
    else:
        whitening = np.diag(1 / tones.std(axis=0))
    mean, library_mean = pixels.mean(axis=0), endmembers.spectra.mean(axis=0)
    sunlight = np.maximum(mean, 1e-4) / np.maximum(library_mean, 1e-3)
    # Libraries are brighter than most ground. Under too dim a start, no mixture is bright enough.
    sunlight *= config.data.get("headroom", 1)
    spread = pixels.var(axis=0) if config.loss.band_weighted else np.ones_like(mean)
    optics = (endmembers.spectra, sunlight, rgb, tones.mean(axis=0), whitening)
    constants = {
        "optics": dict(zip(Optics._fields, optics, strict=True)),
        "scale": scale,
        "band_weights": spread / spread.sum(),
        "quantiles": np.mean([np.quantile(p[:, rgb], colours.LEVELS, 0) for p in survey], axis=0),
    }
    return jax.device_get(jax.tree.map(jnp.asarray, constants))


def _check(config: ConfigDict) -> None:
    model = config.model
    for key in ("model.widths", "discriminators.spatial", "discriminators.spectral"):
        whole = len(config[key]) > 1 and all(isinstance(n, int) and n > 0 for n in config[key])
        require(config, key, whole, "two or more counts of channels, as in 16,32")
    prediction.check(config)  # for the report
    counts = ("blocks", "skies", "order", "hidden_layers", "neurons", "hyper_width")
    at_least(config, 1, *(f"model.{name}" for name in counts))
    at_least(config, 1, "discriminators.every", "discriminators.spacing")
    at_least(config, 0, "model.pixel_layers", "model.colour_steps", "data.scale", "data.relight")
    terms = [f"loss.{name}" for name in config.loss if name != "band_weighted"]
    at_least(config, 0, *terms)
    require(config, "loss.pixel", any(config[key] for key in terms), "positive if no other term is")
    require(config, "data.headroom", config.data.get("headroom", 1) > 0, "positive")
    require(config, "discriminators.rate", config.discriminators.rate > 0, "positive")
    grid = Synthesizer(**model).grid
    tiles = [2**level for level in range(1, len(model.widths))]
    require(config, "model.tile", model.tile in tiles, f"a scale of model.widths: one of {tiles}")
    crop = config.data.crop
    require(config, "data.crop", crop > 0 and crop % grid == 0, f"a multiple of {grid}")

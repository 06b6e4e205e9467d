"""HSI-IPNet's training: a generator against a global and a local discriminator."""

import dataclasses
import logging
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import traverse_util
from flax.training.train_state import TrainState
from jaxtyping import Array, PRNGKeyArray
from ml_collections import ConfigDict

from hsijax.config import at_least, flatten, require
from hsijax.cube import Scene
from hsijax.data import folders, masks
from hsijax.errors import UserError
from hsijax.inference import weights as exported
from hsijax.inference.weights import Weights
from hsijax.methods.ipnet import benchmark, examples, losses, networks
from hsijax.methods.ipnet import survey as surveys
from hsijax.methods.ipnet.evaluation import evaluate
from hsijax.methods.ipnet.examples import SMALLEST_CROP, Example
from hsijax.models.patch_discriminator import PatchDiscriminator
from hsijax.training import adversarial, loop, optimizers
from hsijax.training.optimizers import Metrics

__all__ = ["evaluate", "train"]

log = logging.getLogger(__name__)

_DISCRIMINATOR_RATE = 0.1  # of the generator's


class State(NamedTuple):
    generator: TrainState
    discriminators: TrainState  # "global" and "local", where the config has them
    spectral_norms: dict[str, Any]  # the vectors of their power iterations


def train(config: ConfigDict, workdir: Path | None, scene: Scene | None = None) -> Weights:
    kind = _checked(config, scene)
    if not scene:
        _check_scored(config)
    if config.data.train:
        trained = benchmark.split(config)[0]
        scenes = examples.clean_scenes(config, trained)
        if kind is networks.PUBLISHED:
            folders.check_bands(scenes, scenes[0].shape[2], None, scenes[0].name)
        source = f"{len(scenes)} of the cubes in {config.data.train}"
        log.info("Training on %s.", source)
        clean = examples.from_clean(config, scenes, kind)
        built = task(config, clean, source)
        facts = built.facts | {"files": [str(path.resolve()) for path in trained]}
        built = dataclasses.replace(built, facts=facts, source=source)
        return loop.fit(built, config, workdir, evaluate)

    scene = scene or benchmark.indian_pines()[1].as_scene("the damaged Indian Pines")
    survey = surveys.of(scene, config.keep_border)
    draw = examples.from_scene(scene, survey, kind, config.data.crop)
    if draw is None:
        cause = (
            "too little to learn from" if survey.holes.any() else "no pixel to fill in all bands"
        )
        log.info("No network is fitted: %s has %s.", scene.name, cause)
        facts = {"steps": 0, "trained_on": "nothing"}
        return Weights(config.method, flatten(config), {}, facts)
    return loop.fit(
        task(config, draw, f"the good pixels of {scene.name}"), config, workdir, evaluate
    )


def task(config: ConfigDict, draw: examples.Draw, source: str) -> loop.Task[State]:
    """Both players step at once, on one pass of the generator."""
    generator, weight = networks.build(config.model), config.loss
    widths, strides = config.discriminator.widths, config.discriminator.strides
    discriminator = PatchDiscriminator(widths, strides, spectral_norm=True)
    views = ("global", "local")[: 1 + config.discriminator.local] if weight.adversarial else ()
    damages = benchmark.chosen_masks(config).values() if config.data.train else ()
    fixed = any(isinstance(each, masks.Fixed) for each in damages)
    dataset = examples.dataset(draw, config.seed, config.model.kind == "subspace", turn=not fixed)
    fast, slow = optimizers.from_config(config), optimizers.from_config(config, _DISCRIMINATOR_RATE)

    first, key = Example(*(part[None] for part in dataset[0])), jax.random.key(0)
    shapes = jax.eval_shape(generator.init, key, first.start, first.holes)["params"]
    judges = dict.fromkeys(views, jax.eval_shape(discriminator.init, key, first.truth))
    inherited = _warm_start(Path(config.warm_start), config, shapes) if config.warm_start else {}

    def init(key: PRNGKeyArray) -> State:
        fresh, variables = networks.initial((shapes, judges), key, config.model.init_std)
        params = traverse_util.unflatten_dict(traverse_util.flatten_dict(fresh) | inherited)
        critics = {view: variables[view]["params"] for view in views}
        return State(
            TrainState.create(apply_fn=generator.apply, params=params, tx=fast),
            TrainState.create(apply_fn=discriminator.apply, params=critics, tx=slow),
            {view: variables[view]["batch_stats"] for view in views},
        )

    def step(state: State, batch: Any, _: PRNGKeyArray) -> tuple[State, Metrics]:
        hidden = batch.hidden & batch.taught

        def judge(params: Any, view: str, images: Array) -> tuple[Array, Any]:
            """Logits and the next power iteration. The local view is black outside the damage."""
            variables = {"params": params[view], "batch_stats": state.spectral_norms[view]}
            seen = images * hidden[..., None] if view == "local" else images
            logits, changed = discriminator.apply(variables, seen, True, mutable="batch_stats")
            return logits, changed["batch_stats"]

        def unconvincing(images: Array) -> Array:
            verdicts = (judge(state.discriminators.params, view, images)[0] for view in views)
            return jnp.stack([adversarial.generator_loss(logits) for logits in verdicts]).mean()

        def generator_loss(params: Any) -> tuple[Array, dict[str, Any]]:
            output: Any = generator.apply({"params": params}, batch.start, batch.holes)
            estimate = jnp.where(batch.taught[..., None], output, batch.truth)
            terms: dict[str, Any] = {
                "squared": lambda: losses.squared(estimate, batch.truth, batch.start, hidden),
                "l1": lambda: losses.l1(estimate, batch.truth, hidden),
                "gradient": lambda: losses.gradient(estimate, batch.truth),
                "variation": lambda: losses.variation(estimate),
                "adversarial": lambda: unconvincing(estimate),
            }
            values = {name: term() for name, term in terms.items() if weight[name]}
            total: Any = sum(weight[name] * value for name, value in values.items())
            return total, values | {"estimate": estimate}

        learner, metrics = optimizers.descend(state.generator, generator_loss)
        estimate = metrics.pop("estimate")
        if not views:
            return state._replace(generator=learner), metrics

        def discriminator_loss(params: Any) -> tuple[Array, dict[str, Any]]:
            total, norms = jnp.zeros(()), {}
            for view in views:
                real, norms[view] = judge(params, view, batch.truth)
                total += adversarial.discriminator_loss(real, judge(params, view, estimate)[0])
            return total / len(views), {"norms": norms}

        critics, theirs = optimizers.descend(state.discriminators, discriminator_loss)
        norms: Any = theirs["norms"]
        return State(learner, critics, norms), metrics | {"discriminators": theirs["loss"]}

    return loop.Task(
        dataset,
        init,
        step,
        lambda state: {"params": state.generator.params},
        {"trained_on": source, "channels": first.truth.shape[-1]},
    )


def _warm_start(path: Path, config: ConfigDict, shapes: Any) -> dict[tuple[str, ...], Array]:
    """Each array of another run's generator that has the name and shape of one of ours."""
    earlier, ours = exported.load(path), traverse_util.flatten_dict(shapes)
    alike = earlier.method == config.method and all(
        earlier.model[key] == config.model[key] for key in ("kind", "width")
    )
    if not alike:
        raise UserError(
            f"--config.warm_start={path} holds another network. Give a run of {config.method} "
            f"with model.kind={config.model.kind} and model.width={config.model.width}."
        )
    theirs = traverse_util.flatten_dict(earlier.arrays["params"])
    kept = {k: array for k, array in theirs.items() if k in ours and ours[k].shape == array.shape}
    log.info("%d of the generator's %d arrays start from %s.", len(kept), len(ours), path)
    return kept


def _check_scored(config: ConfigDict) -> None:
    """What cannot be read, or does not fit a mask, is refused before training."""
    paths, chosen = benchmark.split(config)[1], benchmark.chosen_masks(config)
    if validation := config.data.get("validation"):
        paths += folders.find(Path(validation))
    for scene in examples.clean_scenes(config, paths):
        for name, draw in chosen.items():
            if isinstance(draw, masks.Fixed):
                benchmark.holes(name, draw, scene, 0)


def _checked(config: ConfigDict, scene: Scene | None) -> networks.Kind:
    """Refuses a config that cannot train, and names its kind of model."""
    at_least(config, SMALLEST_CROP, "data.crop")
    at_least(config, 0, *(f"loss.{name}" for name in config.loss))
    require(config, "loss.l1", any(config.loss.values()), "positive if all other weights are 0")
    widths, strides = config.discriminator.widths, config.discriminator.strides
    for key, values in (("discriminator.widths", widths), ("discriminator.strides", strides)):
        sound = all(isinstance(value, int) and value > 0 for value in values)
        require(config, key, sound, "positive whole numbers")
    require(config, "discriminator.strides", len(strides) == len(widths), "one for each width")
    if (blur := config.data.get("blur", 1)) != 1:
        require(config, "data.blur", blur > 0 and blur % 2 == 1, "a positive odd number")
        require(config, "data.blur", bool(config.data.train), "1 without --config.data.train")
    if scene:
        remedy = "left out with --input. Train on it first, and give that workdir as --weights"
        require(config, "data.train", not config.data.train, remedy)
        for key in ("validation", "bands"):
            if config.data.get(key):
                require(config, f"data.{key}", False, "left out with --input")
    else:
        benchmark.check(config)
    return networks.checked_kind(config)

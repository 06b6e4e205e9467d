"""The paper's test of usefulness: does a classifier gain from generated cubes?"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.training.train_state import TrainState
from jaxtyping import Float, Int, PRNGKeyArray
from ml_collections import ConfigDict

from hsijax.data.pipeline import endless
from hsijax.models import classifiers
from hsijax.models.augmentation import warp
from hsijax.models.randomness import for_parameters
from hsijax.training import loop, optimizers
from hsijax.training.optimizers import Metrics

NETWORKS = {
    "AlexNet": classifiers.AlexNet,
    "VGG-16": classifiers.Vgg16,
    "ResNet-18": classifiers.ResNet18,
}

_COMPONENTS, _LARGEST_SIDE = 12, 64  # of what a classifier sees
_BATCH = 64  # of crops that are warped or classified at once


class Labelled(NamedTuple):
    crops: Float[np.ndarray, "count size size channels"]
    labels: Int[np.ndarray, " count"]

    def join(self, other: "Labelled") -> "Labelled":
        return Labelled(*map(np.concatenate, zip(self, other, strict=True)))


def reduction(
    pixels: Float[np.ndarray, "pixels bands"], side: int
) -> Callable[[np.ndarray], np.ndarray]:
    """From a square cube to block means of its whitened principal components.

    The blocks stand in for the strides that the published classifiers begin with.
    """
    variances, axes = (part[..., -_COMPONENTS:] for part in np.linalg.eigh(np.cov(pixels.T)))
    projection = (axes / np.sqrt(np.maximum(variances, 1e-9 * variances.max()))).astype(np.float32)
    mean, size = pixels.mean(axis=0, dtype=float).astype(np.float32), min(side, _LARGEST_SIDE)
    blocks = size, side // size, size, side // size, -1
    return lambda cube: (cube.reshape(blocks).mean(axis=(1, 3)) - mean) @ projection


def balancing(labels: Int[np.ndarray, " real"], count: int) -> Int[np.ndarray, " count"]:
    """Labels to add, each of the class that is then the smallest."""
    sizes, added = np.bincount(labels), np.empty(count, int)
    for index in range(count):
        added[index] = sizes.argmin()
        sizes[added[index]] += 1
    return added


def affine_copies(real: Labelled, labels: Int[np.ndarray, " count"], seed: int) -> Labelled:
    """For each label, a real crop of that class under a random affine map."""
    rng = np.random.default_rng(seed)
    chosen = np.array([rng.choice(np.flatnonzero(real.labels == label)) for label in labels])
    key = jax.random.key(seed)
    copies = [
        np.asarray(jax.jit(warp)(real.crops[part], jax.random.fold_in(key, number), 1.0))
        for number, part in enumerate(_batches(chosen))
    ]
    return Labelled(np.concatenate(copies), labels)


def nearest_mean(training: Labelled, test: Labelled) -> float:
    """The share of test crops whose mean pixel is nearest to that of their own class."""
    known, asked = (found.crops.mean(axis=(1, 2)) for found in (training, test))
    classes = np.unique(training.labels)
    centres = np.stack([known[training.labels == label].mean(axis=0) for label in classes])
    nearest = np.linalg.norm(asked[:, None] - centres, axis=-1).argmin(axis=1)
    return float(np.mean(classes[nearest] == test.labels))


def accuracy(
    config: ConfigDict,
    network: nn.Module,
    training: Labelled,
    test: Labelled,
    workdir: Path | None = None,
) -> float:
    """The share of test crops that a new network gets right, after the config's schedule."""
    optimizer = optimizers.from_config(config)

    def init(key: PRNGKeyArray) -> tuple[TrainState, Any]:
        variables = network.init(for_parameters(key), jnp.zeros_like(test.crops[:1]), False)
        learner = TrainState.create(apply_fn=None, params=variables["params"], tx=optimizer)
        return learner, variables.get("batch_stats", {})

    def step(state: Any, batch: Any, key: PRNGKeyArray) -> tuple[Any, Metrics]:
        (learner, statistics), (crops, labels) = state, batch

        def loss(params: Any) -> Any:
            variables = {"params": params, "batch_stats": statistics}
            logits, updated = network.apply(variables, crops, True, rngs=key, mutable="batch_stats")
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean(), updated

        learner, metrics = optimizers.descend(learner, loss)
        return (learner, metrics.pop("batch_stats", {})), metrics

    task = loop.Task(
        endless(list(zip(*training, strict=True)), lambda pair, _: pair, config.seed),
        init,
        step,
        lambda state: {"params": state[0].params, "batch_stats": state[1]},
    )
    variables = loop.fit(task, config, workdir).arrays
    classify = jax.jit(network.apply, static_argnums=2)
    logits = np.concatenate([classify(variables, part, False) for part in _batches(test.crops)])
    return float(np.mean(np.argmax(logits, axis=1) == test.labels))


def _batches(values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, range(_BATCH, len(values), _BATCH))

"""What synthetic cubes are for: learning to unmix (Eq. 20), so as to classify (Eqs. 21 and 22)."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.training.train_state import TrainState
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hsijax import config as configs
from hsijax.cube import Cube
from hsijax.data.crops import random_crop
from hsijax.data.pipeline import endless
from hsijax.models.patch_classifiers import PatchClassifier
from hsijax.models.residual_unet import ResidualUNet
from hsijax.sensors.spectral import interpolation
from hsijax.training import loop, optimizers

Image = Float[np.ndarray, "rows columns channels"]
Positions = Int[np.ndarray, "count 2"]

_CROP = 16
_CHUNK = 32  # patches classified at a time


class Unmixer(nn.Module):
    """The U-Net of Eq. 20, from a cube to the logits of its abundances."""

    materials: int
    widths: tuple[int, ...] = (32, 32, 32)

    @nn.compact
    def __call__(
        self, cube: Float[Array, "batch rows columns bands"]
    ) -> Float[Array, "batch rows columns materials"]:
        spectral = nn.Dense(self.widths[0])(cube)
        spatial = ResidualUNet(self.widths, blocks=1, normalise=False)(spectral)[0]
        hidden = nn.Dense(4 * self.widths[0])(jnp.concatenate([spectral, spatial], axis=-1))
        return nn.Dense(self.materials)(nn.gelu(hidden))


def train_unmixer(
    syntheses: Sequence[dict[str, Cube]],
    steps: int = 300,
    seed: int = 0,
    workdir: Path | None = None,
) -> Callable[[Cube], Image]:
    """Learns from INSS's cubes with their abundances. Returns a function that unmixes a real cube.

    That cube needs wavelengths, but may be of another sensor: it is resampled, and each band is
    divided by its mean, which takes out most of the illumination. A `workdir` keeps checkpoints.
    """
    first = syntheses[0]
    wavelengths, materials = first["cube"].wavelengths, first["abundances"].data.shape[-1]
    assert wavelengths is not None
    level = np.mean([np.nanmean(each["cube"].data, axis=(0, 1)) for each in syntheses], axis=0)
    stacks = (np.dstack([e["cube"].data / level - 1, e["abundances"].data]) for e in syntheses)

    def example(stack: Cube, rng: np.random.Generator) -> list[np.ndarray]:
        return np.split(random_crop(rng, stack.as_scene(), _CROP), [-materials], axis=-1)

    network, examples = Unmixer(materials), endless(list(map(Cube, stacks)), example, seed)
    params = _fit(network, examples, steps, 8, seed, workdir)

    def unmix(cube: Cube) -> Image:
        assert cube.wavelengths is not None
        spectra = cube.data @ interpolation(cube.wavelengths, wavelengths).T.astype(np.float32)
        rows, columns, _ = spectra.shape
        grid = 2 ** (len(network.widths) - 1)
        margins = (0, -rows % grid), (0, -columns % grid), (0, 0)
        padded = np.pad(spectra / spectra.mean(axis=(0, 1)) - 1, margins, "symmetric")
        return np.asarray(nn.softmax(_logits(network, params, padded[None])))[0, :rows, :columns]

    return unmix


def classify(
    network: PatchClassifier,
    image: Image,
    label_maps: Int[np.ndarray, "maps rows columns"],
    wanted: Positions,
    steps: int = 200,
    seed: int = 0,
    workdir: Path | None = None,
) -> Int[np.ndarray, "maps count"]:
    """Trains a network on each map of labels, all side by side, and labels the wanted pixels.

    Classes count from 1, and 0 marks a pixel without a label. For Eq. 22, stack the abundances
    behind the bands of `image`. Each channel is standardised. A `workdir` keeps checkpoints.
    """
    standard = (image - image.mean(axis=(0, 1))) / np.maximum(image.std(axis=(0, 1)), 1e-12)
    half = network.patch // 2
    padded = np.pad(standard.astype(np.float32), ((half, half), (half, half), (0, 0)), "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (network.patch,) * 2, (0, 1))
    patches, known = np.moveaxis(windows, 2, -1), [np.argwhere(each) for each in label_maps]
    targets = np.eye(network.classes, dtype=np.float32)

    def example(_: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.transpose([each[rng.integers(len(each))] for each in known])
        labels = label_maps[np.arange(len(known)), rows, columns]
        return np.rot90(patches[rows, columns], int(rng.integers(4)), (1, 2)), targets[labels - 1]

    ensemble = _Ensemble(network)
    params = _fit(ensemble, endless([0], example, seed), steps, 16, seed, workdir)
    found = []
    for chunk in np.resize(wanted, (-(-len(wanted) // _CHUNK), _CHUNK, 2)):
        shared = patches[tuple(chunk.T)][:, None].repeat(len(known), axis=1)
        found.append(np.argmax(_logits(ensemble, params, shared), axis=-1))
    return np.concatenate(found)[: len(wanted)].T + 1


class _Ensemble(nn.Module):
    """Independent copies of a classifier, which share one compilation and one pass of the loop."""

    member: PatchClassifier

    @nn.compact
    def __call__(
        self, patches: Float[Array, "batch members patch patch bands"]
    ) -> Float[Array, "batch members classes"]:
        apart: dict[Any, bool] = {"params": True, "dropout": True}
        each = nn.vmap(lambda member, own: member(own), {"params": 0}, apart, in_axes=1, out_axes=1)
        return jnp.asarray(each(self.member, patches))


def _fit(
    network: nn.Module,
    examples: grain.MapDataset,
    steps: int,
    batch: int,
    seed: int,
    workdir: Path | None,
) -> Any:
    """Parameters that minimise the cross-entropy to each example's target distribution."""
    config = configs.base("inss")
    config.update(steps=steps, batch_size=batch, seed=seed)
    config.optimizer.update(learning_rate=5e-3, schedule="cosine")
    optimizer, shape = optimizers.from_config(config), examples[0][0].shape

    def init(key: PRNGKeyArray) -> TrainState:
        params = network.init(key, jnp.zeros((1, *shape)))["params"]
        return TrainState.create(apply_fn=network.apply, params=params, tx=optimizer)

    def step(state: TrainState, batch: Any, key: PRNGKeyArray) -> Any:
        def loss(params: Any) -> tuple[Array, optimizers.Metrics]:
            logits = state.apply_fn({"params": params}, batch[0], rngs={"dropout": key})
            return optax.softmax_cross_entropy(logits, batch[1]).mean(), {}

        return optimizers.descend(state, loss)

    task = loop.Task(examples, init, step, lambda state: {"params": state.params})
    return loop.fit(task, config, workdir).arrays["params"]


@functools.partial(jax.jit, static_argnames="network")
def _logits(network: nn.Module, params: Any, inputs: Float[Array, "batch ..."]) -> Array:
    return jnp.asarray(network.apply({"params": params}, inputs))

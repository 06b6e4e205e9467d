"""The first stage: abundances from three bands, and the endmembers that mix them into a cube."""

import copy
import dataclasses
import functools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.training.train_state import TrainState
from jaxtyping import Array, Float, PRNGKeyArray
from ml_collections import ConfigDict
from scipy import optimize

from hsijax.config import at_least, require
from hsijax.cube import Header, Scene
from hsijax.data import folders
from hsijax.data.bands import good_in_any
from hsijax.data.pipeline import endless
from hsijax.errors import Diverged, UserError
from hsijax.evaluation.baselines import ridge
from hsijax.inference import streaming
from hsijax.inference.tiler import MAIN, Plan
from hsijax.inference.weights import Weights
from hsijax.methods.ubf import sources
from hsijax.methods.ubf.prediction import BAND_FACTS
from hsijax.methods.ubf.sources import ColourTransfer, Pool, Source
from hsijax.models.randomness import for_parameters
from hsijax.models.rsa import RsaNetwork
from hsijax.solvers.simplex import successive_projection
from hsijax.training import loop, optimizers
from hsijax.training.optimizers import Metrics

Cubes = Float[Array, "batch rows columns bands"]
Start = dict[str, Float[np.ndarray, "4 _outputs"]]  # matrices, each over its offset

_ENCLOSED = 0.9995  # the share of pixels that the first endmembers are bright enough for
_SOFTNESS = 0.02  # of the floor under a linear abundance
_TILE = 256
_TRAINING_HALO = 2  # mirrored around a crop, so that the encoder does not learn from its padding
_DARK = 0.02  # of the brightest value; it keeps logarithms finite


class Encoder(nn.Module):
    """Three bands to abundances, which a softmax keeps on the simplex.

    With `linear_start`, the network sees the bands' whitened logarithms, and its logits correct
    a linear estimate of the abundances. Otherwise it is the published one, and `start` is unused.
    """

    endmembers: int
    widths: tuple[int, ...]
    modules: int
    linear_start: bool

    @nn.compact
    def __call__(
        self, rgb: Float[Array, "batch rows columns 3"], start: Start
    ) -> Float[Array, "batch rows columns endmembers"]:
        network = RsaNetwork(self.widths, self.modules, self.endmembers)
        if not self.linear_start:
            return nn.softmax(network(rgb))
        logarithms = _affine(jnp.log(jnp.maximum(rgb, 0) + _DARK), start["whitening"])
        linear = jax.nn.squareplus(_affine(rgb, start["abundances"]), _SOFTNESS**2)
        return nn.softmax(network(logarithms) + jnp.log(linear))


class State(TrainState):
    """Keeps what the parameters correct, since another machine might estimate it otherwise."""

    extremes: Float[Array, "endmembers bands"]
    start: Start


@dataclasses.dataclass(frozen=True, eq=False)
class Unmixer:
    """A trained unmixing network.

    Its arrays are `params`, `start` if it had one, `rgb_bands`, the `scale` that cubes are divided
    by, and the `endmembers` and each band's `noise` in the cubes' own units.
    """

    encoder: Encoder
    arrays: dict[str, Any]

    @classmethod
    def of(cls, weights: Weights) -> Self:
        own = {k[8:]: v for k, v in weights.model.items() if k.startswith("encoder.")}
        return cls(Encoder(weights.model["endmembers"], **own), weights.arrays["unmixing"])

    def three_bands(self, cube: np.ndarray) -> Float[np.ndarray, "*pixels 3"]:
        return cube[..., self.arrays["rgb_bands"]]

    def pool(
        self,
        cubes: Sequence[Source],
        photographs: Sequence[Source],
        transfer: ColourTransfer | None,
    ) -> Pool:
        """The abundances of all images. Those beyond the memory budget are unmixed crop by crop."""
        pooled, room = [], folders.MEMORY_BUDGET
        groups: list[tuple[Sequence[Source], Any]] = [(cubes, self.three_bands)]
        if transfer:
            groups.append((photographs, transfer.apply))
        for group, convert in groups:
            for scene, class_name in group:
                rgb = sources.mapped(scene, convert, 3)
                if (size := 4 * math.prod(rgb.shape[:2]) * self.encoder.endmembers) <= room:
                    room -= size
                    unmixed = self._tiled(rgb)
                else:
                    unmixed = sources.mapped(rgb, self.abundances, self.encoder.endmembers)
                pooled.append(Source(unmixed, class_name))
        return Pool(pooled)

    def abundances(self, rgb: Float[np.ndarray, "rows columns 3"]) -> np.ndarray:
        """Of three bands in the cubes' units. No data stays NaN."""
        scene = Scene(rgb.shape, "", lambda rows, columns: rgb[rows, columns])
        return self._tiled(scene).load().data

    def reconstruct(self, cube: Float[np.ndarray, "rows columns bands"]) -> np.ndarray:
        """The cube from its three bands."""
        return self.abundances(self.three_bands(cube)) @ self.arrays["endmembers"]

    def _tiled(self, rgb: Scene) -> Scene:
        encoder, arrays = self.encoder, self.arrays
        start = arrays.get("start", {})
        compute = jax.tree_util.Partial(_compute(encoder), arrays["params"], start)
        outputs = {MAIN: Header((*rgb.shape[:2], encoder.endmembers))}
        plan = Plan(
            outputs, compute, lambda window: window / arrays["scale"], _TILE, _halo(encoder)
        )
        return streaming.to_memory(plan, rgb)[MAIN].as_scene(rgb.name)


def train(config: ConfigDict, cubes: Sequence[Source], workdir: Path | None) -> Weights:
    """Fits the encoder and the endmembers to the cubes."""
    own, count, pool = config.unmixing, config.model.endmembers, Pool(cubes)
    first = pool.scenes[0]
    require(config, "model.endmembers", 2 <= count <= first.shape[2], f"from 2 to {first.shape[2]}")
    at_least(config, 1, "unmixing.gain")
    sources.check_size(cubes, config, "unmixing.crop")
    bands, pixels = sources.rgb_bands(config, first), pool.pixels(own.crop)
    if (scale := pixels.max()) <= 0 or not np.ptp(pixels[:, bands], axis=0).all():
        raise UserError(
            f"{sources.describe(cubes, [])}: the bands {', '.join(map(str, bands + 1))} must be "
            "positive and must vary. Check the cubes, or set --config.data.rgb_bands."
        )
    constants = {"rgb_bands": bands, "scale": scale, "noise": sensor_noise(pixels)}
    encoder, free = Encoder(count, **config.model.encoder), own.get("free_endmembers", False)
    rng, start = np.random.default_rng(0), Start()
    if free and not encoder.linear_start:
        # Noise as bright as the cubes. Were it dimmer, the softmax would keep only its brightest.
        level = np.maximum(pixels.mean(axis=0) / scale, 0)
        extremes = 2 * level * rng.random((count, len(level)), np.float32)
    else:
        gains = own.gain ** rng.uniform(-1, 1, (len(pixels), 1))
        extremes, start = _start((gains / scale * pixels).astype(np.float32), bands, count)
    stage = schedule(config)
    optimizer = optimizers.from_config(stage)

    def example(pool: Pool, rng: np.random.Generator) -> np.ndarray:
        gain = own.gain ** rng.uniform(-1, 1)
        return pool.crops(rng, 1, own.crop)[0][0] * np.float32(gain / scale)

    def endmembers(state: State, params: Mapping[str, Any]) -> Float[Array, "endmembers bands"]:
        """The parameter is flat, so that Muon leaves it to Adam."""
        if free:
            return params["endmembers"].reshape(extremes.shape)
        return state.extremes * jnp.exp(params["log_gains"].reshape(extremes.shape))

    def init(key: PRNGKeyArray) -> State:
        network = encoder.init(for_parameters(key), jnp.ones((1, 4, 4, 3)), start)["params"]
        params = {"encoder": network}
        if free:
            params["endmembers"] = jnp.ravel(extremes)
        else:
            params["log_gains"] = jnp.zeros(extremes.size)
        return State.create(
            apply_fn=encoder.apply, params=params, tx=optimizer, extremes=extremes, start=start
        )

    def step(state: State, batch: Cubes, _: PRNGKeyArray) -> tuple[Any, Metrics]:
        def objective(params: Any) -> tuple[Array, Metrics]:
            rgb = _mirrored(batch[..., bands], _TRAINING_HALO)
            abundances = state.apply_fn({"params": params["encoder"]}, rgb, state.start)
            inner = abundances[:, _TRAINING_HALO:-_TRAINING_HALO, _TRAINING_HALO:-_TRAINING_HALO]
            spectra = endmembers(state, params)
            loss, metrics = reconstruction_loss(batch, inner @ spectra, own.angle_weight)
            return loss + own.smoothness_weight * variation(spectra), metrics

        moved, metrics = optimizers.descend(state, objective)
        if free:
            clipped = {"endmembers": jnp.maximum(moved.params["endmembers"], 0)}
            moved = moved.replace(params={**moved.params, **clipped})
        return moved, metrics

    def export(state: State) -> dict[str, Any]:
        learned = {
            "params": state.params["encoder"],
            "endmembers": scale * endmembers(state, state.params),
            "start": state.start,
        }
        return {"unmixing": constants | learned}

    facts = {name: np.asarray(getattr(first, name)).tolist() for name in BAND_FACTS}
    facts["good_bands"] = good_in_any(pool.scenes)
    examples = endless([pool], example, config.seed)
    task = loop.Task(examples, init, step, export, facts, sources.describe(cubes, []))
    try:
        return loop.fit(task, stage, workdir)
    except (UserError, Diverged) as error:  # This stage's schedule has keys of its own.
        message = re.sub(r"--config\.(?=batch_size|optimizer\.)", "--config.unmixing.", str(error))
        raise type(error)(message) from None


def reconstruction_loss(
    cubes: Cubes, rebuilt: Cubes, angle_weight: float
) -> tuple[Float[Array, ""], Metrics]:
    """The first two terms of Equation 4: the mean absolute error and the spectral angle."""

    def direction(spectra: Cubes) -> Cubes:
        return spectra * jax.lax.rsqrt(jnp.sum(spectra**2, axis=-1, keepdims=True) + 1e-12)

    chords = jnp.sqrt(jnp.sum((direction(rebuilt) - direction(cubes)) ** 2, axis=-1) + 1e-10)
    angle = jnp.mean(2 * jnp.arcsin(jnp.minimum(chords / 2, 0.999)))  # arccos is steep at 0
    return jnp.abs(rebuilt - cubes).mean() + angle_weight * angle, {"angle": jnp.degrees(angle)}


def variation(endmembers: Float[Array, "endmembers bands"]) -> Float[Array, ""]:
    """Its last term: an endmember's absolute differences along the bands."""
    return jnp.abs(jnp.diff(endmembers, axis=1)).sum(axis=1).mean()


def sensor_noise(pixels: Float[np.ndarray, "pixels bands"]) -> Float[np.ndarray, " bands"]:
    """Each band's noise, as the spread of what a regression on all other bands leaves of it."""
    covariance = np.cov(pixels.T)
    ridge = 1e-10 * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
    return (np.diag(np.linalg.inv(covariance + ridge)) ** -0.5).astype(np.float32)


def schedule(config: ConfigDict) -> ConfigDict:
    """The config with the unmixing's schedule where the loop looks for one, and no validation."""
    stage, own = copy.deepcopy(config), config.unmixing
    stage.update(steps=own.steps, batch_size=own.batch_size, optimizer=own.optimizer)
    stage.data.validation = ""
    return stage


def _start(
    pixels: Float[np.ndarray, "pixels bands"], bands: np.ndarray, count: int
) -> tuple[Float[np.ndarray, "count bands"], Start]:
    """The first endmembers, and the encoder's two affine maps."""
    endmembers, abundances = _shaded_simplex(pixels, count)
    rgb = pixels[:, bands]
    logarithms = np.log(np.maximum(rgb, 0) + _DARK, dtype=float)
    variances, axes = np.linalg.eigh(np.cov(logarithms.T))
    matrix = axes / np.sqrt(variances + 1e-4 * variances.max())
    return endmembers, {
        "whitening": np.vstack([matrix, -logarithms.mean(axis=0) @ matrix]).astype(np.float32),
        "abundances": ridge(np.insert(rgb, 3, 1, axis=1), abundances, 1e-8),
    }


def _shaded_simplex(
    pixels: Float[np.ndarray, "pixels bands"], count: int
) -> tuple[Float[np.ndarray, "count bands"], Float[np.ndarray, "pixels count"]]:
    """Endmembers of extreme colour, bright enough for nearly all pixels, and last of all shade.

    Extreme pixels alone would be the brightest ones, and would leave dark materials outside.
    """
    brightness = np.maximum(pixels.mean(axis=1, keepdims=True), 0) + _DARK / 2
    coloured = pixels / brightness
    axes = np.linalg.eigh(coloured.T @ coloured)[1][:, 1 - count :]
    corners = np.asarray(successive_projection(coloured, count - 1))
    colours = np.maximum(coloured[corners] @ axes @ axes.T, _DARK)
    basis, triangle = np.linalg.qr(colours.T)
    weights = np.array([optimize.nnls(triangle, each)[0] for each in pixels @ basis])
    reach = np.quantile(weights, _ENCLOSED, axis=0) + _DARK
    reach *= np.quantile(np.sum(weights / reach, axis=1), _ENCLOSED)
    endmembers = np.vstack([reach[:, None] * colours, _DARK * pixels.mean(axis=0)])
    abundances = np.column_stack([weights / reach, 1 - np.sum(weights / reach, axis=1)])
    return np.maximum(endmembers, 1e-3).astype(np.float32), abundances


def _affine(values: Float[Array, "... 3"], matrix: Float[np.ndarray, "4 outputs"]) -> Array:
    return values @ matrix[:3] + matrix[3]


def _halo(encoder: Encoder) -> int:
    """The reach of the convolutions."""
    return len(encoder.widths) * (2 * encoder.modules + 1) + 1


def _mirrored(maps: Array, halo: int) -> Array:
    return jnp.pad(maps, ((0, 0), (halo, halo), (halo, halo), (0, 0)), "symmetric")


@functools.cache  # The tiler compiles again for every new function.
def _compute(encoder: Encoder) -> Any:
    def compute(params: Any, start: Start, rgb: Array) -> dict[str, Array]:
        known = jnp.isfinite(rgb).all(axis=-1, keepdims=True)
        filled = jnp.where(known, rgb, jnp.mean(rgb, axis=(0, 1), where=known))
        abundances: Any = encoder.apply({"params": params}, filled[None], start)
        halo = _halo(encoder)
        return {MAIN: jnp.where(known, abundances[0], jnp.nan)[halo:-halo, halo:-halo]}

    return compute

"""RDN-DL on a scene."""

import dataclasses
import logging
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from affine import Affine
from flax import struct
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from hsijax import io
from hsijax.cube import Header, Scene
from hsijax.errors import UserError
from hsijax.inference import weights as exported
from hsijax.inference.tiler import MAIN, Plan
from hsijax.inference.weights import Weights
from hsijax.methods.rdn_dl import estimators, settings
from hsijax.methods.rdn_dl.gaps import Window, blend, fill
from hsijax.methods.rdn_dl.survey import SMALLEST_SIDE, Components, Survey
from hsijax.sensors.blocks import Image, block_copy
from hsijax.solvers.minimum_volume import constrained_abundances

log = logging.getLogger(__name__)

SHIPPED = Path(__file__).parent / "weights.npz"
KEYS_WITHOUT_FIT = ("scale", "psf_sigma", "unmixing.")
SIMULATION_KEYS = ("data.noise",)
PATH_KEYS = ("unmixing.endmembers",)

_TILE_VALUES = 20e6  # in the output of one tile
_RIM = 2  # pixels that bicubic interpolation needs

Prepared = tuple[Float[np.ndarray, "rows columns rank"], Window, Window]


def interpret(config: ConfigDict, scene: Scene) -> Scene:
    rows, columns, _ = scene.shape
    if min(rows, columns) < SMALLEST_SIDE:
        raise UserError(
            f"{scene.name} has {rows} x {columns} pixels, too few to learn its statistics from. "
            f"Give a cube of at least {SMALLEST_SIDE} x {SMALLEST_SIDE}."
        )
    return scene


def shipped_weights(config: ConfigDict) -> Weights:
    return exported.load(SHIPPED)


def header(config: ConfigDict, scene: Scene) -> Header:
    return _enlarged(scene, settings.sensor(config).scale)


def plan(config: ConfigDict, weights: Weights, scene: Scene) -> Plan:
    sensor, library = settings.sensor(config, weights), settings.own_endmembers(config)
    count = settings.endmember_count(config, weights)
    find_blur = settings.finds_blur(config, weights)
    found = settings.examine(config, scene, sensor, count, library, find_blur)
    count, noise = len(found.endmembers), found.components.unit * np.median(found.prior.noise)
    log.info("%s: %d endmembers, and noise of %.2g in its units.", scene.name, count, noise)
    result = plan_for(estimators.from_weights(weights, found), found, scene)
    names = library.names if library else tuple(f"endmember {i + 1}" for i in range(count))
    if config.predict.abundances:
        main = result.outputs[MAIN]
        shape = (*main.shape[:2], count)
        result.outputs["abundances"] = Header(shape, band_names=names, **main.place())
    if config.predict.endmembers:
        result.spectra["endmembers"] = io.Library(found.endmembers, scene.wavelengths, names)
    return result


def plan_for(estimator: estimators.Wiener, found: Survey, scene: Scene) -> Plan:
    """How any estimator of the fine coordinates converts the scene."""
    rows, columns, bands = scene.shape
    scale, halo, components = estimator.sensor.scale, estimator.reach, found.components

    def prepare(window: Window) -> Prepared:
        filled = fill(window, components.mean)
        coordinates = blend(components.coordinates(filled), window, estimator.sensor)
        rest = components.remainder(_trim(filled, halo - _RIM))
        inner = _trim(window, halo)
        floor = np.where(components.positive, np.minimum(inner, 0), -np.inf)
        return coordinates, rest, np.where(np.isfinite(inner), floor, np.nan)

    side = int(np.clip(math.sqrt(_TILE_VALUES / bands) / scale, 32, 96))
    longest = max(rows, columns)
    return Plan(
        {MAIN: _enlarged(scene, scale)},
        Converter(estimator, components),
        prepare,
        tile=math.ceil(longest / math.ceil(longest / side)),
        halo=halo,
        scale=scale,
    )


class Converter(struct.PyTreeNode):
    """Sharpens a tile's coordinates and recombines them. The floor is NaN for no data."""

    estimator: estimators.Wiener
    components: Components

    @jax.default_matmul_precision("highest")
    def __call__(self, prepared: Prepared) -> dict[str, Float[Array, "rows columns bands"]]:
        coordinates, rest, floor = prepared
        sensor, corners = self.estimator.sensor, self.estimator.corners
        fine = _trim(self.estimator(coordinates), self.estimator.reach * sensor.scale)
        cube = self.components.spectra(fine) + _trim(sensor.interpolate(rest), _RIM * sensor.scale)
        abundances = constrained_abundances(fine[..., : corners.shape[1]], corners)
        empty = block_copy(jnp.isnan(floor).all(axis=-1, keepdims=True), sensor.scale)
        return {
            MAIN: jnp.maximum(cube, block_copy(floor, sensor.scale)),
            "abundances": jnp.where(empty, jnp.nan, abundances),
        }


def _enlarged(scene: Scene, scale: int) -> Header:
    rows, columns, bands = scene.shape
    transform = scene.transform and scene.transform * Affine.scale(1 / scale)
    same = Header((rows * scale, columns * scale, bands), **scene.metadata())
    return dataclasses.replace(same, transform=transform, encoding=None)


def _trim(image: Image, margin: int) -> Image:
    return image[margin:-margin, margin:-margin]

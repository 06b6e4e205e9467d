"""INSS on an RGB image."""

import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from hsijax import io
from hsijax.config import choice, require
from hsijax.cube import REFLECTANCE, Header, Scene
from hsijax.data.crops import sample_pixels
from hsijax.errors import UserError
from hsijax.inference import weights as exported
from hsijax.inference.tiler import MAIN, Plan
from hsijax.inference.weights import Weights
from hsijax.methods.inss import colours
from hsijax.methods.inss.colours import Colours
from hsijax.methods.inss.library import EMBEDDED
from hsijax.models.synthesizer import Optics, Synthesizer
from hsijax.sensors.grid import fill_gaps

log = logging.getLogger(__name__)

SHIPPED = Path(__file__).parent / "weights.npz"
TILE = 192
_RED_EDGE = 740  # nm beyond which an error in the red says nothing
_LONGEST_HALO = 64  # With instance norm no halo is exact, and a deep U-Net's reach is hundreds.
SAMPLE = 2**16  # pixels that set a photograph's tone curves and vote for the illumination


class Window(NamedTuple):
    """Colours in the training units, with no gaps, and which of them are real."""

    colours: Float[np.ndarray, "rows columns 3"]
    known: Bool[np.ndarray, "rows columns"]


@struct.dataclass
class Converter:
    """From a window to its cube and abundances.

    Attributes:
        grouping: Sums materials into the bands of the abundance output.
        pins: How far each band follows each colour, where the cube is made to have the input's.
    """

    network: Synthesizer = struct.field(pytree_node=False)
    halo: int = struct.field(pytree_node=False)
    views: int = struct.field(pytree_node=False)
    params: dict[str, Any]
    optics: Optics
    scale: Float[Array, ""]
    illumination: Float[Array, "1 bands"]
    grouping: Float[np.ndarray, "materials groups"]
    pins: Float[np.ndarray, "3 bands"] | None

    def __call__(self, window: Window) -> dict[str, Array]:
        rgb, known = window.colours[None] / self.scale, window.known[..., None]
        made: Any = self.network.apply(
            {"params": self.params}, rgb, self.optics, self.illumination, self.halo, self.views
        )
        cube, inside = made.cube[0], (slice(self.halo, -self.halo),) * 2
        if self.pins is not None:  # Few mixtures have the colour of a painted roof.
            gains = jnp.maximum(rgb[0][inside], 0) / jnp.maximum(cube[..., self.optics.rgb], 1e-6)
            cube *= 1 + (gains - 1) @ self.pins
        images = {MAIN: cube * self.scale, "abundances": made.abundances[0] @ self.grouping}
        return {name: jnp.where(known[inside], image, jnp.nan) for name, image in images.items()}


def interpret(config: ConfigDict, scene: Scene) -> Scene:
    if scene.shape[2] != 3:
        raise UserError(
            f"{scene.name} has {scene.shape[2]} band{'s' * (scene.shape[2] > 1)}, and INSS takes "
            "three. Give an image of red, green and blue."
        )
    return scene


def shipped_weights(config: ConfigDict) -> Weights:
    if config.preset or config.data.train:
        cause = f"--config=inss:{config.preset}" if config.preset else "--config.data.train"
        raise UserError(
            f"{cause} is for training, and no weights ship for it. Train with --workdir=w "
            "--config.data.train=DIR, then give --weights=w."
        )
    return exported.load(SHIPPED)


def is_general(weights: Weights) -> bool:
    """Whether they make reflectance anywhere, as the shipped ones do, and not a flight's units."""
    return weights.facts.get("quantity") == REFLECTANCE


def plan(config: ConfigDict, weights: Weights, scene: Scene) -> Plan:
    if config.library not in ("", EMBEDDED, weights.config["library"]):
        raise UserError(
            f"The weights mix the library '{weights.config['library']}', which they hold. "
            "Leave --config.library out, or train anew."
        )
    wanted = np.array(weights.facts["wavelengths_nm"])[weights.arrays["optics"]["rgb"]]
    order = colours.band_order(scene, wanted)
    sample = sample_pixels(scene, SAMPLE)[:, order]
    if is_general(weights):
        calibrate = colours.to_reflectance(config, scene, sample)
        log.warning("The infrared is a guess: colour does not determine it. Measure nothing by it.")
    else:
        calibrate = colours.to_training_units(config, scene, sample, weights.arrays["quantiles"])
    return plan_with(
        config, weights, scene, calibrate(sample), lambda window: calibrate(window[..., order])
    )


def plan_with(
    config: ConfigDict,
    weights: Weights,
    scene: Scene,
    sample: Colours,
    prepare: Callable[[Colours], Colours],
) -> Plan:
    """The plan, given a sample of the scene's colours and the way to them from its windows."""
    network, arrays, facts = Synthesizer(**weights.model), weights.arrays, weights.facts
    optics, wavelengths = Optics(**arrays["optics"]), np.array(facts["wavelengths_nm"])
    params, scale, views = arrays["params"], arrays["scale"], config.predict.views
    check(config)
    names, grouping = _groups(config, weights)
    # Repeated to one length, so that scenes of any size share the compiled code.
    voters = np.resize(np.random.default_rng(0).permutation(sample), (SAMPLE, 3))
    light = _illuminate(network, params, voters / scale, optics)

    size, place = scene.shape[:2], scene.place()
    fwhm = facts["fwhm_nm"] and np.array(facts["fwhm_nm"])
    good = np.array(facts["good_bands"]) if facts.get("good_bands") else None
    shape = (*size, len(wavelengths))
    bands: dict[str, Any] = {"wavelengths": wavelengths, "fwhm": fwhm, "good_bands": good}
    outputs = {MAIN: Header(shape, quantity=facts.get("quantity"), **bands, **place)}
    if names:
        outputs["abundances"] = Header((*size, len(names)), band_names=names, **place)
    spectra = {}
    if config.predict.illumination:
        curve = np.asarray(light * scale)
        spectra["illumination"] = io.Library(curve, wavelengths, ("illumination",))
    if config.predict.endmembers:
        materials = tuple(facts["materials"])
        spectra["endmembers"] = io.Library(np.asarray(optics.endmembers), wavelengths, materials)

    grid = network.grid
    reach = min(network.reach, _LONGEST_HALO) if network.normalise else network.reach
    halo, tile = (-(-length // grid) * grid for length in (reach, TILE))
    pins = _pins(wavelengths, arrays["optics"]["rgb"]) if is_general(weights) else None
    converter = Converter(network, halo, views, params, optics, scale, light, grouping, pins)

    def window(raw: Colours) -> Window:
        values = prepare(raw)
        return Window(fill_gaps(values), np.isfinite(values).all(axis=-1))

    return Plan(outputs, converter, window, tile, halo, grid, spectra=spectra)


@functools.partial(jax.jit, static_argnames="network")
@jax.default_matmul_precision("highest")
def _illuminate(
    network: Synthesizer, params: dict[str, Any], sample: Float[Array, "pixels 3"], optics: Optics
) -> Float[Array, "1 bands"]:
    light = network.apply({"params": params}, sample[None, None], optics, method="illuminate")
    return jnp.asarray(light)


def check(config: ConfigDict) -> None:
    require(config, "predict.views", 1 <= config.predict.views <= 4, "from 1 to 4")


def _pins(
    wavelengths: Float[np.ndarray, " bands"], rgb: Int[np.ndarray, " 3"]
) -> Float[np.ndarray, "3 bands"]:
    """Straight lines between blue, green and red, which fade out toward the red edge."""
    knots = [*wavelengths[rgb[::-1]], _RED_EDGE]
    return np.array([np.interp(wavelengths, knots, row) for row in np.eye(3, 4)[::-1]], np.float32)


def _groups(
    config: ConfigDict, weights: Weights
) -> tuple[tuple[str, ...], Float[np.ndarray, "materials groups"]]:
    """The bands of the abundance output, and which materials each holds."""
    materials, classes = weights.facts["materials"], weights.facts["classes"]
    kinds = {"none": (), "materials": materials, "classes": list(dict.fromkeys(classes))}
    names = tuple(choice(config, "predict.abundances", kinds))
    if config.predict.abundances != "classes":
        return names, np.eye(len(materials), len(names), dtype=np.float32)
    if not classes:
        raise UserError(
            f"The library '{weights.config['library']}' came without classes. Use "
            "--config.predict.abundances=materials, or train with --config.library_classes=FILE."
        )
    return names, np.equal.outer(classes, names).astype(np.float32)

"""COS2A on a scene."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from ml_collections import ConfigDict

from hsijax import io
from hsijax.config import choice, require
from hsijax.cube import REFLECTANCE, Curves, Encoding, Header, Scene
from hsijax.errors import UserError
from hsijax.inference import weights as exported
from hsijax.inference.tiler import MAIN, Plan
from hsijax.methods.cos2a import published, subspace, survey
from hsijax.methods.cos2a.edition1 import subspace as edition1
from hsijax.models.sharpener import Observation
from hsijax.sensors import aviris, sentinel2
from hsijax.sensors.grid import Bands, Grid, find_grid, in_twelve_bands, restore_blocks

log = logging.getLogger(__name__)

SHIPPED = Path(__file__).parent / "weights.npz"
SIMULATION_KEYS = "data.response", "data.full_range", "data.flawed_share"

# What weights take and give. They record it, and are refused if it differs.
SIGNATURE = {
    "input_bands": list(sentinel2.BANDS),
    "output_wavelengths_nm": aviris.WAVELENGTHS.tolist(),
    "units": "surface reflectance from 0 to 1",
}

Known = Bool[np.ndarray, "rows columns"]

_ENCODINGS = {"int16": Encoding("int16", 1e-4, 0.0, -32768), "float32": Encoding()}

open_scene = io.open_sentinel2  # so that any one band's file stands for its scene


def interpret(config: ConfigDict, scene: Scene) -> Scene:
    return io.as_sentinel2(scene, io.ReadOptions(**config.input))


def shipped_weights(config: ConfigDict) -> exported.Weights:
    if config.model.kind != "subspace":
        raise UserError(
            "No weights ship for the published network. Train it with --config=cos2a:paper and "
            "give its workdir as --weights, or use --config=cos2a."
        )
    return exported.load(SHIPPED)


def plan(config: ConfigDict, weights: exported.Weights, scene: Scene) -> Plan:
    for key, expected in SIGNATURE.items():
        if weights.facts.get(key) != expected:
            raise UserError(
                f"The weights were made for other {key.replace('_', ' ')} than cos2a uses. "
                "Train them again with this version."
            )
    size, place = scene.shape[:2], scene.place()
    outputs = {
        MAIN: Header(
            (*size, len(aviris.WAVELENGTHS)),
            wavelengths=aviris.WAVELENGTHS,
            fwhm=aviris.FWHM,
            encoding=choice(config, "output.dtype", _ENCODINGS),
            quantity=REFLECTANCE,
            **place,
        )
    }
    if config.predict.uncertainty:
        names = ("expected RMSE", "unlike training")
        outputs["uncertainty"] = Header((*size, 2), band_names=names, **place)
    knows_optics = weights.model["kind"] == "subspace" and weights.edition > 1
    made = (_through_optics if knows_optics else _from_blocks)(config, weights, scene, outputs)
    if isinstance(made.compute, subspace.Converter | edition1.Converter):
        return dataclasses.replace(made, variety=subspace.variety(weights, made.compute.basis))
    return made


def _through_optics(
    config: ConfigDict, weights: exported.Weights, scene: Scene, outputs: dict[str, Header]
) -> Plan:
    stated = survey.Stated.from_config(config)
    found = survey.survey(scene, stated)
    survey.announce(scene.name, found, stated)
    _announce_grid(scene, found.grid)

    def prepare(window: Bands, mirrored: tuple[np.ndarray, ...]) -> tuple[Any, Known]:
        window = in_twelve_bands(window, scene.band_names)
        bands = restore_blocks(window, found.grid.bilinear, found.present)
        seen = Observation.of(bands, found.present, found.optics, mirrored)
        seen = seen._replace(bands=np.moveaxis(bands, -1, 0))
        return seen, _known(window if found.present.all() else window[..., found.present])

    converter = subspace.Converter.build(config, weights, _twelve_curves(scene), found.present)
    sizes = subspace.TILE, subspace.HALO
    return Plan(outputs, converter, prepare, *sizes, 6, found.grid.phase, tells_mirrored=True)


def _from_blocks(
    config: ConfigDict, weights: exported.Weights, scene: Scene, outputs: dict[str, Header]
) -> Plan:
    """For the published network and edition 1, which take twelve plain block means."""
    if missing := [band for band in sentinel2.BANDS if band not in (scene.band_names or ())]:
        raise UserError(
            f"{scene.name} lacks {', '.join(missing)}, and these weights need all twelve bands. "
            "Export them all, or use the shipped weights."
        )
    for key in ("predict.blur", "predict.shift"):
        require(config, key, not any(config.get(key, ())), "left out for these weights")
    model = edition1 if weights.model["kind"] == "subspace" else published
    converter = model.Converter.build(config, weights, scene.curves)
    _announce_grid(scene, grid := find_grid(scene))

    def prepare(window: Bands) -> tuple[Bands, Known]:
        return restore_blocks(window, grid.bilinear), _known(window)

    return Plan(outputs, converter, prepare, model.TILE, model.HALO, grid=6, phase=grid.phase)


def _announce_grid(scene: Scene, grid: Grid) -> None:
    if grid.bilinear:
        log.info("%s: the 20 m bands were resampled bilinearly, which is undone.", scene.name)


def _known(window: Float[np.ndarray, "rows columns bands"]) -> Known:
    return np.isfinite(window @ np.ones(window.shape[-1], np.float32))


def _twelve_curves(scene: Scene) -> Curves:
    """The scene's own, and 2A's for the bands that it lacks."""
    assert scene.curves is not None
    if scene.shape[2] == len(sentinel2.BANDS):
        return scene.curves
    values = sentinel2.curves("2A").values.copy()
    values[np.isin(sentinel2.BANDS, scene.band_names or ())] = scene.curves.values
    return dataclasses.replace(scene.curves, values=values)

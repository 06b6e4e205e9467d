"""What a config asks of RDN-DL, checked against the scene and against any weights."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from hsijax import io
from hsijax.config import require
from hsijax.cube import Scene
from hsijax.data import bands, folders
from hsijax.errors import UserError
from hsijax.inference.weights import Weights
from hsijax.io.options import flag
from hsijax.methods.rdn_dl.benchmark import Mixture, open_mixture
from hsijax.methods.rdn_dl.survey import MOST_ENDMEMBERS, Survey, survey
from hsijax.sensors.point_spread import PointSpread

log = logging.getLogger(__name__)


def sensor(config: ConfigDict, weights: Weights | None = None) -> PointSpread:
    """With the usual blur if none is stated. That is the one which a simulation applies."""
    scale, sigma = (_setting(config, key, weights) for key in ("scale", "psf_sigma"))
    scale = 4 if scale is None else scale
    require(config, "scale", scale in (2, 3, 4), "2, 3 or 4")
    sigma = scale / 2 if sigma is None else sigma
    require(config, "psf_sigma", 0 < sigma <= 2 * scale, f"above 0 and at most {2 * scale}")
    return PointSpread(int(scale), float(sigma))


def finds_blur(config: ConfigDict, weights: Weights | None = None) -> bool:
    """Whether nothing states the blur of an input. Editions before 3 then assume the usual one."""
    return _setting(config, "psf_sigma", weights) is None and (weights or config).edition >= 3


def sensor_of(weights: Weights) -> PointSpread:
    return PointSpread(weights.facts["scale"], weights.facts["psf_sigma"])


def endmember_count(config: ConfigDict, weights: Weights) -> int | None:
    return _setting(config, "unmixing.count", weights)


def examine(
    config: ConfigDict,
    scene: Scene,
    sensor: PointSpread,
    count: int | None,
    library: io.Library | None,
    find_blur: bool = False,
) -> Survey:
    """The scene's survey, with `count` endmembers if that is set.

    They are the user's if there are any, or else a mixture's own if it has that many.
    """
    most = min(scene.shape[2] + 1, MOST_ENDMEMBERS)
    if config.unmixing.count is not None:
        fits = 2 <= config.unmixing.count <= most
        require(config, "unmixing.count", fits, f"from 2 to {most} for {scene.name}")
    if count and count > most:
        raise UserError(
            f"The model is for {count} endmembers, which the {scene.shape[2]} bands of "
            f"{scene.name} cannot tell apart. Fit this cube on its own, with no --weights."
        )
    endmembers = None
    if library is not None:
        path, given = config.unmixing.endmembers, len(library.spectra)
        if given != (count or given) or not 2 <= given <= most:
            expected = f"the model is for {count}" if count else f"{scene.name} takes 2 to {most}"
            raise UserError(f"{path} holds {given} endmembers, but {expected}. Make them agree.")
        endmembers = _on_bands(library, scene, path)
    elif isinstance(scene, Mixture) and count in (None, len(scene.endmembers)):
        endmembers = scene.endmembers
    found = survey(scene, sensor, count or 0, endmembers, find_blur)
    if find_blur:
        log.info(
            "%s: its blur is estimated at %g output pixels, erring on the small side. If you know "
            "it, give --config.psf_sigma.",
            *(scene.name, found.sensor.sigma),
        )
    return found


def scenes_in(config: ConfigDict, folder: str, mixtures: bool = False) -> Iterator[Scene]:
    """Each scene below a folder, open until the next is asked for.

    With `mixtures`, a file of abundances and endmembers stands for the cube that they make.
    """
    for path in folders.find(Path(folder)):
        if mixtures and (mixture := open_mixture(path, config)):
            yield mixture
        else:
            with io.open_scene(path, io.ReadOptions(**config.input)) as scene:
                yield bands.selected(scene, config)


def own_endmembers(config: ConfigDict) -> io.Library | None:
    path, variable = config.unmixing.endmembers, config.unmixing.variable
    require(config, "unmixing.variable", path or not variable, "given with unmixing.endmembers")
    try:
        return io.read_library(path, reflectance=False, variable=variable or None) if path else None
    except UserError as error:
        message = str(error).replace(flag("variable"), "--config.unmixing.variable")
        raise UserError(message) from error


def _on_bands(library: io.Library, scene: Scene, path: str) -> np.ndarray:
    """The spectra at the scene's wavelengths or, where either has none, band for band."""
    if library.wavelengths is not None and scene.wavelengths is not None:
        same = library.wavelengths.shape == scene.wavelengths.shape
        if not (same and np.allclose(library.wavelengths, scene.wavelengths)):
            return library.resample(scene.wavelengths)
    if library.spectra.shape[1] != scene.shape[2]:
        raise UserError(
            f"{path} has {library.spectra.shape[1]} bands and {scene.name} has {scene.shape[2]}. "
            "Give endmembers with the cube's bands, or wavelengths for both."
        )
    return library.spectra


def _setting(config: ConfigDict, key: str, weights: Weights | None) -> Any:
    """The weights' value, if they were fitted for one. Else the config's, which may be None."""
    given = config[key]
    if weights is None or key not in weights.facts:
        return given
    if given not in (None, fitted := weights.facts[key]):
        raise UserError(
            f"--config.{key}={given}: the weights were fitted for {fitted:g}. "
            "Leave it out, or leave out --weights."
        )
    return fitted

"""COS2A's scores, beside three simple ways to do its job."""

import copy
import dataclasses
import functools
import itertools
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from hsijax import config as configs
from hsijax import io
from hsijax.cube import Cube
from hsijax.evaluation import figures, metrics
from hsijax.evaluation.baselines import ridge, sharpen
from hsijax.evaluation.report import OURS, Report
from hsijax.inference import streaming
from hsijax.inference.tiler import MAIN
from hsijax.inference.weights import Weights
from hsijax.methods.cos2a import pairs, prediction
from hsijax.methods.cos2a.survey import survey
from hsijax.models.spectral_lift import brightness
from hsijax.sensors import aviris, sentinel2, spectral
from hsijax.sensors.grid import Bands, restore_blocks

BEST_BASELINE = "sharpening and ridge"

_CALIBRATED = metrics.psnr, metrics.ssim, metrics.rmse

# The relative error that the baselines allow each band: more than that of its gain, and far
# more where it measures the air.
_BAND_ERRORS = np.array([30, 2.2, 1.5, 1.5, 1.5, 1.5, 1.5, 6, 1.5, 12, 1.5, 1.5]) / 100


def evaluate(config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
    folder = config.data.eval
    sources = pairs.from_folder(config, Path(folder)) if folder else pairs.simulated(config, 6)
    calibrate = config.get("evaluation", {}).get("calibrate", False)
    scores = {}
    shown: dict[str, Cube] = {}
    for source in sources:
        sentinel, _, truth, _ = source.whole()
        assert truth is not None
        estimates = {OURS: convert(*informed(config, weights, source), sentinel)}
        estimates |= baselines(sentinel, source.response or "curves")
        scores[source.name] = {name: metrics.score(truth, cube) for name, cube in estimates.items()}
        if calibrate:  # A pixel's gain leaves its angle as it is.
            reference = pairs.calibrated(truth, sentinel)
            for name, metric in itertools.product(estimates, _CALIBRATED):
                value = metric(reference, estimates[name])
                scores[source.name][name][f"calibrated_{metric.__name__}"] = value
        shown = shown or {
            name: Cube(estimates.get(name, truth), wavelengths=aviris.WAVELENGTHS, fwhm=aviris.FWHM)
            for name in ("truth", OURS, BEST_BASELINE)
        }

    compared, scene = {name: shown[name] for name in (OURS, BEST_BASELINE)}, sources[0].name
    report = Report(
        "COS2A: Sentinel-2 to 172 bands",
        f"Trained on {weights.facts['trained_on']}. Scored on {pairs.describe(sources)}"
        + (f", in {folder}." if folder else ". For real scores, give --config.data.eval=DIR.")
        + " For the calibrated scores, each true pixel takes Sentinel-2's brightness." * calibrate,
        scores,
        [
            figures.pictures(f"Pictures of {scene}", shown),
            figures.error_maps(f"Errors on {scene}", shown["truth"], compared),
            figures.spectra(f"Spectra of {scene}", shown["truth"], compared),
            figures.curves(weights.history),
        ],
        {
            "model": weights.model["kind"],
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(weights.arrays["params"])),
            "steps": weights.facts["steps"],
            "convex stage": config.predict.convex,
        },
    )
    return report, compared[OURS]


def informed(
    config: ConfigDict, weights: Weights, source: pairs.Source
) -> tuple[ConfigDict, Weights]:
    """The published convex stage is told the response of a flawless simulation (Section III-A)."""
    if weights.model["kind"] != "published" or not source.response or config.data.flawed_share:
        return config, weights
    response = pairs.sensor(config, aviris.WAVELENGTHS).response.astype(np.float32)
    return (
        configs.override(copy.deepcopy(config), {"predict.known_response": True}),
        dataclasses.replace(weights, arrays=weights.arrays | {"response": response}),
    )


def convert(
    config: ConfigDict, weights: Weights, sentinel: Bands
) -> Float[np.ndarray, "rows columns 172"]:
    """The model's cube for Sentinel-2A reflectance, made as it would be for a user."""
    cube = Cube(sentinel, band_names=sentinel2.BANDS, curves=sentinel2.curves("2A"))
    scene = io.as_sentinel2(cube.as_scene())
    return streaming.to_memory(prediction.plan(config, weights, scene), scene)[MAIN].data


def baselines(
    sentinel: Bands, response: str = "curves"
) -> dict[str, Float[np.ndarray, "rows columns 172"]]:
    """For bands that start on the 60 m grid, and were measured with that `data.response`.

    The best one knows the scene's optics as we do.
    """
    found = survey(Cube(sentinel).as_scene())
    present, given = found.present, sentinel[..., found.present]
    padded = np.pad(sentinel, pairs.to_whole_blocks(sentinel), constant_values=np.nan)
    sharp = sharpen(restore_blocks(padded, found.grid.bilinear, present), found.optics)
    sharp = sharp[: len(sentinel), : sentinel.shape[1]]
    observed, spectra = _simulated_pixels(response)
    # The ridge expects each band to be in error, and weighs dark and bright pixels alike.
    errors = np.diag(np.sqrt((observed**2).sum(axis=0)) * _BAND_ERRORS)
    inputs, targets = np.vstack([observed, errors]), np.pad(spectra, ((0, 12), (0, 0)))
    lift = ridge(inputs[:, present], targets, 1e-5)
    centres = sentinel2.centres(sentinel2.curves("2A"))[present]
    return {
        BEST_BASELINE: np.maximum((sharp[..., present] + 0 * given) @ lift, 0),  # NaN stays NaN
        "ridge": np.maximum(given @ lift, 0),
        "interpolation": given @ spectral.interpolation(centres, aviris.WAVELENGTHS).T,
    }


@functools.cache
def _simulated_pixels(
    response: str,
) -> tuple[Float[np.ndarray, "pixels 12"], Float[np.ndarray, "pixels 172"]]:
    """Flawless bands and spectra of simulated landscapes, at a brightness of 1."""
    keys = {"data.flawed_share": 0.0, "data.response": response}
    [source] = pairs.simulated(configs.load("cos2a", keys))
    crops = [source.crop(np.random.default_rng([3, number]), 12) for number in range(250)]
    observed = np.reshape([crop.sharp for crop in crops], (-1, 12))
    level = brightness(observed)
    return observed / level, np.reshape([crop.cube for crop in crops], (-1, 172)) / level

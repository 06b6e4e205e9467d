"""COS2A's shipped weights on real Sentinel-2, which has no true cube, as in docs/cos2a.md.

python -m experiments.cos2a_real --data DIR [table]
"""

from pathlib import Path

import numpy as np

import hsijax
from experiments import measure
from experiments.cos2a import BEST_BASELINE, Method, baseline, ours, without
from hsijax import io
from hsijax.sensors import aviris, optics, sentinel2, spectral
from hsijax.sensors.blocks import block_mean

RESPONSE = spectral.response(sentinel2.curves("2A"), aviris.WAVELENGTHS)

# Fixed blurs for observing a cube again, so that no method's own estimate enters its score.
BLURS = dict.fromkeys(sentinel2.BANDS_20M.tolist(), 0.75) | {10: 1.1, 11: 1.0}


def false_features(cube: np.ndarray) -> np.ndarray:
    """For each land pixel, whether it is 5% off its neighbours' mean at 822 nm, or 10% at 942."""
    wanted = np.array([783, 822, 861, 890, 942, 1000])
    land = cube[..., spectral.nearest_bands(aviris.WAVELENGTHS, wanted)]
    left, middle, right = land[land[..., 3] > 0.1].reshape(-1, 2, 3).transpose(2, 0, 1)
    return (np.abs(middle / (left + right) * 2 - 1) > [0.05, 0.1]).any(axis=1)


def observed(sentinel: np.ndarray, cube: np.ndarray, band: int) -> tuple[np.ndarray, np.ndarray]:
    """One band as it was measured, and as its detector would see the cube."""
    side, seen = sentinel2.BLOCKS[band], optics.Optics(BLURS.get(band, 0.0))
    measured = block_mean(sentinel[..., [band]], side)
    return measured.ravel(), optics.observe(cube @ RESPONSE[band], side, seen).ravel()


def inconsistency(sentinel: np.ndarray, cube: np.ndarray) -> float:
    """The RMSE over the 10 and 20 m bands, each of which is allowed an error of gain."""
    both = (observed(sentinel, cube, b) for b in (*sentinel2.BANDS_10M, *sentinel2.BANDS_20M))
    return np.sqrt(np.mean([np.mean((y - x * (x @ y) / (x @ x)) ** 2) for y, x in both]))


def hidden_error(sentinel: np.ndarray, method: Method, band: int) -> float:
    measured, predicted = observed(sentinel, method(without(sentinel, band)), band)
    return np.sqrt(np.mean((measured - predicted) ** 2))


def patches(data: Path) -> None:
    """Errors are in thousandths of reflectance. No test patch is trained on."""
    scenes = [hsijax.read(file).data for file in sorted(data.glob("sentinel2_patches/test/*.tif"))]
    rows = []
    for name, method in {BEST_BASELINE: baseline(), "hsijax": ours(hsijax.load("cos2a"))}.items():
        cubes = [method(scene) for scene in scenes]
        false = np.concatenate([false_features(cube) for cube in cubes]).mean()
        hidden = np.array([[hidden_error(s, method, band) for s in scenes] for band in BLURS])
        errors = list(map(inconsistency, scenes, cubes)), hidden[:4], hidden[4:]
        rows.append([name, f"{false:.2%}", *(f"{1000 * np.mean(each):.2f}" for each in errors)])
    headings = ["", "false features", "inconsistency", "hidden B05 to B8A", "hidden B11 and B12"]
    measure.print_table(headings, rows)


def scenes(data: Path) -> None:
    """Whole scenes, and patches of water. Most of these are among the training data."""
    model, rows = hsijax.load("cos2a", {"predict.uncertainty": True}), []
    for path in [*io.find_scenes(data / "sentinel2"), *sorted(data.glob("*/train/hydro_*.tif"))]:
        outputs = model.predict_all(hsijax.read(path))
        cube, flagged = outputs["cube"].data, outputs["uncertainty"].data[..., 1]
        false = false_features(cube)
        share = f"{false.mean():.2%}" if len(false) else "no land"
        rows.append([path.name, share, f"{np.nanmin(cube):.4f}", f"{np.nanmean(flagged):.2%}"])
    measure.print_table(["Scene", "false features", "least value", "unlike training"], rows)


if __name__ == "__main__":
    measure.run_tables(__doc__, patches, scenes)

"""Whether the cube gives better indices than Sentinel-2's own bands do, as in docs/guide.md.

python -m experiments.cos2a_indices --data DIR
"""

import itertools
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import hsijax
from experiments import cos2a_weights, measure
from experiments.cos2a import as_cube, pairs
from hsijax import config as configs
from hsijax.methods.cos2a import pairs as sources
from hsijax.sensors import aviris

TEN = [1, 2, 3, 4, 5, 6, 7, 8, 10, 11]  # B01 and B09 mostly measure the air.
GREEN = 0.4  # the NDVI above which a pixel is vegetation
NAMES = "red-edge position (nm)", "canopy water (NDWI)", "cellulose (CAI)"
STYLES = ".2f", ".4f", ".4f"


def at(cube: np.ndarray, *wavelengths: float) -> np.ndarray:
    """Bands first, interpolated."""
    order = np.argsort(aviris.WAVELENGTHS)
    weights = [np.interp(wavelengths, aviris.WAVELENGTHS[order], one[order]) for one in np.eye(172)]
    return np.moveaxis(cube @ np.array(weights), -1, 0)


def indices(cube: np.ndarray) -> np.ndarray:
    """Guyot and Baret's four-point red edge, Gao's NDWI and Nagler's CAI."""
    red, low, high, top, near, water, *short = at(
        cube, 670, 700, 740, 780, 860, 1240, 2030, 2100, 2210
    )
    edge = 700 + 40 * ((red + top) / 2 - low) / np.maximum(high - low, 1e-3)
    wetness = (near - water) / np.maximum(near + water, 1e-3)
    return np.stack([edge.clip(680, 760), wetness, (short[0] + short[2]) / 2 - short[1]], -1)


def meaningful(cube: np.ndarray) -> np.ndarray:
    """Where each index is used: on vegetation for two, and on other land for cellulose."""
    red, near, short = at(cube, 670, 860, 1650)
    green = (near - red > GREEN * (near + red)) & (near > 0.1)
    return np.stack([green, green, ~green & (short > 0.1)], -1)


def features(sentinel: np.ndarray) -> np.ndarray:
    """The bands, each pair's normalised difference, and Sentinel-2's own red edge."""
    bands = np.maximum(sentinel[:, TEN], 1e-3).T
    ratios = [(a - b) / (a + b) for a, b in itertools.combinations(bands, 2)]
    red, low, high, top = bands[2:6]
    return np.stack(
        [*bands, *ratios, (((red + top) / 2 - low) / np.maximum(high - low, 1e-3)).clip(-1, 2)], -1
    )


def regressions(known: np.ndarray, values: np.ndarray, asked: np.ndarray) -> list[np.ndarray]:
    """Nearest neighbours, and ridge on the bands, on all features, and on the red edge alone."""
    mean, spread = known.mean(axis=0), known.std(axis=0)
    known, asked, centred = (known - mean) / spread, (asked - mean) / spread, values - values.mean()
    guesses = [centred[KDTree(known[:, :10]).query(asked[:, :10], 30)[1]].mean(axis=1)]
    for used, strength in itertools.product(np.s_[:10, :, -1:], np.geomspace(1e-3, 100, 6)):
        part = known[:, used]
        gram = part.T @ part / len(part) + strength * np.eye(part.shape[1])
        guesses.append(asked[:, used] @ np.linalg.solve(gram, part.T @ centred / len(part)))
    return [guess + values.mean() for guess in guesses]


def simulated(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """Pixels of simulated landscapes, with their Sentinel-2."""
    keys = {"data.library": data / cos2a_weights.LIBRARY}
    source, rng = sources.simulated(configs.load("cos2a", keys))[0], np.random.default_rng(0)
    crops = [source.crop(rng, 24) for _ in range(400)]
    sentinel, cube = (np.stack([crop[part][::3, ::3] for crop in crops]) for part in (0, 2))
    return sentinel.reshape(-1, 12), cube.reshape(-1, 172)


def helps(data: Path) -> None:
    """RMSE and correlation on each test scene, averaged. The best regression is picked on them."""
    real = pairs(data / "delivered/val") | (test := pairs(data / "delivered/test"))
    flat = {name: (s.reshape(-1, 12), cube.reshape(-1, 172)) for name, (s, cube) in real.items()}
    model, made_up = hsijax.load("cos2a"), simulated(data)
    scores: dict[tuple[str, int], list[np.ndarray]] = {}
    for name, (sentinel, _) in test.items():
        ours = indices(model.predict(as_cube(sentinel)).data.reshape(-1, 172))
        others = [
            np.concatenate(parts)
            for parts in zip(*(flat[k] for k in flat if k != name), strict=True)
        ]
        truths, used = indices(flat[name][1]), meaningful(flat[name][1])
        for index in range(len(NAMES)):
            truth, asked = truths[used[:, index], index], features(flat[name][0][used[:, index]])
            guesses = {"hsijax's cube": [ours[used[:, index], index]]}
            for label, (bands, cube) in {"simulated": made_up, "other real": others}.items():
                known = meaningful(cube)[:, index]
                fits = regressions(features(bands[known]), indices(cube[known])[:, index], asked)
                guesses[f"regression, fitted to {label} scenes"] = fits
            for label, each in guesses.items():
                both = [
                    (np.sqrt(np.mean((g - truth) ** 2)), np.corrcoef(g, truth)[0, 1]) for g in each
                ]
                scores.setdefault((label, index), []).append(np.array(both))
            scores.setdefault(("the index's own spread", index), []).append(
                np.array([[truth.std(), np.nan]])
            )
    rows: dict[str, list[str]] = {}
    for (label, index), each in scores.items():
        error, correlation = min(np.mean(each, axis=0).tolist())
        rows.setdefault(label, []).append(f"{error:{STYLES[index]}} / {correlation:.2f}")
    measure.print_table(["RMSE / correlation", *NAMES], ([label, *rows[label]] for label in rows))


if __name__ == "__main__":
    measure.run_tables(__doc__, helps)

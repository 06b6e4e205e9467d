"""The tables of docs/ipnet.md.

python -m experiments.ipnet --data DIR [table]
"""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import hsijax
from experiments import measure
from hsijax.evaluation.report import OURS
from hsijax.methods.ipnet import benchmark, evaluation

ABLATIONS = {
    "a fit": {},
    "no channel attention": {"model.attention": ""},
    "no local discriminator": {"discriminator.local": False},
    "no gradient consistency": {"loss.gradient": 0.0},
}


def stripes_and_cloud(shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = np.mgrid[: shape[0], : shape[1]]
    holes = np.hypot(rows - 75, columns - 15) < 8
    holes[:, 30:35] = holes[:, 71:73] = holes[50:53] = True
    return holes


def kriging(damaged: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Simple kriging from the 48 nearest good pixels, with exponential covariance of range 10."""
    good, filled = np.argwhere(~holes), damaged.copy()
    distances, nearest = KDTree(good).query(np.argwhere(holes), 48)
    places, mean = good[nearest], damaged[~holes].mean(axis=0)
    between = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1)
    weights = np.linalg.solve(np.exp(-between / 10), np.exp(-distances[..., None] / 10))
    filled[holes] = mean + (weights * (damaged[~holes][nearest] - mean)).sum(axis=1)
    return filled


def regression(damaged: np.ndarray, holes: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Least squares from the other bands."""
    others = np.dstack([np.delete(damaged, bands, -1), np.ones(holes.shape)])
    filled = damaged.copy()
    filled[..., bands] = others @ np.linalg.lstsq(others[~holes], damaged[~holes][:, bands])[0]
    return filled


def gains(truth: np.ndarray, damaged: np.ndarray, *estimates: np.ndarray) -> list[str]:
    """Decibels over the biharmonic fill, pooled over the removed values."""
    fills = evaluation.biharmonic(damaged), *estimates
    errors = [np.mean((fill - truth)[np.isnan(damaged)] ** 2, dtype=float) for fill in fills]
    return [f"{10 * np.log10(errors[0] / error):+.2f}" for error in errors[1:]]


def print_pines(fills: dict[str, np.ndarray]) -> None:
    truth, damaged = benchmark.indian_pines()
    scores = {name: evaluation.score(truth.data, damaged.data, fills[name]) for name in fills}
    rows = ([name, f"{own['psnr']:.2f}", f"{own['ssim']:.4f}"] for name, own in scores.items())
    measure.print_table(["Indian Pines", "PSNR", "SSIM"], rows)


def pines(data: Path) -> None:
    """The shipped weights, by the protocol of the paper's Table III."""
    (_, damaged), model = benchmark.indian_pines(), hsijax.load("ipnet")
    simple = evaluation.baselines(model.config, model.weights, damaged)
    print_pines(simple | {"shipped": model.predict(damaged).data})


def ablations(data: Path) -> None:
    """Fits to the same damaged scene."""
    _, damaged = benchmark.indian_pines()
    models = {name: hsijax.load("ipnet", keys | {"fit": True}) for name, keys in ABLATIONS.items()}
    print_pines({name: model.predict(damaged).data for name, model in models.items()})


def radiance(data: Path) -> None:
    rows = []
    for path in sorted(data.glob("radiance/test/*.tif")):
        truth = hsijax.read(path)
        damaged = benchmark.damaged(truth, holes := stripes_and_cloud(truth.data.shape))
        model = hsijax.load("ipnet")
        repaired, verdict = evaluation.repair(model.config, model.weights, damaged)
        classical = evaluation.baselines(model.config, model.weights, damaged)
        fills = kriging(damaged.data, holes), classical[evaluation.CLASSICAL], repaired.data
        actual = np.sqrt(np.mean((repaired.data - truth.data)[holes] ** 2))
        facts = f"{verdict.trust:.2f}", f"{verdict.rmse:.0f}", f"{actual:.0f}"
        rows.append([path.stem, *gains(truth.data, damaged.data, *fills), *facts])
    estimators = "kriging", evaluation.CLASSICAL, OURS
    measure.print_table(["dB over biharmonic", *estimators, "trust", "expected RMSE", "RMSE"], rows)


def some_bands(data: Path) -> None:
    rows = []
    for path in sorted(data.glob("radiance/test/*.tif")):
        truth = hsijax.read(path).data
        holes, damaged = stripes_and_cloud(truth.shape), truth.copy()
        bands = np.random.default_rng(0).permutation(truth.shape[2])[: truth.shape[2] // 3]
        damaged[holes[..., None] & np.isin(np.arange(truth.shape[2]), bands)] = np.nan
        repaired = hsijax.load("ipnet").predict(hsijax.Cube(damaged)).data
        rows.append(
            [path.stem, *gains(truth, damaged, regression(damaged, holes, bands), repaired)]
        )
    measure.print_table(["dB over biharmonic", "regression", OURS], rows)


if __name__ == "__main__":
    measure.run_tables(__doc__, pines, ablations, radiance, some_bands)

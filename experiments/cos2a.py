"""The accuracy of COS2A's shipped weights against real cubes, as in docs/cos2a.md.

python -m experiments.cos2a --data DIR [table]
"""

import dataclasses
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy import ndimage, stats

import hsijax
from experiments import measure
from hsijax.evaluation import metrics
from hsijax.methods.cos2a.evaluation import BEST_BASELINE, baselines
from hsijax.sensors.blocks import block_copy, block_mean
from hsijax.sensors.optics import GROUPS
from hsijax.sensors.sentinel2 import BANDS, BANDS_60M

# From twelve bands, with NaN in those that are withheld, to 172.
Method = Callable[[np.ndarray], np.ndarray]
Pairs = dict[str, tuple[np.ndarray, np.ndarray]]


def as_cube(sentinel: np.ndarray) -> hsijax.Cube:
    kept = np.isfinite(sentinel).any(axis=(0, 1))
    return hsijax.Cube(sentinel[..., kept], band_names=tuple(np.array(BANDS)[kept].tolist()))


def without(sentinel: np.ndarray, bands: int | np.ndarray) -> np.ndarray:
    return np.where(np.isin(range(12), bands), np.nan, sentinel)


def displaced(sentinel: np.ndarray) -> np.ndarray:
    """The 20 m bands moved right by 10 m, and the 60 m bands down by 10 and right by 30."""
    result = sentinel.copy()
    for _, bands, side, _ in GROUPS:
        shift = np.array([0, 1, 0] if side == 2 else [1, 3, 0]) / side
        moved = ndimage.shift(block_mean(sentinel[..., bands], side), shift, mode="reflect")
        result[..., bands] = block_copy(moved, side)
    return result


def ours(model: hsijax.Model) -> Method:
    return lambda sentinel: model.predict(as_cube(sentinel)).data


def baseline(name: str = BEST_BASELINE) -> Method:
    return lambda sentinel: baselines(sentinel)[name]


def pairs(folder: Path) -> Pairs:
    def read(scene: Path, name: str) -> np.ndarray:
        return hsijax.read(scene / f"{name}.tif").data

    scenes = sorted(folder.iterdir())
    return {s.name: (read(s, "sentinel2"), read(s, "hyperspectral")) for s in scenes}


def print_scores(data: Path, methods: dict[str, Method]) -> None:
    """The mean PSNR / SAM of each method under each protocol."""
    delivered = pairs(data / "delivered/test").values()
    protocols = {
        "delivered": delivered,
        "ten bands": [(without(sentinel, BANDS_60M), truth) for sentinel, truth in delivered],
        "misregistered": [(displaced(sentinel), truth) for sentinel, truth in delivered],
        "blocks only": pairs(data / "pairs/test").values(),
    }

    def cell(method: Method, protocol: str) -> str:
        cubes = ((truth, method(sentinel)) for sentinel, truth in protocols[protocol])
        scores = [(metrics.psnr(*both), metrics.sam(*both)) for both in cubes]
        return "{:.2f} / {:.2f}".format(*np.mean(scores, axis=0))

    measure.print_table(
        ["PSNR / SAM", *protocols],
        ([name, *(cell(method, each) for each in protocols)] for name, method in methods.items()),
    )


def accuracy(data: Path) -> None:
    """With every parameter at zero, the network is its linear start."""
    full, network = hsijax.load("cos2a"), hsijax.load("cos2a", {"predict.convex": False})
    arrays = full.weights.arrays
    zeros = arrays | {"params": jax.tree.map(np.zeros_like, arrays["params"])}
    start = dataclasses.replace(network, weights=dataclasses.replace(full.weights, arrays=zeros))
    simple = {name: baseline(name) for name in ("ridge", BEST_BASELINE)}
    models = {"linear start": start, "+ network": network, "+ convex stage": full}
    print_scores(data, simple | {name: ours(model) for name, model in models.items()})


def bare(data: Path) -> None:
    """The command with no data given, and its weights."""
    with tempfile.TemporaryDirectory() as workdir:
        cost = measure.hsijax("--config=cos2a", f"--workdir={workdir}")
        print(f"The bare command took {cost.seconds:.0f} s and {cost.megabytes:.0f} MB.\n")
        print_scores(data, {"bare command": ours(hsijax.load(workdir))})


def uncertainty(data: Path) -> None:
    """Against each pixel's RMSE, pooled over scenes. The simple rival is the pixel's brightness."""
    model = hsijax.load("cos2a", {"predict.uncertainty": True})

    def pixels(sentinel: np.ndarray, truth: np.ndarray) -> np.ndarray:
        outputs = model.predict_all(as_cube(sentinel))
        cube, expected = outputs["cube"].data, outputs["uncertainty"].data[..., :1]
        covered = (np.abs(cube - truth) <= 1.645 * expected).mean(axis=-1)
        maps = metrics.pixel_rmse(truth, cube), expected, cube.mean(axis=-1), covered
        return np.stack([values.ravel() for values in maps])

    rows = []
    for split in ("val", "test"):
        scenes = pairs(data / "delivered" / split).values()
        error, *guesses, covered = np.hstack([pixels(*scene) for scene in scenes])
        ranks = (f"{stats.spearmanr(error, guess).statistic:.2f}" for guess in guesses)
        rows.append([split, *ranks, f"{covered.mean():.1%}"])
    headings = ["Scenes", "rank correlation", "that of brightness", "inside the 90% interval"]
    measure.print_table(headings, rows)


if __name__ == "__main__":
    measure.run_tables(__doc__, accuracy, uncertainty, bare)

"""INSS's shipped weights on real reflectance, and its training on real AVIRIS radiance.

Runs are kept in runs/inss-experiments, and one that is already there is not trained again.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import hsijax
from experiments import inss_weights, measure
from hsijax.evaluation import metrics
from hsijax.evaluation.report import OURS

RUNS = Path("runs/inss-experiments")

_FLIGHTS = ("airport-4", "beach-1", "beach-3")  # Each is the only scene of its flight.


def reflectance(data: Path) -> None:
    """The baselines are fitted to the shipped weights' own training spectra."""
    model, rows = hsijax.load("inss"), {}
    rgb = model.weights.arrays["optics"]["rgb"]
    spectra = np.concatenate(inss_weights.collection(data).survey())
    linear = np.linalg.lstsq(np.c_[spectra[:, rgb], np.ones(len(spectra))], spectra)[0]
    tree = KDTree(np.sqrt(np.maximum(spectra[:, rgb], 0)))
    paths = sorted(data.glob("delivered/test/*/hyperspectral.tif"))
    for path in paths:
        truth = hsijax.read(path).data
        colours = truth[..., rgb]
        made = {
            OURS: model.predict(hsijax.Cube(colours)).data,
            "linear regression": colours @ linear[:3] + linear[3],
            "30 nearest neighbours": spectra[tree.query(np.sqrt(colours.clip(0)), 30)[1]].mean(2),
        }
        for name, cube in made.items():
            both = np.delete(truth, rgb, -1), np.delete(cube, rgb, -1)
            scores = {"psnr": metrics.psnr, "sam": metrics.sam, "rmse": metrics.rmse}
            rows.setdefault(name, []).append({key: scores[key](*both) for key in scores})
    _print([path.parent.name for path in paths], rows)


def benchmark(data: Path) -> None:
    """The default, and the same with one thing changed: trained on radiance/train, and tested."""
    changes = {
        "default": (),
        "order-1": ("--config.model.order=1",),
        "discriminators": ("--config.loss.adversarial=0.01",),
    }
    rows = {}
    for name, flags in changes.items():
        found = _read(trained(data, name, *flags))
        for each in (OURS, *found["baselines"]):
            rows[name if each == OURS else each] = [own[each] for own in found["scenes"].values()]
    _print([Path(scene).stem for scene in found["scenes"]], rows)


def left_out(data: Path) -> None:
    """Three training scenes, each scored by a model of the other five."""
    results = [_read(without(data, name)) for name in _FLIGHTS]
    columns = [{OURS: found} | found["baselines"] for found in results]
    _print(_FLIGHTS, {name: [column[name] for column in columns] for name in columns[0]})


def trained(data: Path, name: str = "default", *flags: str) -> Path:
    """The workdir of a run on the benchmark's folders, unless the flags name others."""
    workdir, radiance = RUNS / name, data / "radiance"
    if not (workdir / "cost.json").exists():
        folders = f"--config.data.train={radiance}/train", f"--config.data.eval={radiance}/test"
        spent = measure.hsijax("--config=inss", f"--workdir={workdir}", *folders, *flags)
        (workdir / "cost.json").write_text(json.dumps(spent))
    return workdir


def without(data: Path, scene: str) -> Path:
    """The workdir of a run that is scored on one training scene, and trained on the others."""
    held, folder = data / f"radiance/train/{scene}.tif", RUNS / f"cubes-without-{scene}"
    folder.mkdir(parents=True, exist_ok=True)
    for path in set(held.parent.glob("*.tif")) - {held}:
        (folder / path.name).write_bytes(path.read_bytes())
    flags = f"--config.data.train={folder}", f"--config.data.eval={held}"
    return trained(data, f"without-{scene}", *flags)


def _read(workdir: Path, name: str = "metrics.json") -> Any:
    return json.loads((workdir / name).read_text())


def _print(scenes: Sequence[str], estimators: dict[str, list[dict[str, float]]]) -> None:
    rows = []
    for name, each in estimators.items():
        scores = np.array([[own["psnr"], own["sam"], own["rmse"]] for own in each])
        pairs = [f"{psnr:.2f} / {sam:.2f}" for psnr, sam, _ in [*scores, scores.mean(axis=0)]]
        rows.append((name, *pairs, f"{scores[:, 2].mean():.4g}"))
    measure.print_table(("MPSNR (dB) / SAM (°)", *scenes, "Mean", "Mean RMSE"), rows)


if __name__ == "__main__":
    measure.run_tables(__doc__, reflectance, benchmark, left_out)

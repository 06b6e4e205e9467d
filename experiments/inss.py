"""INSS on real AVIRIS radiance: the benchmark, scenes left out, and the cost.

Runs are kept in runs/inss-experiments, and one that is already there is not trained again.
"""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hsijax
from experiments import measure
from hsijax.evaluation.report import OURS
from hsijax.inference import weights

RUNS = Path("runs/inss-experiments")

_FLIGHTS = ("airport-4", "beach-1", "beach-3")  # Each is the only scene of its flight.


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


def cost(data: Path) -> None:
    """Whole commands from a cold start: training with its report, and mirrored RGB images."""
    run = trained(data)
    costs = {"train": _read(run, "cost.json")}
    bands = weights.load(run).arrays["optics"]["rgb"]
    colours = hsijax.read(data / "radiance/train/urban-5.tif").data[..., bands]
    with tempfile.TemporaryDirectory() as scratch:
        rgb, cube = Path(scratch) / "rgb.tif", Path(scratch) / "cube.tif"
        flags = f"--weights={run}", f"--input={rgb}", f"--output={cube}", "--overwrite"
        for side in (512, 1000, 1620):
            image = np.pad(colours, ((0, side - 100), (0, side - 100), (0, 0)), "symmetric")
            hsijax.write(rgb, hsijax.Cube(image), overwrite=True)
            costs[f"predict {side} x {side}"] = measure.hsijax("--config=inss", *flags)
    rows = [(name, f"{seconds:.1f}", f"{size:.0f}") for name, (seconds, size) in costs.items()]
    measure.print_table(("Command", "Seconds", "Peak memory (MB)"), rows)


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
        rows.append((name, *pairs, f"{scores[:, 2].mean():.1f}"))
    measure.print_table(("MPSNR (dB) / SAM (°)", *scenes, "Mean", "Mean RMSE"), rows)


if __name__ == "__main__":
    measure.run_tables(__doc__, benchmark, left_out, cost)

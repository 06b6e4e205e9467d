"""The default RDN-DL's accuracy, time and memory, as in docs/rdn_dl.md. Each is the command's.

python -m experiments.rdn_dl --data DIR [table]
"""

import tempfile
from pathlib import Path

import numpy as np

import hsijax
from experiments import measure
from experiments.reproduce.rdn_dl import FILE, PROTOCOL
from hsijax import config as configs
from hsijax.evaluation import metrics
from hsijax.methods.rdn_dl import settings
from hsijax.methods.rdn_dl.benchmark import Mixture, patch_scores
from hsijax.methods.rdn_dl.evaluation import baselines, cases, degrade
from hsijax.sensors.point_spread import PointSpread

USUAL_SENSOR = PointSpread(4, 2.0)


def sharpen(
    coarse: hsijax.Cube, *flags: str, endmembers: np.ndarray | None = None
) -> tuple[np.ndarray, measure.Cost]:
    with tempfile.TemporaryDirectory() as scratch:
        low, fine, library = (Path(scratch, name) for name in ("low.tif", "fine.tif", "own.npy"))
        hsijax.write(low, coarse)
        if endmembers is not None:
            np.save(library, endmembers)
            flags += (f"--config.unmixing.endmembers={library}",)
        cost = measure.hsijax("--config=rdn_dl", f"--input={low}", f"--output={fine}", *flags)
        return hsijax.read(fine).data, cost


def urban(data: Path) -> None:
    """What Table 1 of the paper leaves out: blind unmixing, a larger scene, and the costs."""
    config = configs.load("rdn_dl", PROTOCOL | {"data.eval": data / "urban" / FILE})
    truth, scene = next(cases(config, settings.sensor(config)))
    assert isinstance(scene, Mixture)
    coarse, known = scene.load(), scene.endmembers
    larger = hsijax.Cube(np.pad(coarse.data, ((0, 165), (0, 165), (0, 0)), "symmetric"))

    def row(cube: hsijax.Cube, *flags: str, endmembers: np.ndarray | None = None) -> list[str]:
        estimate, cost = sharpen(cube, "--config.psf_sigma=4", *flags, endmembers=endmembers)
        scores = patch_scores(truth.data, estimate[:304, :304], 4)
        figures = [f"{scores[metric]:.2f}" for metric in ("psnr", "sam", "ergas")]
        return [*figures, f"{cost.seconds:.0f}", f"{cost.megabytes:.0f}"]

    plain = "--config.data.variation=0"
    measure.print_table(
        ["Urban", "PSNR (dB)", "SAM (°)", "ERGAS", "seconds", "peak MB"],
        [
            ["true endmembers", *row(coarse, endmembers=known)],
            ["no local-variation layer", *row(coarse, plain, endmembers=known)],
            ["blind", *row(coarse)],
            ["blind, ten times the area", *row(larger)],
        ],
    )


def noisy(data: Path) -> None:
    """Real cubes, with noise at 1% of their maximum. PSNR is pooled, with a peak of 1."""
    scores: dict[str, list[float]] = {}
    paths = sorted(data.glob("pairs/test/*/hyperspectral.tif"))
    for path in paths:
        whole = hsijax.read(path).data
        truth = whole[: len(whole) // 4 * 4, : whole.shape[1] // 4 * 4]
        coarse = degrade(hsijax.Cube(truth), USUAL_SENSOR, noise=0.01)
        estimates = {k: cube.data for k, cube in baselines(coarse.as_scene(), USUAL_SENSOR).items()}
        for name, estimate in (estimates | {"hsijax": sharpen(coarse)[0]}).items():
            scores.setdefault(name, []).append(metrics.psnr(truth, estimate, 1, pooled=True))
    gains = {name: np.mean(each) - np.mean(scores["bicubic"]) for name, each in scores.items()}
    measure.print_table(
        ["PSNR (dB)", *(path.parent.name for path in paths), "over bicubic"],
        ([name, *(f"{x:.2f}" for x in (*each, gains[name]))] for name, each in scores.items()),
    )


if __name__ == "__main__":
    measure.run_tables(__doc__, urban, noisy)

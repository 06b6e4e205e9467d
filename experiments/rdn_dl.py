"""RDN-DL's accuracy, as in docs/rdn_dl.md.

python -m experiments.rdn_dl --data DIR [table]
"""

from pathlib import Path

import numpy as np
from scipy import ndimage

import hsijax
from experiments import measure
from experiments.reproduce.rdn_dl import FILE, PROTOCOL
from hsijax import config as configs
from hsijax.evaluation import metrics
from hsijax.methods.rdn_dl import settings
from hsijax.methods.rdn_dl.benchmark import patch_scores
from hsijax.methods.rdn_dl.evaluation import baselines, cases, degrade
from hsijax.methods.rdn_dl.survey import survey
from hsijax.sensors.blocks import block_mean
from hsijax.sensors.point_spread import PointSpread

TWENTY_METRE, B08 = [4, 5, 6, 8, 10, 11], 7


def estimates(coarse: hsijax.Cube, scale: int) -> dict[str, np.ndarray]:
    """With no blur stated. Wiener is given the one that was found."""
    found = survey(coarse.as_scene(), PointSpread(scale, scale / 2), find_blur=True).sensor
    cubes = baselines(coarse.as_scene(), found)
    cubes["shipped"] = hsijax.load("rdn_dl", {"scale": scale}).predict(coarse)
    return {name: cube.data for name, cube in cubes.items()}


def urban(data: Path) -> None:
    """The paper's protocol, but blind: the endmembers are not given."""
    config = configs.load("rdn_dl", PROTOCOL | {"data.eval": data / "urban" / FILE})
    truth, scene = next(cases(config, settings.sensor(config)))
    coarse, told = hsijax.Cube(scene.load().data), {"psf_sigma": 4}
    cubes = baselines(coarse.as_scene(), settings.sensor(config))
    for name, keys in {
        "shipped, not told the blur": {},
        "shipped": told,
        "fit": told | {"fit": True},
    }.items():
        cubes[name] = hsijax.load("rdn_dl", keys).predict(coarse)
    rows = []
    for name, cube in cubes.items():
        scores = patch_scores(truth.data, cube.data, 4)
        rows.append([name, *(f"{scores[metric]:.2f}" for metric in ("psnr", "sam", "ergas"))])
    measure.print_table(["Urban", "PSNR (dB)", "SAM (deg)", "ERGAS"], rows)


def blurs(data: Path) -> None:
    """Real cubes at a quarter of their resolution, with noise at 1% of their maximum."""
    gains: dict[str, dict[float, list[float]]] = {}
    for path in sorted(data.glob("pairs/test/*/hyperspectral.tif")):
        whole = hsijax.read(path).data
        truth = whole[: len(whole) // 4 * 4, : whole.shape[1] // 4 * 4]
        for sigma in (1.2, 2, 3):
            coarse = degrade(hsijax.Cube(truth), PointSpread(4, sigma), noise=0.01)
            made = estimates(coarse, 4)
            made["shipped, told"] = hsijax.load("rdn_dl", {"psf_sigma": sigma}).predict(coarse).data
            plain = metrics.rmse(truth, made.pop("bicubic"))
            for name, cube in made.items():
                gain = 20 * np.log10(plain / metrics.rmse(truth, cube))
                gains.setdefault(name, {}).setdefault(sigma, []).append(gain)
    measure.print_table(
        ["dB over bicubic, at a blur of", "1.2", "2", "3"],
        ([name, *(f"{np.mean(v):+.2f}" for v in each.values())] for name, each in gains.items()),
    )


def real(data: Path) -> None:
    """Sentinel-2's 20 m bands at 10 m. How much better do B06, B07 and B8A then explain B08?"""
    gains: dict[str, list[float]] = {}
    for path in sorted(data.glob("sentinel2_patches/test/*")):
        scene = hsijax.read(path, platform="2A").data
        coarse, measured = scene[::2, ::2, TWENTY_METRE], scene[..., B08].ravel()
        made = estimates(hsijax.Cube(coarse), 2) | {"back-projection": _back_projected(coarse)}
        misfits = {}
        for name, fine in made.items():
            bands = np.c_[fine[..., 1:4].reshape(-1, 3), np.ones(len(measured))]
            misfits[name] = np.linalg.lstsq(bands, measured)[1][0]
        for name in made.keys() - {"bicubic"}:
            gains.setdefault(name, []).append(10 * np.log10(misfits["bicubic"] / misfits[name]))
    rows = ([name, f"{np.mean(each):+.2f}", f"{min(each):+.2f}"] for name, each in gains.items())
    measure.print_table(["dB over bicubic", "mean", "worst patch"], sorted(rows))


def _back_projected(coarse: np.ndarray) -> np.ndarray:
    """Four rounds, told the typical optics of these bands."""
    fine = np.zeros(np.multiply(coarse.shape, (2, 2, 1)))
    for _ in range(5):
        seen = block_mean(ndimage.gaussian_filter(fine, 0.75, axes=(0, 1)), 2)
        fine += ndimage.zoom(coarse - seen, (2, 2, 1), grid_mode=True, mode="reflect")
    return fine


if __name__ == "__main__":
    measure.run_tables(__doc__, real, blurs, urban)

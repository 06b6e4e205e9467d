"""INSS's Tables I and II, on the authors' AVIRIS patches, and III, on Salinas."""

import dataclasses
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict
from scipy import ndimage

import hsijax
from experiments.reproduce.run import Run
from hsijax import config as configs
from hsijax import io
from hsijax.data import folders
from hsijax.data.crops import middle
from hsijax.errors import UserError
from hsijax.evaluation.report import OURS
from hsijax.inference.weights import Weights
from hsijax.io.formats.matlab import open_matlab
from hsijax.methods.inss import cubes, downstream, protocol, scoring
from hsijax.methods.inss.downstream import Image, Positions
from hsijax.models import patch_classifiers
from hsijax.sensors import aviris
from hsijax.sensors.spectral import nearest_bands

Labels = Int[np.ndarray, "rows columns"]

_AUTHORS = "http://levir.buaa.edu.cn/Code.htm"
_PATCHES = f"the authors' AVIRIS patches ({_AUTHORS}), in the folders train and test_mini"
_LIBRARY = f"spe_chose_345.mat, the 345 USGS spectra that come with the authors' code ({_AUTHORS})"
_SALINAS = (
    "Salinas_corrected.mat and Salinas_gt.mat (the University of the Basque Country's scenes)"
)

_METRICS = {
    "RMSE": "rmse",
    "MRAE": "mrae",
    "SAM (rad)": "radians",
    "MSSIM": "ssim",
    "MPSNR": "mpsnr",
    "MPSNR less R, G, B": "psnr",
}
_TABLE_1 = {
    "R2HGAN": (2051.48, 14.745, 0.2621, 0.9612, 41.7964),
    "FMNet": (320.33, 0.3055, 0.1533, 0.9759, 49.7225),
    "HSRNet": (301.31, 0.2327, 0.1344, 0.9796, 51.8475),
    "HSCNN+": (317.15, 0.2150, 0.1404, 0.9787, 51.3637),
    "PDASS": (334.39, 0.2165, 0.1317, 0.9762, 50.9376),
    "INSS": (304.04, 0.1913, 0.1238, 0.9801, 52.3584),
}
# Each row's change to the model, and the paper's figures.
_TABLE_2: dict[str, tuple[dict[str, Any], tuple[float, ...]]] = {
    "1 no band weights": ({"loss.band_weighted": False}, (311, 0.1963, 0.1246, 0.9792, 52.095)),
    "2 no HSV loss": ({"loss.hsv": 0.0}, (309.88, 0.193, 0.1241, 0.9794, 52.1829)),
    "3 D = 8, detached": (
        {"model.tile": 8, "model.detach": True},
        (312.3, 0.196, 0.1251, 0.9791, 52.1018),
    ),
    "4 D = 8": ({"model.tile": 8}, (309.41, 0.1942, 0.1245, 0.9795, 52.1574)),
    "5 detached": ({"model.detach": True}, (311.57, 0.1967, 0.1259, 0.9791, 52.1019)),
    "6 order 1": ({"model.order": 1}, _TABLE_1["PDASS"]),
    "7 order 2": ({"model.order": 2}, (306.59, 0.1921, 0.1237, 0.9798, 52.2778)),
    "8 INSS": ({}, _TABLE_1["INSS"]),
    "9 order 4": ({"model.order": 4}, (317.46, 0.1994, 0.1257, 0.9785, 52.0093)),
    "10 three layers": ({"model.hidden_layers": 3}, (309.25, 0.1944, 0.1243, 0.9794, 52.0024)),
    "11 16 neurons": ({"model.neurons": 16}, (306.24, 0.1865, 0.1242, 0.9799, 52.3660)),
    "12 64 neurons": ({"model.neurons": 64}, (306.13, 0.1883, 0.124, 0.9799, 52.3231)),
}

_SAMPLES = (50, 100, 200)  # training pixels in each class
# The paper's accuracies for each of those, without and with abundances.
_TABLE_3 = {
    "2D-CNN": (patch_classifiers.Planar, (85.55, 86.76, 88.34, 89.12, 90.34, 91.09)),
    "3D-CNN": (patch_classifiers.Hamida, (69.103, 89.775, 88.981, 92.509, 88.729, 96.417)),
    "3D-FCN": (patch_classifiers.Lee, (83.827, 88.001, 90.15, 92.393, 89.212, 94.846)),
    "multi-scale 3D-CNN": (patch_classifiers.He, (90.349, 94.451, 91.079, 95.583, 93.54, 96.391)),
}


# The paper gives none of these. The classifiers' steps, and the divisor of their widths and
# channels, follow the scene alone.
_ON_SALINAS, _ON_A_STAND_IN = (5000, 1), (200, 4)
_SALINAS_LABELS = 512, 217, 16  # rows, columns, classes


class _Effort(NamedTuple):
    """What a preset spends on the unmixer of Eq. 20."""

    steps: int
    images: int  # of which synthetic cubes are made
    side: int  # of each


_EFFORTS = {"paper": _Effort(5000, 64, 128), "smoke": _Effort(10, 2, 32)}
_ON_A_CPU = _Effort(300, 16, 96)


def table_1(run: Run) -> None:
    config, weights = run.model(_keys(run, _split(run)))
    found = _scores(run, config, weights, scoring.training_pixels(config, weights))
    ours = {"INSS" if name == OURS else name: row for name, row in found.items()}
    printed = {name: [*row, None] for name, row in _TABLE_1.items()}
    run.show("INSS, Table I: reconstruction of the test patches", list(_METRICS), ours, printed)


def table_2(run: Run) -> None:
    keys, ours = _keys(run, _split(run)), {}
    if run.weights:
        run.differs("Each variant is a training of its own, so only the given weights are scored.")
        ours["the given weights"] = _scores(run, *run.model(keys))[OURS]
    else:
        preset, rows = run.config(keys), {}
        for name, (change, _) in _TABLE_2.items():
            variant = keys | change | _room_for(change.get("model.tile", 1), preset)
            same = run.config(variant).to_dict() == preset.to_dict()
            if same and change:
                run.differs(f"Row {name} changes nothing in this model, and repeats row 8.")
            folder = "model" if same else f"row-{name.split()[0]}"
            if folder not in rows:
                rows[folder] = _scores(run, *run.model(variant, folder))[OURS]
            ours[name] = rows[folder]
    printed = {name: [*row, None] for name, (_, row) in _TABLE_2.items()}
    run.show("INSS, Table II: ablations", list(_METRICS), ours, printed)


def table_3(run: Run) -> None:
    cube, labels = _salinas(run)
    is_salinas = (*labels.shape, labels.max()) == _SALINAS_LABELS
    steps, narrowing = _ON_SALINAS if is_salinas else _ON_A_STAND_IN
    if not is_salinas:
        run.differs(
            f"The scene has {labels.max()} classes, and is not Salinas with 16. So the networks "
            f"have 1/{narrowing} of their width, bands and abundances, and take {steps} steps."
        )
    abundances, workdir = _abundances(run, cube, _EFFORTS.get(run.preset, _ON_A_CPU))
    bands, count = cube.data[..., ::narrowing], abundances.shape[2] // narrowing
    varied = np.sort(np.argsort(-abundances.var(axis=(0, 1)))[: max(count, 1)])
    images = {"bands": bands, "abundances": np.dstack([bands, abundances[..., varied]])}
    draws = np.array([_draw(labels, count) for count in _SAMPLES])
    scored = np.argwhere((labels > 0) & ~draws.any(axis=0))

    def row(without: Any, with_them: Any) -> list[float]:
        right = np.equal([without, with_them], labels[tuple(scored.T)])
        return (100 * right.mean(axis=-1)).T.ravel().tolist()

    ours = {}
    for name, (kind, _) in _TABLE_3.items():
        network = kind(int(labels.max()), kind.width // narrowing)
        answers = (
            downstream.classify(
                network, image, draws, scored, steps, workdir=workdir / f"{name}-{way}"
            )
            for way, image in images.items()
        )
        ours[name] = row(*answers)
    means = ndimage.uniform_filter(cube.data, (3, 3, 1))
    plain, helped, smoothed = (
        [_linear(image, draw, scored) for draw in draws]
        for image in (cube.data, np.dstack([cube.data, abundances]), np.dstack([cube.data, means]))
    )
    ours["linear"] = row(plain, helped)
    ours["linear, with 3 x 3 means in place of abundances"] = row(plain, smoothed)
    headings = [f"{count}{way}" for count in _SAMPLES for way in ("", " + abundances")]
    printed = {name: figures for name, (_, figures) in _TABLE_3.items()}
    title = "INSS, Table III: overall accuracy (%), by the training pixels in each class"
    run.show(title, headings, ours, printed)


def _splits(run: Run) -> list[dict[str, Path]]:
    """Each folder `train` of hyperspectral cubes below `--data`, with the others beside it."""
    found = []
    for train in sorted(run.data.rglob("train")) if run.data and run.data.is_dir() else ():
        if not (train.is_dir() and any(train.iterdir())):
            continue
        with io.open_scene(folders.find(train)[0], io.ReadOptions()) as first:
            if first.shape[2] < 100:
                continue
        beside = {"data.eval": ("test*",), "data.validation": ("eval*", "val*")}
        found.append({"data.train": train})
        for key, patterns in beside.items():
            names = (path for each in patterns for path in sorted(train.parent.glob(each)))
            if folder := next(filter(Path.is_dir, names), None):
                found[-1][key] = folder
    if len(found) > 1:
        places = " and ".join(str(split["data.train"]) for split in found)
        raise UserError(f"{places} each hold training cubes. Give the parent of one as --data.")
    return found


def _split(run: Run) -> dict[str, Path]:
    if not (found := _splits(run)) or "data.eval" not in found[0]:
        raise run.missing(_PATCHES)
    return found[0]


def _keys(run: Run, split: dict[str, Path]) -> dict[str, Any]:
    """The data and the library, with the paper's bands."""
    keys: dict[str, Any] = {**split, "data.water_bands": False}
    if split:
        paths = folders.find(split["data.train"])
        with io.open_scene(paths[0], io.ReadOptions()) as first:
            shape, unlabelled = first.shape, first.wavelengths is None
        if unlabelled and shape[2] == len(aviris.ALL_WAVELENGTHS):  # as the authors' files are
            keys["input.wavelengths"] = Path(aviris.__file__).parent / "tables/aviris.txt"
        if (len(paths), *shape) != (330, 512, 512, 224):
            run.differs(
                f"{split['data.train']} holds {len(paths)} cubes, the first of "
                f"{' x '.join(map(str, shape))}. The paper trains on 330 of 512 x 512 x 224."
            )
    if not (run.weights or "library" in run.keys):
        assert run.data is not None
        if library := next(iter(sorted(run.data.rglob("*_345.mat"))), None):
            keys["library"] = library
        elif run.config().library:
            run.differs("The library is the embedded one, not the paper's 345 USGS spectra.")
        else:
            raise UserError(
                f"{run.data} holds no spectral library. Obtain {_LIBRARY}, and put it there or "
                "give it as --config.library=FILE."
            )
    return keys


def _room_for(tile: int, config: ConfigDict) -> dict[str, Any]:
    """A deeper U-Net, where the preset's has no map as coarse as the squares of the mixer."""
    widths = config.model.widths
    if (lacking := tile.bit_length() - len(widths)) <= 0:
        return {}
    crop = max(config.data.crop, 2 * tile)
    return {"model.widths": widths + widths[-1:] * lacking, "data.crop": crop}


def _scores(
    run: Run, config: ConfigDict, weights: Weights, training: Any = None
) -> dict[str, list[float | None]]:
    scenes = scoring.scored_cubes(config, weights).scenes
    count = 196 if cubes.is_whole_aviris(scenes[0]) else scenes[0].shape[2]
    if (len(scenes), *scenes[0].shape[:2], count) != (76, 512, 512, 196):
        run.differs(
            f"{len(scenes)} cubes of {count} bands are scored. The paper scores 76 of "
            "512 x 512 x 196."
        )
    found = protocol.scores(weights, scenes, training)
    return {name: [row.get(metric) for metric in _METRICS.values()] for name, row in found.items()}


def _salinas(run: Run) -> tuple[hsijax.Cube, Labels]:
    """`NAME_gt.mat`, with classes from 1, and the AVIRIS cube beside it. Salinas comes first."""
    found = run.find("*_gt.mat", _SALINAS)
    path = min(found, key=lambda each: each.name != "Salinas_gt.mat")
    stem = path.name.removesuffix("_gt.mat")
    images = [path.with_name(stem + ending) for ending in ("_corrected.mat", ".mat")]
    if not (image := next(filter(Path.is_file, images), None)):
        raise run.missing(_SALINAS)
    cube, file = hsijax.read(image), open_matlab(path)
    maps = [file.load(n) for n, each in file.arrays.items() if each.shape == cube.data.shape[:2]]
    if len(maps) != 1:
        raise UserError(f"{path} does not hold one map of {image}'s size. Obtain {_SALINAS}.")
    centres = cube.wavelengths
    if centres is None:
        corrected = np.delete(aviris.ALL_WAVELENGTHS, np.r_[107:112, 153:167, 223])
        centres = {224: aviris.ALL_WAVELENGTHS, 204: corrected}.get(cube.data.shape[2])
    if centres is None:
        raise UserError(f"{image} has no wavelengths, nor 204 or 224 bands. Obtain {_SALINAS}.")
    labels = np.searchsorted(np.union1d(maps[0], [0]), maps[0])
    return dataclasses.replace(cube, wavelengths=centres), labels


def _abundances(run: Run, cube: hsijax.Cube, effort: _Effort) -> tuple[Image, Path]:
    """Eq. 20 on the cube, and a folder for the networks that depend on this model and scene."""
    split = next(iter(_splits(run)), {})
    if not split:
        if run.preset == "paper" and not run.weights:
            raise run.missing(f"{_PATCHES}, or else weights for --weights")
        run.differs("With no AVIRIS patches, the unmixer learns from this scene's own colours.")
        if not run.weights:
            run.differs("With no AVIRIS patches, INSS is trained on the embedded Indian Pines.")
    config, weights = run.model(_keys(run, split))
    rgb = np.array(weights.facts["wavelengths_nm"])[weights.arrays["optics"]["rgb"]]
    if split:
        config.data.eval = config.data.train
        scenes = scoring.scored_cubes(config, weights).scenes
        scenes = scenes[:: max(len(scenes) // effort.images, 1)][: effort.images]
        sources = [middle(scene, effort.side) for scene in scenes]
    else:
        sources = [cube]
    # Another scene's counts are not in the training units, so its colours are matched.
    keys = {"predict.abundances": "materials", "predict.views": 1}
    keys["predict.colours"] = "training" if split else "photograph"
    model = hsijax.Model(configs.load("inss", keys), weights)
    pictures = [each.data[..., nearest_bands(each.wavelengths, rgb)] for each in sources]
    syntheses = [model.predict_all(hsijax.Cube(picture)) for picture in pictures]

    checksum = 0
    for array in (*jax.tree.leaves(weights.arrays), *pictures, cube.data, effort):
        checksum = zlib.crc32(np.asarray(array).tobytes(), checksum)
    workdir = run.workdir / f"classifiers-{checksum:08x}"
    unmix = downstream.train_unmixer(syntheses, effort.steps, workdir=workdir / "unmixer")
    return unmix(cube), workdir


def _draw(labels: Labels, count: int) -> Labels:
    """A map that keeps `count` labels of each class, or half of a small one. Draws are nested."""
    rng, kept = np.random.default_rng(0), np.zeros_like(labels)
    for label in range(1, labels.max() + 1):
        members = rng.permutation(np.flatnonzero(labels == label))
        kept.flat[members[: min(count, (len(members) + 1) // 2)]] = label
    return kept


def _linear(image: Image, labels: Labels, wanted: Positions) -> Int[np.ndarray, " count"]:
    """Linear discriminant analysis of single pixels, with a slight ridge."""
    standard = (image - image.mean(axis=(0, 1))) / np.maximum(image.std(axis=(0, 1)), 1e-12)
    groups = [standard[labels == label] for label in range(1, labels.max() + 1)]
    means: Float[np.ndarray, "classes channels"] = np.array([each.mean(axis=0) for each in groups])
    within = np.cov(np.concatenate([group - group.mean(axis=0) for group in groups]).T)
    gains = np.linalg.solve(within + 1e-3 * np.eye(len(within)), means.T)
    return 1 + np.argmax(standard[tuple(wanted.T)] @ gains - np.diag(means @ gains) / 2, axis=1)


TABLES = {"1": table_1, "2": table_2, "3": table_3}

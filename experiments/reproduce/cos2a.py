"""COS2A's Table II: Sentinel-2 simulated from AVIRIS cubes, and scored by land type."""

import time
import zlib
from pathlib import Path

import numpy as np

from experiments.reproduce.run import Run
from hsijax import io
from hsijax.data import folders
from hsijax.errors import UserError
from hsijax.evaluation import metrics
from hsijax.evaluation.report import OURS
from hsijax.methods.cos2a import evaluation, pairs
from hsijax.progress import progress_bar

OBTAIN = (
    "the 646 AVIRIS cubes of 256 x 256 x 172 in Table 1 of the DCSN paper (Hsu et al., "
    "doi:10.1109/TGRS.2020.3034414), with a sub-folder for each land type"
)
PROTOCOL = {"data.response": "average", "data.full_range": False, "data.flawed_share": 0.0}
PRINTED = {
    "Coastline/lake: COS2A": (35.8897, 2.4539, 0.0080, 0.9704, 15.3353),
    "Coastline/lake: DAC": (27.6972, 8.4138, 0.0264, 0.9285, 0.0665),
    "Mountain: COS2A": (33.2310, 2.0312, 0.0092, 0.9512, 14.5959),
    "Mountain: DAC": (28.2909, 4.9266, 0.0180, 0.9317, 0.0659),
    "Farm: COS2A": (35.0685, 2.1460, 0.0113, 0.9527, 13.9210),
    "Farm: DAC": (27.0976, 9.0505, 0.0427, 0.8896, 0.0654),
    "City: COS2A": (35.8443, 3.3838, 0.0175, 0.9209, 14.6907),
    "City: DAC": (28.0807, 8.4681, 0.0408, 0.8230, 0.0676),
    "Average: COS2A": (35.0084, 2.5037, 0.0115, 0.9488, 14.6357),
    "Average: DAC": (27.7916, 7.7147, 0.0320, 0.8932, 0.0664),
}

_PARTS = {"train": "train", "val": "validation", "validation": "validation", "test": "test"}
_METRICS = metrics.psnr, metrics.sam, metrics.rmse, metrics.ssim


def table_2(run: Run) -> None:
    root, cubes = _cubes(run)
    parts = split(root, cubes)
    keys = PROTOCOL | _scale(run, cubes)
    if not _is_split(root, cubes):
        run.differs("The paper does not list its split. Ours is drawn with a fixed seed.")
    if not parts["train"] and not run.weights:
        run.differs("No cube is left to train on, so training is on simulated scenes.")
    for key, part in (("train", "train"), ("validation", "validation"), ("eval", "test")):
        if parts[part]:
            keys[f"data.{key}"] = _linked(root, parts[part], run.workdir / "split" / part)
    config, weights = run.model(keys)

    sources = pairs.from_folder(config, Path(config.data.eval))
    rows: dict[str, list[list[float]]] = {}
    averages: dict[str, list[list[float]]] = {}
    with progress_bar("Scoring", "cube", len(sources)) as progress:
        for source in sources:
            sentinel, _, truth, _ = source.whole()
            assert truth is not None
            model = evaluation.informed(config, weights, source)
            for _ in range(2 if source is sources[0] else 1):  # The first call compiles.
                start = time.perf_counter()
                ours = evaluation.convert(*model, sentinel)
                middle = time.perf_counter()
                simple = evaluation.baselines(sentinel, source.response)[evaluation.BEST_BASELINE]
                end = time.perf_counter()
            reference = pairs.calibrated(truth, sentinel)
            results = {
                OURS: (ours, middle - start),
                evaluation.BEST_BASELINE: (simple, end - middle),
            }
            for name, (cube, seconds) in results.items():
                row, plain = (
                    [*(metric(each, cube) for metric in _METRICS), seconds]
                    for each in (reference, truth)
                )
                if kind := _land_type(Path(source.name)):
                    rows.setdefault(f"{kind}: {name}", []).append(row)
                averages.setdefault(f"Average: {name}", []).append(row)
                averages.setdefault(f"Average, truth not calibrated: {name}", []).append(plain)
            progress.update()

    rows |= dict(sorted(averages.items(), key=lambda item: "," in item[0]))
    run.show(
        f"COS2A, Table II. Test cubes: {len(sources)}. Seconds are for one cube, on this machine.",
        ["PSNR (dB)", "SAM (°)", "RMSE", "SSIM", "Seconds"],
        {name: np.mean(values, axis=0).tolist() for name, values in rows.items()},
        PRINTED,
    )


def split(root: Path, cubes: list[Path]) -> dict[str, list[Path]]:
    """The user's own folders, or else about 15:1:1, with as many held out of each land type."""
    parts: dict[str, list[Path]] = {part: [] for part in _PARTS.values()}
    if _is_split(root, cubes):
        for path in cubes:
            if (part := _PARTS.get(path.relative_to(root).parts[0])) is None:
                raise UserError(f"{path} is outside train, val and test. Move it into one.")
            parts[part].append(path)
        return parts
    kinds: dict[str, list[Path]] = {}
    for path in cubes:
        kinds.setdefault(_land_type(path.relative_to(root)), []).append(path)
    share, rng = -(-len(cubes) // (17 * len(kinds))), np.random.default_rng(0)
    for paths in kinds.values():
        drawn = [paths[index] for index in rng.permutation(len(paths))]
        held = min(share, len(paths) // 3)
        parts["test"] += drawn[: max(held, 1)]
        parts["validation"] += drawn[max(held, 1) : 2 * held]
        parts["train"] += drawn[max(2 * held, 1) :]
    return parts


def _is_split(root: Path, cubes: list[Path]) -> bool:
    return any(path.relative_to(root).parts[0] == "test" for path in cubes)


def _cubes(run: Run) -> tuple[Path, list[Path]]:
    """The folder and its cubes. Of a pair, only the cube is used."""
    if not run.data or not run.data.is_dir():
        raise run.missing(OBTAIN)
    try:
        found = folders.find(run.data)
    except UserError:
        raise run.missing(OBTAIN) from None
    return run.data, [path for path in found if path.stem.lower() == "hyperspectral"] or found


def _scale(run: Run, cubes: list[Path]) -> dict[str, object]:
    """The key that turns counts into reflectance, if needed. Notes how the cubes differ."""
    with io.open_scene(cubes[0], io.ReadOptions(**run.config().input)) as scene:
        rows, columns, bands = scene.shape
        in_counts = np.mean(scene.window(slice(0, min(rows, 256)), slice(0, columns)) > 2) > 0.05
    if bands < 100:
        raise run.missing(OBTAIN)
    if (len(cubes), rows, columns) != (646, 256, 256) or bands not in (172, 224):
        run.differs(
            f"The data is not the paper's 646 cubes of 256 x 256 x 172: there are {len(cubes)}, "
            f"and the first is {rows} x {columns} x {bands}."
        )
    if in_counts:
        run.differs("The values are divided by 10,000. The paper gives no scale for its RMSE.")
    return {"input.scale": 1e-4} if in_counts else {}


def _land_type(path: Path) -> str:
    """The first folder above a cube that is neither its own nor a part of the split."""
    above = (path.parent if path.stem.lower() == "hyperspectral" else path).parts[:-1]
    return next((name for name in above if name not in _PARTS), "")


def _linked(root: Path, cubes: list[Path], folder: Path) -> Path:
    """A folder of links to these cubes and their headers, laid out as below `root`.

    Its name holds a checksum of theirs, so that a run refuses to resume on other cubes.
    """
    listing = b"\n".join(bytes(cube.resolve()) for cube in cubes)
    folder = folder.with_name(f"{folder.name}-{zlib.crc32(listing):08x}")
    for cube in cubes:
        place = folder / cube.parent.relative_to(root)
        place.mkdir(parents=True, exist_ok=True)
        headers = cube.with_suffix(".hdr"), Path(f"{cube}.hdr"), Path(f"{cube}.aux.xml")
        for file in {cube, *filter(Path.exists, headers)}:
            if not (place / file.name).exists():
                (place / file.name).symlink_to(file.resolve())
    return folder


TABLES = {"2": table_2}

"""The time and memory of COS2A as a whole process, as in docs/cos2a.md.

python -m experiments.cos2a_speed --data DIR [table]
"""

import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import hsijax
from experiments import measure
from hsijax import config as configs
from hsijax import io
from hsijax.cube import Encoding, Header
from hsijax.methods.cos2a import training

Run = Callable[[], measure.Cost]

# Bare rasterio writing 172 constant int16 bands, 256 rows at a time.
WRITE_ALONE = """
import sys, numpy, rasterio
side = int(sys.argv[2])
block = numpy.ones((172, 256, side), "int16")
with rasterio.open(
    sys.argv[1], "w", "GTiff", side, side, 172, dtype="int16", tiled=True, interleave="band"
) as file:
    for row in range(0, side, 256):
        file.write(block[:, : side - row], window=((row, min(row + 256, side)), (0, side)))
"""


def repeat_scene(data: Path, path: Path, side: int) -> Path:
    """The T48QUE scene, repeated to fill a square, as one 12-band uint16 GeoTIFF."""
    cube = hsijax.read(next(data.glob("sentinel2/*T48QUE*")))
    counts = np.moveaxis(np.rint(cube.data * 1e4).astype(np.uint16), -1, 0)
    encoding = Encoding("uint16", nodata=None)
    header = Header((side, side, 12), band_names=cube.band_names, encoding=encoding, **cube.place())
    with io.create(path, header) as put:
        for row in range(0, side, counts.shape[1]):
            for column in range(0, side, counts.shape[2]):
                put(row, column, counts[:, : side - row, : side - column])
    return path


def compare(side: int, folder: Path, runs: dict[str, Run], repeats: int) -> None:
    """Medians of runs taken in turn, beside the first. Each writes `cube.*` in the folder."""
    costs: dict[str, list[measure.Cost]] = {name: [] for name in runs}
    sizes = {}
    for _ in range(repeats):
        for name, run in runs.items():
            costs[name].append(run())
            files = list(folder.glob("cube.*"))
            sizes[name] = sum(file.stat().st_size for file in files if file.suffix != ".png")
            for file in files:
                file.unlink()
    times = {name: statistics.median(c.seconds for c in each) for name, each in costs.items()}
    measure.print_table(
        [f"{side**2 / 1e6:.1f} megapixels", "seconds", "x the first", "peak MB", "output MB"],
        (
            [
                name,
                f"{seconds:.1f}",
                f"{seconds / next(iter(times.values())):.2f}",
                f"{max(cost.megabytes for cost in costs[name]):.0f}",
                f"{sizes[name] / 1e6:.0f}",
            ]
            for name, seconds in times.items()
        ),
    )


def conversion(scene: Path, suffix: str, *flags: str, **options: Path) -> Run:
    files = f"--input={scene}", f"--output={scene.with_name(f'cube{suffix}')}"
    return lambda: measure.hsijax("--config=cos2a", *files, *flags, **options)


def ten_megapixels(data: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, side = Path(scratch), 3 * 1068
        scene, release = repeat_scene(data, folder / "scene.tif", side), measure.release(folder)
        runs = {
            f"commit {measure.RELEASE}": conversion(scene, ".tif", checkout=release),
            "GeoTIFF": conversion(scene, ".tif"),
            "compact": conversion(scene, ".vrt"),
            "compact, compiled code cached": conversion(scene, ".vrt", cache=folder / "cache"),
            "the write alone": lambda: measure.python("-c", WRITE_ALONE, folder / "cube.tif", side),
        }
        compare(side, folder, runs, repeats=5)


def compact(data: Path) -> None:
    """The compact cube against the full one, on real scenes."""
    model, rows = hsijax.load("cos2a"), []
    groups = {scene.name: [scene] for scene in sorted(data.glob("sentinel2/*2*/"))}
    groups["training patches"] = sorted(data.glob("sentinel2_patches/train/*.tif"))
    with tempfile.TemporaryDirectory() as scratch:
        files = Path(scratch) / "full.tif", Path(scratch) / "small.vrt"
        for name, scenes in groups.items():
            errors = []
            for scene in scenes:
                for file in files:
                    model.convert(scene, file, overwrite=True)
                full, small = (hsijax.read(file).data for file in files)
                errors.append(np.sqrt(np.nanmean((full - small) ** 2)))
            rows.append([name, len(scenes), f"{np.median(errors):.5f}", f"{max(errors):.5f}"])
    measure.print_table(["", "scenes", "median RMSE", "worst RMSE"], rows)


def published(data: Path) -> None:
    """The published pipeline's cost hardly depends on its weights, so one step trains them."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, side = Path(scratch), 1068
        scene = repeat_scene(data, folder / "scene.tif", side)
        config = configs.load("cos2a:paper", {"steps": 1, "batch_size": 1, "data.crop": 12})
        training.train(config, folder / "paper")
        runs = {
            "cos2a": conversion(scene, ".tif"),
            "cos2a:paper": conversion(scene, ".tif", f"--weights={folder / 'paper'}"),
        }
        compare(side, folder, runs, repeats=1)


def whole_tile(data: Path) -> None:
    """Needs 7 GB of temporary space."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, side = Path(scratch), 10980
        scene = repeat_scene(data, folder / "scene.tif", side)
        compare(side, folder, {"compact": conversion(scene, ".vrt")}, repeats=1)


if __name__ == "__main__":
    measure.run_tables(__doc__, ten_megapixels, compact, published, whole_tile)

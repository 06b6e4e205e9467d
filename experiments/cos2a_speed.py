"""The time and memory of COS2A as a whole process, as in docs/cos2a.md.

python -m experiments.cos2a_speed --data DIR [table]
"""

import shutil
import statistics
import subprocess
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

RELEASE = "0e48242"  # The last commit of edition 1.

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


def compare(
    side: int, output: Path, runs: dict[str, Callable[[], measure.Cost]], repeats: int
) -> None:
    """Medians of runs taken in turn, beside the write alone."""
    runs = {"the write alone": lambda: measure.python("-c", WRITE_ALONE, output, side)} | runs
    costs: dict[str, list[measure.Cost]] = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            costs[name].append(run())
            for file in output.parent.glob(f"{output.stem}.*"):
                file.unlink()
    times = {name: statistics.median(c.seconds for c in each) for name, each in costs.items()}
    measure.print_table(
        [f"{side**2 / 1e6:.1f} megapixels", "seconds", "per megapixel", "x the write", "peak MB"],
        (
            [
                name,
                f"{seconds:.1f}",
                f"{seconds / side**2 * 1e6:.2f}",
                f"{seconds / times['the write alone']:.1f}",
                f"{max(cost.megabytes for cost in costs[name]):.0f}",
            ]
            for name, seconds in times.items()
        ),
    )


def ten_megapixels(data: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, side = Path(scratch), 3 * 1068
        scene, output = repeat_scene(data, folder / "scene.tif", side), folder / "cube.tif"
        flags = "--config=cos2a", f"--input={scene}", f"--output={output}"
        release = folder / "release.zip"
        subprocess.run(["git", "archive", f"--output={release}", RELEASE], check=True)
        shutil.unpack_archive(release, folder / RELEASE)
        runs = {
            f"commit {RELEASE}": lambda: measure.hsijax(*flags, checkout=folder / RELEASE),
            "hsijax, first run": lambda: measure.hsijax(*flags),
            "hsijax, compiled code cached": lambda: measure.hsijax(*flags, cache=folder / "cache"),
        }
        compare(side, output, runs, repeats=5)


def published(data: Path) -> None:
    """The published pipeline's cost hardly depends on its weights, so one step trains them."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, side = Path(scratch), 1068
        scene, output = repeat_scene(data, folder / "scene.tif", side), folder / "cube.tif"
        config = configs.load("cos2a:paper", {"steps": 1, "batch_size": 1, "data.crop": 12})
        training.train(config, folder / "paper")
        flags = "--config=cos2a", f"--input={scene}", f"--output={output}"
        runs = {
            "hsijax, first run": lambda: measure.hsijax(*flags),
            "cos2a:paper": lambda: measure.hsijax(*flags, f"--weights={folder / 'paper'}"),
        }
        compare(side, output, runs, repeats=1)


def whole_tile(data: Path) -> None:
    """Needs 45 GB of temporary space."""
    with tempfile.TemporaryDirectory() as scratch:
        scene = repeat_scene(data, Path(scratch) / "scene.tif", 10980)
        cost = measure.hsijax("--config=cos2a", f"--input={scene}", f"--output={scratch}/cube.tif")
    print(f"A whole tile took {cost.seconds:.0f} s and {cost.megabytes:.0f} MB.\n")


if __name__ == "__main__":
    measure.run_tables(__doc__, ten_megapixels, published, whole_tile)

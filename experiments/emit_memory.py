"""Peak memory of reading an EMIT granule in windows, at one area and at ten times that area.

    python -m experiments.emit_memory

The granules are generated in a temporary folder, which needs 1 GB.
"""

import math
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from experiments.measure import print_table, python

BANDS, WINDOW, ANGLE = 285, 128, math.radians(35)
SWATHS = (285, 300), (900, 950)
MOST_GROWTH = 0.2
READ = """
import sys
from hsijax.io import open_scene

side = int(sys.argv[2])
with open_scene(sys.argv[1]) as scene:
    rows, columns, _ = scene.shape
    for y in range(0, rows, side):
        for x in range(0, columns, side):
            scene.window(slice(y, min(y + side, rows)), slice(x, min(x + side, columns)))
"""


def write_granule(path: Path, lines: int, samples: int) -> tuple[int, int]:
    """A swath with a rotated lookup table. Returns the size of its map."""
    cos, sin = math.cos(ANGLE), math.sin(ANGLE)
    size = math.ceil(lines * cos + samples * sin), math.ceil(lines * sin + samples * cos)
    y, x = np.indices(size) - np.reshape(size, (2, 1, 1)) / 2
    line, sample = np.ceil(y * cos - x * sin + lines / 2), np.ceil(y * sin + x * cos + samples / 2)
    inside = (line >= 1) & (line <= lines) & (sample >= 1) & (sample <= samples)
    centres = np.linspace(381, 2493, BANDS)
    good = (np.abs(centres - 1380) > 60) & (np.abs(centres - 1870) > 90)
    row = np.where(good, np.random.default_rng(0).random((samples, BANDS)), -0.01)
    with h5py.File(path, "w") as file:
        cube = file.create_dataset("reflectance", (lines, samples, BANDS), "f4")
        for index in range(lines):
            cube[index] = row
        file["location/glt_y"] = (line * inside).astype("i4")
        file["location/glt_x"] = (sample * inside).astype("i4")
        file.create_group("sensor_band_parameters").update(
            wavelengths=centres, fwhm=np.full(BANDS, 8.5), good_wavelengths=good.astype("u1")
        )
        file.attrs.update(geotransform=[13, 5e-4, 0, 52, 0, -5e-4], spatial_ref="EPSG:4326")
    return size


def main() -> None:
    rows, peaks = [], []
    with tempfile.TemporaryDirectory() as folder:
        for lines, samples in SWATHS:
            height, width = write_granule(path := Path(folder, "granule.nc"), lines, samples)
            cost = python("-c", READ, path, WINDOW)
            peaks.append(cost.megabytes)
            sizes = f"{lines} x {samples}", f"{height} x {width}", round(path.stat().st_size / 1e6)
            rows.append((*sizes, f"{cost.seconds:.1f}", round(cost.megabytes)))
    print_table(["swath", "map", "file (MB)", "seconds", "peak memory (MB)"], rows)
    growth = peaks[1] / peaks[0] - 1
    print(f"Peak memory grows by {growth:.1%}; the limit is {MOST_GROWTH:.0%}.")
    sys.exit(growth >= MOST_GROWTH)


if __name__ == "__main__":
    main()

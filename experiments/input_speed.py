"""Whether input read from disk keeps ahead of the training step."""

import logging
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import grain
import jax
import numpy as np
from threadpoolctl import threadpool_limits

from experiments.measure import print_table, run_tables
from hsijax import Cube, io
from hsijax import config as configs
from hsijax.batch.process import tune_process
from hsijax.data import folders
from hsijax.methods.cos2a import pairs, training
from hsijax.methods.cos2a.task import subspace_task

SCENES, SIDE = 2, 384
BATCHES, READERS = 40, (1, 2)


def batches(data: Path) -> None:
    """cos2a's default batches from cubes in three formats, and from a dataset of them."""
    tune_process()  # as the command does
    logging.getLogger("hsijax").setLevel(logging.ERROR)
    config = configs.load("cos2a", {"data.survey": 8})
    layouts = {"GeoTIFF": "tif", "ENVI": "img", "MATLAB": "mat"}
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        places = {f"Folder of {name}": Path(scratch, name) for name in layouts}
        for number in range(SCENES):
            cube = _scene(data, number)
            for name, suffix in layouts.items():
                io.write(Path(scratch, name, f"{number}.{suffix}"), cube, dtype="int16")
        places["Dataset"], start = Path(scratch, "dataset"), time.perf_counter()
        folders.prepare(Path(scratch, "GeoTIFF"), places["Dataset"], io.ReadOptions())
        seconds = time.perf_counter() - start
        print(f"Prepared {SCENES} scenes of {SIDE} x {SIDE} x 172 in {seconds:.1f} s.")

        held = subspace_task(config, pairs.from_folder(config, places["Dataset"]))
        paper = configs.load("cos2a:paper", {"data.crop": config.data.crop})
        published = training.published_task(paper, pairs.from_folder(paper, places["Dataset"]))
        for name, task in (("default", held), ("published", published)):
            print(f"The {name} step: {1 / _step_seconds(task, config.batch_size):.2f} a second.")
        rows = [("Held in memory", "", *_rates(config, places["Dataset"], on_disk=False))]
        for name, place in places.items():
            megabytes = sum(file.stat().st_size for file in place.iterdir()) / 1e6
            rows.append((name, f"{megabytes:.0f}", *_rates(config, place, on_disk=True)))
    rates = [f"Batches a second, readers={count}" for count in READERS]
    print_table(["Input", "MB on disk", *rates], rows)


def _scene(data: Path, number: int) -> Cube:
    """Real spectra, mirrored out to size. Noise keeps the copies from compressing."""
    cube = io.read(data / "pairs" / "val" / "enmap_potsdam" / "hyperspectral.tif")
    padding = [(0, max(SIDE - side, 0)) for side in cube.data.shape[:2]]
    values = np.pad(cube.data, [*padding, (0, 0)], "symmetric")[:SIDE, :SIDE]
    values += 1e-3 * np.random.default_rng(number).standard_normal(values.shape, np.float32)
    return Cube(values, wavelengths=cube.wavelengths)


def _step_seconds(task, batch_size: int) -> float:
    key, batch = jax.random.key(0), task.examples[:batch_size].batch(batch_size)[0]
    state, step = jax.jit(task.init)(key), jax.jit(task.step)
    seconds = []
    for _ in range(7):
        start = time.perf_counter()
        state, _ = jax.block_until_ready(step(state, batch, key))
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def _rates(config, place: Path, on_disk: bool) -> list[str]:
    """Whole examples, with Sentinel-2 simulated from each crop, as the loop reads them."""
    with mock.patch.object(folders, "MEMORY_BUDGET", 0 if on_disk else folders.MEMORY_BUDGET):
        task = subspace_task(config, pairs.from_folder(config, place))
    stream, rates = task.examples[: BATCHES * config.batch_size].batch(config.batch_size), []
    for readers in READERS:
        _evict(place)
        start = time.perf_counter()
        for _ in stream.to_iter_dataset(grain.ReadOptions(readers, 4 * readers)):
            _evict(place)
        rates.append(f"{BATCHES / (time.perf_counter() - start):.1f}")
    return rates


def _evict(folder: Path) -> None:
    """Drops files from Linux's page cache, so that they are read from the disk."""
    for file in folder.iterdir():
        with file.open("rb") as opened:
            os.fsync(opened.fileno())
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


if __name__ == "__main__":
    run_tables(__doc__, batches)

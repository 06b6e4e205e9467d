"""The default generators of Unmixing before Fusion, their samplers and cost, as in docs/ubf.md.

python -m experiments.ubf --data DIR [table]

Runs are kept in runs/ubf-experiments, where the tables share them. Remove it to start anew.
"""

import json
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments import measure
from experiments.reproduce import ubf_data
from experiments.reproduce.run import Run
from hsijax import config as configs
from hsijax.inference import weights
from hsijax.methods.ubf import distances, evaluation, sources, unmixing
from hsijax.methods.ubf.generation import Sampler
from hsijax.methods.ubf.generators import GENERATORS
from hsijax.methods.ubf.unmixer import Unmixer
from hsijax.solvers.simplex import project

RUNS = Path("runs/ubf-experiments")


def benchmark(data: Path) -> dict[str, Any]:
    """The data of Table 1, with a reference that leaves the unmixing's error out."""
    keys, _ = ubf_data.unpaired(Run("ubf", data, "default", None, RUNS))
    return keys | {"evaluation.reference": "remixed"}


def trained(data: Path, generator: str) -> Path:
    """The workdir of a default run on a shared unmixing, with what it cost."""
    workdir, shared, keys = RUNS / generator, RUNS / "unmixing", benchmark(data)
    if not (workdir / "cost.json").exists():
        config = configs.load("ubf", keys)
        unmixing.train(config, sources.cubes(config), shared)
        shutil.rmtree(workdir, ignore_errors=True)  # A resumed run would look too fast.
        keys |= {"generator": generator, "unmixing.weights": shared}
        flags = [f"--config.{key}={value}" for key, value in keys.items()]
        cost = measure.hsijax("--config=ubf", f"--workdir={workdir}", *flags)
        (workdir / "cost.json").write_text(json.dumps(cost))
    return workdir


def generators(data: Path) -> None:
    def cells(scores: dict[str, float]) -> list[str]:
        return [f"{scores['frechet']:.1f}", f"{scores['precision']:.2f}", f"{scores['recall']:.2f}"]

    rows = []
    for name in GENERATORS:
        workdir = trained(data, name)
        found = json.loads((workdir / "metrics.json").read_text())
        seconds, megabytes = json.loads((workdir / "cost.json").read_text())
        size = f"{found['details']['parameters']:,}"
        rows.append([name, *cells(found), size, f"{seconds / 60:.1f}", f"{megabytes:.0f}"])
    for name in (distances.MIXTURE, distances.TRAINING, distances.NOISE):
        rows.append([name, *cells(found["baselines"][name]), "", "", ""])
    headings = "Frechet distance", "Precision", "Recall", "Parameters", "Minutes", "Peak MB"
    measure.print_table(["", *headings], rows)


def samplers(data: Path, count: int = 64) -> None:
    """Few samples, since the chain is slow. All rows share their modes and their first noise."""
    learned = weights.load(trained(data, "ddpm"))
    config = evaluation.settings(configs.load("ubf", benchmark(data)), learned)
    reference = evaluation.reference(config, learned, *evaluation.images(config, learned)[1])
    real = reference.crops(np.random.default_rng(0), config.evaluation.samples, config.data.crop)[0]
    colours = Unmixer.of(learned).three_bands(learned.arrays["unmixing"]["endmembers"])
    rows = []
    for kind, steps in (("fast", 4), ("fast", 8), ("fast", 20), ("ancestral", 1000)):
        config.predict.update(sampler=kind, sampler_steps=steps)
        sampler = Sampler.of(config, learned.arrays)
        if kind == "fast":  # Compiling is a small part of the chain's time, and stays in it.
            sampler.draw(1, seed=0)
        start = time.perf_counter()
        drawn = project(sampler.draw(count, seed=0))
        each = 1000 * (time.perf_counter() - start) / count
        sets = {distances.REFERENCE: real, kind: drawn @ colours}
        distance = distances.compare([sets], evaluation.extractor(config))[kind]["frechet"]
        rows.append([f"{kind}, {steps} steps", f"{distance:.1f}", f"{each:.1f}"])
    measure.print_table([f"{count} samples", "Frechet distance", "ms a sample"], rows)


def cost(data: Path) -> None:
    """The predict command, from a cold start, at the usual size and at ten times it."""
    rows = []
    for name in GENERATORS:
        workdir, row = trained(data, name), [name]
        for count in (100, 1000):
            with tempfile.TemporaryDirectory() as folder:
                flags = f"--weights={workdir}", f"--output={folder}"
                used = measure.hsijax("--config=ubf", *flags, f"--config.num_samples={count}")
            row.append(f"{used.seconds:.1f} s, {used.megabytes:.0f} MB")
        rows.append(row)
    measure.print_table(["", "100 samples", "1,000 samples"], rows)


if __name__ == "__main__":
    measure.run_tables(__doc__, generators, samplers, cost)

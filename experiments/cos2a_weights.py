"""Trains the weights that ship with the package, from open data alone.

python -m experiments.cos2a_weights --data DIR
"""

import argparse
import dataclasses
import tempfile
from pathlib import Path

from hsijax import config as configs
from hsijax import io
from hsijax.inference import weights
from hsijax.methods.cos2a import prediction, training

STEPS = 10_000
LIBRARY = "libraries/s07_AV95_envi.sli"


def real_scenes(data: Path) -> list[Path]:
    """Every third BigEarthNet patch is kept for validation, and so are two patches of water."""
    patches = data / "sentinel2_patches/train"
    bigearthnet = sorted(patches.glob("bigearthnet_*.tif"))
    del bigearthnet[::3]
    others = *sorted(patches.glob("terramesh_*.tif")), *sorted(patches.glob("hydro_0[01].tif"))
    return [*io.find_scenes(data / "sentinel2"), *bigearthnet, *others]


def open_spectra(data: Path) -> list[Path]:
    names = "neon_*", "emit_cape", "avirisng_fynbos"
    return [file for name in names for file in data.glob(f"spectra/{name}.npz")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="see experiments/README.md")
    parser.add_argument("--output", type=Path, default=prediction.SHIPPED)
    flags = parser.parse_args()

    folders = {"sentinel2": real_scenes(flags.data), "spectra": open_spectra(flags.data)}
    with tempfile.TemporaryDirectory() as scratch:
        for name, paths in folders.items():
            Path(scratch, name).mkdir()
            for path in paths:
                Path(scratch, name, path.name).symlink_to(path.resolve())
        keys = {f"data.{name}": Path(scratch, name) for name in folders}
        keys |= {"data.library": flags.data / LIBRARY, "steps": STEPS}
        trained = training.train(configs.load("cos2a", keys), None)
    # The weights name their data as the data folder does, wherever that folder was.
    names = {f"data.{name}": name for name in folders} | {"data.library": LIBRARY}
    weights.save(flags.output, dataclasses.replace(trained, config=trained.config | names))


if __name__ == "__main__":
    main()

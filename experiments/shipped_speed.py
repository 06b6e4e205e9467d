"""The time and memory of the shipped RDN-DL, HSI-IPNet and INSS, as whole commands from cold.

python -m experiments.shipped_speed --data DIR [table]
"""

import tempfile
from pathlib import Path

import numpy as np

import hsijax
from experiments import measure
from experiments.ipnet import stripes_and_cloud
from hsijax.data.samples import indian_pines


def write_inputs(folder: Path, side: int) -> None:
    """Indian Pines, cut or mirrored out. Each 100 x 100 pixels get three stripes and a cloud."""
    pines, _ = indian_pines()
    data = np.pad(pines.data, ((0, side), (0, side), (0, 0)), "symmetric")[:side, :side].copy()
    hsijax.write(folder / "rdn_dl.tif", hsijax.Cube(data, wavelengths=pines.wavelengths))
    hsijax.write(folder / "inss.tif", hsijax.Cube(data[..., [29, 16, 9]] / 5e4))
    data[np.tile(stripes_and_cloud((100, 100)), (side // 100,) * 2)] = np.nan
    hsijax.write(folder / "ipnet.tif", hsijax.Cube(data, wavelengths=pines.wavelengths))


def convert(folder: Path, method: str, *flags: str, checkout: Path | None = None) -> measure.Cost:
    with tempfile.TemporaryDirectory() as scratch:
        files = f"--input={folder}/{method}.tif", f"--output={scratch}/out.tif"
        return measure.hsijax(f"--config={method}", *files, *flags, checkout=checkout)


def small(data: Path) -> None:
    """100 x 100 x 200, beside the release, which fits each input. Ours is the median of three."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(folder := Path(scratch), 100)
        release = measure.release(folder)
        for method in ("rdn_dl", "ipnet"):
            then = convert(folder, method, checkout=release).seconds
            now = np.median([convert(folder, method).seconds for _ in range(3)])
            rows.append([method, f"{now:.1f}", f"{then:.1f}", f"{now / then:.3f}"])
    measure.print_table(["", "seconds", f"commit {measure.RELEASE}", "ratio"], rows)


def large(data: Path) -> None:
    """One megapixel, of 200 bands or of RGB."""
    cases = ("rdn_dl", "--config.scale=2"), ("rdn_dl", "--config.scale=4"), ("ipnet",), ("inss",)
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(folder := Path(scratch), 1000)
        costs = {" ".join(case): convert(folder, *case) for case in cases}
    rows = ([name, f"{cost.seconds:.0f}", f"{cost.megabytes:.0f}"] for name, cost in costs.items())
    measure.print_table(["", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    measure.run_tables(__doc__, small, large)

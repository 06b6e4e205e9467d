"""Draws the README's picture: part of a real scene before and after, and three of its spectra.

python -m experiments.cos2a_picture --data DIR
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import hsijax
from experiments import measure
from hsijax.evaluation import colour

AREA = np.s_[474:594, 660:780]
INFRARED = (2190, 1610, 705)  # nm; Sentinel-2 has these at 20 m only


def covers(sentinel: np.ndarray) -> dict[str, tuple[np.ndarray, str]]:
    """For each land cover, an index that is high on it, and a colour to draw it in."""
    green, red, near, short = (sentinel[..., band] for band in (2, 3, 7, 10))
    return {
        "water": ((green - short) / (green + short), "#2b7bba"),
        "vegetation": ((near - red) / (near + red), "#2e9147"),
        "soil": (short + red - near - green, "#c8761f"),
    }


def picture(data: Path) -> None:
    scene = hsijax.read(next(data.glob("sentinel2/*T48QUE*")))
    cube = hsijax.load("cos2a").predict(scene)
    sentinel, spectra = scene.data[AREA], cube.data[AREA]

    figure = Figure((11, 3.5), layout="constrained")
    before, after, plot = figure.subplots(1, 3, width_ratios=(1, 1, 1.6))
    for axes, values, source, title in (
        (before, sentinel, scene, "In: Sentinel-2, infrared at 20 m"),
        (after, spectra, cube, "Out: 172 bands at 10 m"),
    ):
        part = hsijax.Cube(values, wavelengths=source.wavelengths)
        axes.imshow(colour.composite(part, INFRARED), interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])

    order = np.argsort(cube.wavelengths)
    gaps = np.flatnonzero(np.diff(cube.wavelengths[order]) > 50) + 1
    for name, (index, ink) in covers(sentinel).items():
        inside = ndimage.minimum_filter(index, 5, mode="constant", cval=-1)  # away from edges
        row, column = np.unravel_index(inside.argmax(), index.shape)
        line = (cube.wavelengths[order], spectra[row, column, order])
        plot.plot(*(np.insert(values, gaps, np.nan) for values in line), color=ink, label=name)
        plot.plot(scene.wavelengths, sentinel[row, column], "o", color=ink, markersize=4)
        after.plot(column, row, "o", color=ink, markeredgecolor="white")
    plot.set(title="Dots went in, and lines came out", xlabel="nm", ylabel="reflectance")
    plot.spines[["top", "right"]].set_visible(False)
    plot.legend(frameon=False, borderaxespad=0, handlelength=1)
    figure.savefig(Path(__file__).parents[1] / "docs/cos2a.png", dpi=100)


if __name__ == "__main__":
    measure.run_tables(__doc__, picture)

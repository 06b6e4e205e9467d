"""Draws the pictures of the README and of the guide, from part of a real scene.

python -m experiments.cos2a_picture --data DIR [picture]
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import hsijax
from experiments import measure
from hsijax.evaluation import colour

DOCS = Path(__file__).parents[1] / "docs"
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


def readme(data: Path) -> None:
    """Before and after, and three spectra."""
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
    figure.savefig(DOCS / "cos2a.png", dpi=100)


def guide(data: Path) -> None:
    """Three maps, and what the guide's own script draws."""
    scene = next(data.resolve().glob("sentinel2/*T48QUE*"))
    model = hsijax.load("cos2a", {"predict.uncertainty": True, "area.pixels": (440, 620, 200, 200)})
    [script] = re.findall(r"```python\n(.*?)```", (DOCS / "guide.md").read_text(), re.DOTALL)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        model.convert(scene, "cube.vrt")
        exec(script)
        shutil.copy("spectrum.png", DOCS / "guide_spectrum.png")
        cube, error = hsijax.read("cube.vrt"), hsijax.read("cube.uncertainty.tif").data[..., 0]

    figure = Figure((9.6, 3.2), layout="constrained")
    panels = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    views = {"True colour": (640, 550, 470), "Infrared: 2190, 1610 and 860 nm": (2190, 1610, 860)}
    for axes, (title, bands) in zip(panels, views.items(), strict=False):
        axes.imshow(colour.composite(cube, bands))
        axes.set_title(title)
    panels[2].set_title("Expected error, in reflectance")
    figure.colorbar(panels[2].imshow(error, vmin=0, vmax=np.percentile(error, 99)), shrink=0.9)
    figure.savefig(DOCS / "guide_maps.png", dpi=85)


if __name__ == "__main__":
    measure.run_tables(__doc__, readme, guide)

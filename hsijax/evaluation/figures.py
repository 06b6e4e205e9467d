"""The figures of a report."""

import dataclasses
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.figure
import numpy as np
from jaxtyping import Float, Int
from matplotlib import colormaps, style
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hsijax.cube import Cube
from hsijax.evaluation import colour, metrics
from hsijax.evaluation.report import OURS, Figure
from hsijax.solvers.simplex import successive_projection

Series = Sequence[float] | np.ndarray

_WIDTH = 10  # inches
_LONGEST_SIDE = 512  # pixels; larger cubes are subsampled
_OUR_COLOUR = "#0b62b8"
_OTHER_COLOURS = ("#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#8c8c8c")
_GASES = {762: "O₂", 940: "H₂O", 1135: "H₂O", 2010: "CO₂"}  # absorptions, by nm
_STYLE: list[Any] = [
    "default",
    {
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlesize": 11,
        "figure.constrained_layout.use": True,
        "figure.constrained_layout.h_pad": 0.07,
        "grid.color": "0.92",
        "legend.frameon": False,
        "savefig.dpi": 130,
    },
]


@style.context(_STYLE)
def pictures(title: str, cubes: dict[str, Cube]) -> Figure:
    """A column per cube: true colour and, unless the first cube is RGB, false colour."""
    cubes = {name: _subsample(cube) for name, cube in cubes.items()}
    first_name, first = next(iter(cubes.items()))
    empty = np.isnan(first.data).all(axis=(0, 1))
    for name, cube in cubes.items():  # All columns show the same bands.
        if cube.data.shape[-1] == len(empty) and not empty.all():
            cubes[name] = dataclasses.replace(cube, data=np.where(empty, np.nan, cube.data))
    views = {"True colour": colour.TRUE_COLOUR}
    if first.data.shape[-1] > 3:
        views["False colour"] = colour.FALSE_COLOUR
    canvas, grid = _image_grid(list(views), list(cubes), first)
    caption = []
    for row, (view, wavelengths) in zip(grid, views.items(), strict=True):
        limits = colour.stretch(first, wavelengths)
        for axes, cube in zip(row, cubes.values(), strict=True):
            axes.imshow(colour.composite(cube, wavelengths, limits))
        bands = colour.shown_bands(first, wavelengths)
        shown = ", ".join(f"{position:.0f}" for position in _positions(first)[bands])
        known = first.wavelengths is not None
        caption.append(f"{view}: {shown} nm." if known else f"{view}, guessed: bands {shown}.")
    caption.append(f"All columns share the stretch of the first ({first_name}). No data is black.")
    return _render(canvas, title, " ".join(caption))


@style.context(_STYLE)
def error_maps(title: str, truth: Cube, estimates: dict[str, Cube]) -> Figure:
    """A column per estimate: each pixel's RMSE and spectral angle."""
    errors = {"RMSE": metrics.pixel_rmse, "Angle (°)": metrics.angles}
    canvas, grid = _image_grid(list(errors), list(estimates), truth)
    palette = colormaps["magma"].with_extremes(bad="0.8")
    true = _subsample(truth).data
    for row, error in zip(grid, errors.values(), strict=True):
        maps = np.stack([error(true, _subsample(cube).data) for cube in estimates.values()])
        wrong = maps[np.isfinite(maps) & (maps > 0)]
        top = np.percentile(wrong, 99) if wrong.size else 1
        for axes, values in zip(row, maps, strict=True):
            image = axes.imshow(values, cmap=palette, vmin=0, vmax=top)
        canvas.colorbar(image, cax=row[-1].inset_axes((1.03, 0, 0.04, 1)), extend="max")
    caption = "Each pixel's error. A row shares one scale, up to its 99th percentile. "
    return _render(canvas, title, caption + "No data is grey.")


@style.context(_STYLE)
def spectra(title: str, truth: Cube, estimates: dict[str, Cube], count: int = 6) -> Figure:
    """Up to `count` spectrally distinct pixels of the truth, and the estimates of them."""
    pixels = _distinct_pixels(truth, count)
    rows = max(1, math.ceil(len(pixels) / 3))
    canvas = matplotlib.figure.Figure((_WIDTH, 3 + 2.3 * rows))
    grid = canvas.add_gridspec(1 + rows, 3, height_ratios=[1.3] + [1] * rows)
    overview = canvas.add_subplot(grid[0, :2])
    _locate(overview, truth, pixels)

    for index, (row, column) in enumerate(pixels):
        axes = canvas.add_subplot(grid[1 + index // 3, index % 3])
        axes.set_title(f"{index + 1}: row {row}, column {column}", loc="left")
        axes.set_xlabel("Band" if truth.wavelengths is None else "Wavelength (nm)")
        axes.grid()
        _trace(axes, _positions(truth), truth.data[row, column], "truth", "black", 2)
        for order, (name, cube) in enumerate(estimates.items()):
            positions = _positions(truth if cube.data.shape == truth.data.shape else cube)
            ink = _OUR_COLOUR if name == OURS else _OTHER_COLOURS[order % len(_OTHER_COLOURS)]
            _trace(axes, positions, cube.data[row, column], name, ink, 1.1)
    if len(pixels):
        key = canvas.add_subplot(grid[0, 2])
        key.legend(*axes.get_legend_handles_labels(), loc="center left", fontsize=11)
        key.set_axis_off()
    caption = "The truth's most distinct pixels, by successive projection: extremes, not averages."
    return _render(canvas, title, caption)


@style.context(_STYLE)
def illumination(title: str, wavelengths: Float[np.ndarray, " bands"], curve: Series) -> Figure:
    """A learned solar and atmospheric curve, with the absorptions that it should show."""
    canvas = matplotlib.figure.Figure((_WIDTH, 3.6))
    axes = canvas.add_subplot(xlabel="Wavelength (nm)", ylabel="Value at a reflectance of 1")
    _trace(axes, wavelengths, np.asarray(curve), "learned", _OUR_COLOUR, 1.5)
    for centre, gas in _GASES.items():
        if wavelengths.min() < centre < wavelengths.max():
            axes.axvline(centre, color="0.75", linewidth=0.8, linestyle=":")
            axes.text(centre, 1.01, gas, ha="center", transform=axes.get_xaxis_transform())
    axes.set_ylim(0)
    caption = "Sunlight, the atmosphere and the sensor's gain in one curve, in the cube's units. "
    return _render(canvas, title, caption + "Dotted lines mark where gases absorb.")


@style.context(_STYLE)
def abundances(title: str, cube: Cube, maps: Mapping[str, metrics.Map]) -> Figure:
    """The cube in true colour, then each named map."""
    rows, aspect = math.ceil((1 + len(maps)) / 4), np.divide(*cube.data.shape[:2])
    canvas = matplotlib.figure.Figure((_WIDTH, rows * (0.4 + 2 * np.clip(aspect, 0.4, 1.5))))
    first, *others = (canvas.add_subplot(rows, 4, i + 1) for i in range(1 + len(maps)))
    first.imshow(colour.composite(cube, colour.TRUE_COLOUR))
    first.set_title("scene")
    for axes, (name, values) in zip(others, maps.items(), strict=True):
        image = axes.imshow(values, vmin=0, vmax=np.nanpercentile(values, 99.5))
        canvas.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.05, 1)))
        axes.set_title(_literal(name[:22]))
    for axes in (first, *others):
        axes.set_axis_off()
    caption = "Fractions of each pixel, each on its own scale. Nothing supervises them: "
    return _render(
        canvas, title, caption + "they are one of many mixtures that give these spectra."
    )


@style.context(_STYLE)
def curves(history: Mapping[str, tuple[Series, Series]]) -> Figure:
    """A panel per quantity, from its steps and values."""
    columns = min(max(len(history), 1), 3)
    rows = max(1, math.ceil(len(history) / columns))
    canvas = matplotlib.figure.Figure((_WIDTH, 3 * rows))
    for index, (name, (steps, values)) in enumerate(history.items(), 1):
        axes = canvas.add_subplot(rows, columns, index, title=_literal(name), xlabel="Step")
        axes.plot(steps, values, color=_OUR_COLOUR, marker="." if len(steps) < 30 else "")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        axes.grid()
        finite = np.asarray(values)[np.isfinite(values)]
        if finite.size and 0 < 10 * finite.min() < finite.max():
            axes.set_yscale("log")
    return _render(canvas, "Training", "Curves that span over a decade are on logarithmic axes.")


@style.context(_STYLE)
def gallery(title: str, caption: str, rows: Sequence[tuple[str, Sequence[np.ndarray]]]) -> Figure:
    """Named rows of square images: RGB bytes, or maps of values from 0 to 1."""
    first = rows[0][1]
    like = Cube(np.atleast_3d(first[0]))
    canvas, grid = _image_grid([name for name, _ in rows], [""] * len(first), like)
    for panels, (_, images) in zip(grid, rows, strict=True):
        for axes, image in zip(panels, images, strict=True):
            axes.imshow(image, vmin=0, vmax=1, interpolation="nearest")
    return _render(canvas, title, caption)


@style.context(_STYLE)
def spectral_panels(title: str, caption: str, cubes: dict[str, Cube]) -> Figure:
    """A panel per cube, with the spectrum of every one of its few pixels."""
    canvas = matplotlib.figure.Figure((_WIDTH, 3.2))
    panels = canvas.subplots(1, len(cubes), squeeze=False)[0]
    for axes, (name, cube) in zip(panels, cubes.items(), strict=True):
        axes.set(title=name, xlabel="Band" if cube.wavelengths is None else "Wavelength (nm)")
        axes.grid()
        for index, values in enumerate(cube.data.reshape(-1, cube.data.shape[-1])):
            _trace(axes, _positions(cube), values, "", f"C{index % 10}", 0.9)
    return _render(canvas, title, caption)


def _image_grid(
    rows: list[str], columns: list[str], like: Cube
) -> tuple[matplotlib.figure.Figure, np.ndarray]:
    """Bare, labelled panels in the proportions of a cube."""
    aspect = np.clip(like.data.shape[0] / like.data.shape[1], 0.25, 2)
    side = min((_WIDTH - 1) / len(columns), 4 / aspect)
    size = side * len(columns) + 1, max(side * aspect, 1) * len(rows) + 0.6
    canvas = matplotlib.figure.Figure(size, layout="compressed")
    grid = canvas.subplots(
        len(rows), len(columns), squeeze=False, subplot_kw={"xticks": [], "yticks": []}
    )
    for axes in grid.flat:
        axes.set_frame_on(False)
    for axes, name in zip(grid[0], columns, strict=True):
        axes.set_title(_literal(name))
    for axes, name in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(name)
    return canvas, grid


def _distinct_pixels(cube: Cube, count: int) -> Int[np.ndarray, "pixels 2"]:
    """Rows and columns of extreme pixels, judged on the bands that have data."""
    data = _subsample(cube).data
    data = data[..., np.isfinite(data).any(axis=(0, 1))]
    known = np.isfinite(data).all(axis=-1)
    if not data[known].size:
        return np.empty((0, 2), int)
    scaled = data[known] / (np.abs(data[known]).max() or 1)
    picks = dict.fromkeys(successive_projection(scaled, count).tolist())
    return np.argwhere(known)[list(picks)] * _stride(cube)


def _locate(axes: Axes, cube: Cube, pixels: Int[np.ndarray, "pixels 2"]) -> None:
    """The cube in true colour, with the pixels ringed and numbered."""
    axes.imshow(colour.composite(_subsample(cube), colour.TRUE_COLOUR))
    axes.set_axis_off()
    badge = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.5}
    for number, (row, column) in enumerate(pixels / _stride(cube), 1):
        axes.plot(column, row, "o", color="yellow", fillstyle="none", clip_on=False)
        turn = 2 * math.pi * number / len(pixels)  # keeps the numbers of close pixels apart
        offset = 14 * math.cos(turn) - 3, 14 * math.sin(turn) - 3
        axes.annotate(str(number), (column, row), offset, textcoords="offset points", bbox=badge)


def _trace(
    axes: Axes,
    positions: Float[np.ndarray, " bands"],
    values: Float[np.ndarray, " bands"],
    name: str,
    ink: str,
    width: float,
) -> None:
    """A spectrum in ascending order, broken where bands are missing; dotted if there are few."""
    order = np.argsort(positions)
    spacing = np.diff(positions[order])
    gaps = 1 + np.flatnonzero(spacing > 3 * (np.median(spacing) if spacing.size else 0))
    broken = (np.insert(series[order], gaps, np.nan) for series in (positions, values))
    marker = "." if len(values) < 20 else ""
    axes.plot(*broken, label=_literal(name), color=ink, linewidth=width, marker=marker)


def _positions(cube: Cube) -> Float[np.ndarray, " bands"]:
    """The wavelengths, or else the bands' numbers from 1."""
    return np.arange(cube.data.shape[-1]) + 1.0 if cube.wavelengths is None else cube.wavelengths


def _stride(cube: Cube) -> int:
    return math.ceil(max(cube.data.shape[:2]) / _LONGEST_SIDE)


def _subsample(cube: Cube) -> Cube:
    return dataclasses.replace(cube, data=cube.data[:: _stride(cube), :: _stride(cube)])


def _literal(name: str) -> str:
    """Keeps matplotlib from reading a name as mathematics."""
    return name.replace("$", r"\$")


def _render(canvas: matplotlib.figure.Figure, title: str, caption: str) -> Figure:
    png = io.BytesIO()
    canvas.savefig(png, format="png", backend="agg", metadata={"Software": None})
    return Figure(title, caption, png.getvalue())

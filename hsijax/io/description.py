"""What a file holds, and what was assumed in reading it."""

import contextlib
import dataclasses
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hsijax.cube import Encoding, Scene
from hsijax.errors import UserError
from hsijax.io import links
from hsijax.io.band_metadata import band_ranges
from hsijax.io.limits import check_memory
from hsijax.io.options import NO_OPTIONS, ReadOptions
from hsijax.io.parts import Part
from hsijax.io.reading import kind_of, open_scene
from hsijax.io.sentinel2.names import band_name
from hsijax.io.sentinel2.platforms import platform_of
from hsijax.io.sentinel2.stacks import as_sentinel2
from hsijax.io.tables.libraries import ARRAY_FILES, read_library
from hsijax.io.tables.wavelengths import read_bands
from hsijax.io.text import TABLES

_VALUES_PER_WINDOW = 2**22


def describe(path: str | Path, options: ReadOptions = NO_OPTIONS) -> str:
    """A report for people. It reads every pixel, so it refuses whatever `read` would.

    Of a remote image it reads the middle. The refusal of a library or a table says what it holds.
    """
    try:
        return _image(path, options)
    except UserError as error:
        if not links.is_url(path) and (contents := _other_contents(Path(path), options)):
            raise UserError(f"{error}\n{contents}") from error
        raise


def _image(path: str | Path, options: ReadOptions) -> str:
    def middle(scene: Scene) -> tuple[range, range]:
        rows, columns, _ = scene.shape
        return range(rows // 2, rows // 2 + 1), range(columns // 2, columns // 2 + 1)

    with _notes() as notes, open_scene(path, dataclasses.replace(options, area=middle)) as scene:
        facts = {"read as": kind_of(path, options)} | _facts(scene) | _values(scene)
        if not platform_of(scene) and _may_be_sentinel2(scene):
            own = len(notes)
            try:
                as_sentinel2(scene)
            except UserError as error:
                notes.append(str(error))
            notes[own:] = [f"(as Sentinel-2) {note}" for note in notes[own:]]
    return _report(scene.name, scene.name, facts, notes)


def _may_be_sentinel2(scene: Scene) -> bool:
    is_named = "B02" in map(band_name, scene.band_names or ())
    most = 13 if scene.wavelengths is not None else 29
    return is_named or 10 <= scene.shape[2] <= most


def _other_contents(path: Path, options: ReadOptions) -> str | None:
    """A report on a spectral library or a table of wavelengths, or why a table is neither."""
    keywords = {key: getattr(options, key) for key in options.given(*vars(options))}
    suffix, causes = path.suffix.lower(), []
    with _notes() as notes:
        try:
            library = read_library(path, **keywords)
            count, bands = library.spectra.shape
            # Any matrix would pass for a library.
            if suffix not in ARRAY_FILES or library.names[0] != "spectrum 1":
                facts = {
                    "spectra": _named(count, library.names),
                    "bands": str(bands),
                    "wavelengths": _span(library.wavelengths),
                }
                return _report("As a spectral library:", str(path), facts, notes)
        except UserError as error:
            causes.append(f"As a spectral library: {error}")
    with _notes() as notes:
        try:
            centres, fwhm = read_bands(path)
        except UserError as error:
            causes.append(f"As a table of wavelengths: {error}")
            return "\n".join(causes) if suffix in TABLES and path.is_file() else None
    facts = {"bands": str(len(centres)), "wavelengths": _span(centres), "FWHM": _span(fwhm)}
    return _report("As a table of wavelengths:", str(path), facts, notes)


def _report(title: str, name: str, facts: dict[str, str], notes: list[str]) -> str:
    # A note may name the file by its ENVI header.
    stem = name.removesuffix(Path(name).suffix)
    own = rf"(?<!\S)({re.escape(name)}(\.hdr)?|{re.escape(stem)}\.hdr)"
    notes = [
        re.sub(f"{own}(?= )", "it", re.sub(f"{own}: ", "", note, count=1), count=1)
        for note in dict.fromkeys(notes)
    ]
    lines = [title, *(f"  {key + ':':<13}{value}" for key, value in facts.items())]
    lines.append("  assumptions:" + ("" if notes else " none"))
    lines += [f"    - {note}" for note in notes]
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


@contextlib.contextmanager
def _notes() -> Iterator[list[str]]:
    """Collects what the readers say, in place of logging it."""
    notes: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notes.append("warning: " * (record.levelno > logging.INFO) + record.getMessage())

    logger, collector = logging.getLogger(__package__), Collector()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(collector)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield notes
    finally:
        logger.removeHandler(collector)
        logger.setLevel(level)
        logger.propagate = propagate


def _facts(scene: Scene) -> dict[str, str]:
    whole = scene.whole if isinstance(scene, Part) else scene
    (rows, columns, _), bands = whole.shape, scene.shape[2]
    encoding = scene.encoding or Encoding()
    units = f"{encoding.dtype}, as stored"
    if (encoding.scale, encoding.offset) != (1, 0):
        units = f"{encoding.dtype} x {encoding.scale:g} {encoding.offset:+g}"
    if platform := platform_of(scene):
        units = f"Sentinel-{platform} reflectance, from {units}"
    transform = whole.transform and ", ".join(f"{value:.10g}" for value in whole.transform[:6])
    return {
        "size": f"{rows} rows x {columns} columns",
        "bands": _named(bands, scene.band_names),
        "wavelengths": _span(scene.wavelengths),
        "FWHM": _span(scene.fwhm),
        "CRS": scene.crs.to_string() if scene.crs else "unknown",
        "transform": transform or "unknown",
        "units": units,
        "no-data": "none declared" if encoding.nodata is None else f"{encoding.nodata:g}",
    }


def _named(count: int, names: tuple[str, ...] | None) -> str:
    if names and len("".join(names)) > 80 and len(names) > 4:
        names = (*names[:2], "...", names[-1])
    return f"{count} ({', '.join(names)})" if names else str(count)


def _span(nanometres: np.ndarray | None) -> str:
    return "unknown" if nanometres is None else f"{nanometres.min():g} to {nanometres.max():g} nm"


def _values(scene: Scene) -> dict[str, str]:
    """The range of the values. Of an image that memory cannot hold, only a corner is read."""
    rows, columns, bands = scene.shape
    side = math.isqrt(_VALUES_PER_WINDOW // bands)
    part = ""
    if isinstance(scene, Part) and scene.whole.shape[:2] != (rows, columns):
        part = f" (only {rows} x {columns} pixels around the middle were fetched)"
    try:
        check_memory(scene.name, scene.shape)
    except UserError:
        rows, columns = min(rows, side), min(columns, side)
        part = " (upper-left corner only: the image is larger than memory)"
    low, high, missing = np.nan, np.nan, np.zeros(bands, int)
    for row in range(0, rows, side):
        for column in range(0, columns, side):
            values = scene.window(
                slice(row, min(row + side, rows)), slice(column, min(column + side, columns))
            )
            low = np.fmin(low, np.fmin.reduce(values, axis=None))
            high = np.fmax(high, np.fmax.reduce(values, axis=None))
            missing += np.isnan(values).sum(axis=(0, 1))
    share, empty = missing.mean() / (rows * columns), band_ranges(missing == rows * columns)
    facts = {"values": f"{low:g} to {high:g}; {share:.2%} no data{part}"}
    bad = "" if scene.good_bands is None else band_ranges(~scene.good_bands)
    return facts | {
        key: text for key, text in {"empty bands": empty, "bad bands": bad}.items() if text
    }

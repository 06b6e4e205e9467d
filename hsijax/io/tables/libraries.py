"""Spectral libraries: ENVI .sli, MATLAB, NumPy, CSV and the USGS splib07 text folders."""

import dataclasses
import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from hsijax.errors import UserError
from hsijax.io.band_metadata import Spectrum, to_nanometres
from hsijax.io.formats import envi, matlab, npy
from hsijax.io.formats.named_arrays import WAVELENGTH_NAMES, Variables
from hsijax.io.limits import check_memory
from hsijax.io.options import SENTINEL2_OPTIONS, ReadOptions, flag
from hsijax.io.stored_values import Decoder, check_scaling
from hsijax.io.tables.layouts import numbered, spectra_in
from hsijax.io.tables.wavelengths import bands_for, read_wavelengths
from hsijax.io.text import existing, read_lines

logger = logging.getLogger(__name__)

_DELETED_BELOW = -1e30  # USGS writes -1.23e34, rounded in several ways
_NOT_A_SPECTRUM = re.compile(
    r"(wavelengths?|wavenumbers?|bandpass|fwhm|resolution|error ?bars?|totals?$)(?![a-z])",
    re.IGNORECASE,
)

ARRAY_FILES = {".mat": matlab.open_matlab, ".npy": npy.open_npy, ".npz": npy.open_npz}


@dataclasses.dataclass(frozen=True, eq=False)
class Library:
    """Named spectra, with NaN for deleted channels. Wavelengths are in nm and need not ascend."""

    spectra: Float[np.ndarray, "count bands"]
    wavelengths: Spectrum | None
    names: tuple[str, ...]

    def resample(self, wavelengths: Float[np.ndarray, " new"]) -> Float[np.ndarray, "count new"]:
        """Each spectrum interpolated over its valid channels, and flat past their ends."""
        if self.wavelengths is None:
            raise UserError(
                f"The library has no wavelengths. Give a table of them with {flag('wavelengths')}."
            )
        order = np.argsort(self.wavelengths, kind="stable")
        source = self.wavelengths[order]
        resampled = np.full((len(self.spectra), len(wavelengths)), np.nan, np.float32)
        for row, spectrum in zip(resampled, self.spectra[:, order], strict=True):
            if (valid := np.isfinite(spectrum)).any():
                row[:] = np.interp(wavelengths, source[valid], spectrum[valid])
        return resampled


def read_library(path: str | Path, *, reflectance: bool = True, **keywords: Any) -> Library:
    """A library's spectra. The keywords are `variable`, `wavelengths`, `scale` and `offset`.

    With `reflectance`, values that are too large for it draw a warning.
    """
    path, options = existing(path), ReadOptions.from_keywords(keywords)
    suffix = path.suffix.lower()
    options.refuse(path, *SENTINEL2_OPTIONS, because="it is a spectral library")
    if suffix not in ARRAY_FILES:
        options.refuse(path, "variable", because="only .mat and .npz files have variables")
    if suffix == ".spc":
        raise UserError(f"{path} lists a sensor's bands, not spectra. Give a spectral library.")
    if path.is_dir():
        library = _read_splib(path)
    elif suffix in ARRAY_FILES:
        library = _read_variables(ARRAY_FILES[suffix](path), options)
    elif suffix in (".hdr", *envi.DATA_SUFFIXES):
        library, options = _read_envi(path, options)
    else:
        library = Library(*spectra_in(path))
    kept = [i for i, name in enumerate(library.names) if not _NOT_A_SPECTRUM.match(name)]
    if not kept:
        raise UserError(f"{path} holds no spectra. Give a spectral library.")
    if dropped := len(library.names) - len(kept):
        logger.info(
            "%s: %d records of wavelengths, widths, errors or totals are dropped.", path, dropped
        )
    stored = library.spectra[kept]
    spectra = Decoder(path, stored.dtype.name)(stored)
    spectra[spectra < _DELETED_BELOW] = np.nan
    spectra = (spectra + np.float32(options.offset or 0)) * np.float32(options.scale or 1)
    if reflectance and (spectra > 2).mean() > 0.25:
        logger.warning("%s: values are too large for reflectance; see %s.", path, flag("scale"))
    wavelengths = library.wavelengths
    if options.wavelengths is not None:
        wavelengths = bands_for(path, spectra.shape[1], options.wavelengths)[0]
    return Library(spectra, wavelengths, tuple(library.names[i] for i in kept))


def _read_envi(path: Path, options: ReadOptions) -> tuple[Library, ReadOptions]:
    """The library, and the options that its header has not already applied."""
    header, data = envi.open_pair(path)
    (count, bands, planes), window, encoding = envi.open_values(header, data)
    if planes != 1 or not (header.is_library or data.suffix.lower() == ".sli"):
        raise UserError(f"{path} is an image, not a spectral library. Use hsijax.read.")
    if (encoding.scale, encoding.offset) != (1, 0):
        check_scaling(str(path), options, encoding.scale, encoding.offset / encoding.scale)
        options = dataclasses.replace(options, scale=None, offset=None)
    check_memory(path, (count, bands))
    spectra = window(slice(0, count), slice(0, bands))[..., 0]
    names = header.names("spectra names", count) or numbered(count)
    return Library(spectra, header.bands(bands)[0], names), options


def _read_variables(variables: Variables, options: ReadOptions) -> Library:
    """A matrix, whose wavelengths or names tell which axis is which."""
    path, arrays = variables.path, variables.arrays
    matrices = [
        n for n, v in arrays.items() if v.numeric and len(v.shape) == 2 and min(v.shape) > 1
    ]
    chosen = variables.choose(matrices, options.variable, "matrix")
    if (matrix := variables.load(chosen)).ndim != 2:
        raise UserError(f"{path}: {chosen!r} is {matrix.shape}. Give a matrix of spectra.")
    table = options.wavelengths
    centres = read_wavelengths(table) if table else variables.find(*WAVELENGTH_NAMES)
    lists = {math.prod(v.shape): name for name, v in arrays.items() if not v.numeric}
    rows, columns = matrix.shape
    if rows != columns and centres is not None and len(centres) in matrix.shape:
        in_columns = len(centres) == rows
    elif (rows in lists) != (columns in lists):
        in_columns = columns in lists
    else:
        in_columns = path.suffix.lower() == ".mat"
        layout = "column" if in_columns else "row"
        logger.warning("%s: each %s of %r is taken as a spectrum.", path, layout, chosen)
    spectra = matrix.T if in_columns else matrix
    count, bands = spectra.shape
    names = variables.load(lists[count]).astype(str).ravel().tolist() if count in lists else None
    return Library(spectra, variables.bands(bands)[0], tuple(names or numbered(count)))


def _read_splib(folder: Path) -> Library:
    """Text records. Those of different spectrometers share the union of their wavelengths."""
    paths = [
        path
        for path in sorted(folder.rglob("*.txt"))
        if "errorbars" not in str(path.relative_to(folder)).lower() and path.name[0] != "."
    ]
    records = [record for path in paths if (record := _read_record(path))]
    tables = [record for record in records if record[0].lower().startswith("wavelength")]
    if not tables:  # a chapter's wavelengths are in the folder above it
        above = sorted(folder.absolute().parent.glob("*Wavelengths*.txt"))
        tables = [record for path in above if (record := _read_record(path))]
    records = [record for record in records if not _NOT_A_SPECTRUM.match(record[0])]
    if not records:
        raise UserError(f"{folder} holds no splib07 text records. Give a spectral library.")
    grids = {}
    for length in {len(values) for _, values in records}:
        matching = {tuple(values) for _, values in tables if len(values) == length}
        if len(matching) != 1:
            raise UserError(
                f"{folder} has spectra of {length} channels and {len(matching)} wavelength files "
                "of that length. Keep exactly one such file in the folder."
            )
        grids[length] = np.asarray(to_nanometres(folder, np.array(matching.pop()), None, "um")[0])
    several = len(grids) > 1
    wavelengths = np.concatenate(list(grids.values()))
    wavelengths = np.unique(wavelengths) if several else wavelengths
    spectra = np.full((len(records), len(wavelengths)), np.nan, np.float32)
    for row, (_, values) in zip(spectra, records, strict=True):
        row[np.searchsorted(wavelengths, grids[len(values)]) if several else slice(None)] = values
    return Library(spectra, wavelengths, tuple(name for name, _ in records))


def _read_record(path: Path) -> tuple[str, Spectrum] | None:
    """A title such as `splib07a Record=5: Name`, then a value per line."""
    title, *lines = read_lines(path)
    if not (match := re.search(r"Record=\s*\d+:(.*)", title)):
        logger.info("%s is not a splib07 record; skipped.", path)
        return None
    try:
        return match[1].strip(), np.array(" ".join(lines).split(), float)
    except ValueError as error:
        raise UserError(f"{path}: a line is not a number ({error}). Correct it.") from error

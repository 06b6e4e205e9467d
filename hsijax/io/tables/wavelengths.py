"""Tables of band centres: text, CSV, an ENVI header or an AVIRIS .spc file."""

import logging
import re
from pathlib import Path

import numpy as np

from hsijax.errors import UserError
from hsijax.io.band_metadata import Spectrum, find_unit, nanometres_in, to_nanometres
from hsijax.io.formats.envi_header import read_header
from hsijax.io.options import flag
from hsijax.io.tables.delimited import Table, is_index, read_table
from hsijax.io.text import existing

logger = logging.getLogger(__name__)

CENTRE = re.compile(r"wave|lambda|\u03bb|cent(er|re|ral)|(?<![a-z])(c?wl|wvl)(?![a-z])", re.I)
_WIDTH = re.compile(r"fwhm|width|bandpass|resolution", re.I)


def read_wavelengths(path: str | Path) -> Spectrum:
    """A table's band centres in nm, in its own order."""
    return read_bands(path)[0]


def read_bands(path: str | Path) -> tuple[Spectrum, Spectrum | None]:
    """A table's band centres and, if it has them, widths, in nm."""
    path = existing(path)
    if path.suffix.lower() == ".hdr":
        header = read_header(path)
        centres, fwhm = header.bands(header.integer("samples" if header.is_library else "bands"))
    else:
        centres, fwhm = _from_table(path, read_table(path))
    if centres is None:
        raise UserError(f"{path} lists no wavelengths. Give a table with one row per band.")
    return centres, fwhm


def bands_for(name: str | Path, count: int, table: str) -> tuple[Spectrum, Spectrum | None]:
    """The centres and widths that the option `wavelengths` gives to a file of `count` bands."""
    centres, fwhm = read_bands(table)
    if len(centres) != count:
        raise UserError(
            f"{name} has {count} bands, but {table} lists {len(centres)} wavelengths. Give "
            f"{flag('wavelengths')} a table without the bands that the file lacks."
        )
    logger.info("%s: wavelengths are from %s.", name, table)
    return centres, fwhm


def wavelength_column(path: Path, table: Table) -> int:
    """The column titled as wavelengths, or else the first that does not number the rows."""
    titles = table.titles or [""] * table.values.shape[1]
    columns = [j for j, title in enumerate(titles) if not _WIDTH.search(title)]
    titled = [j for j in columns if CENTRE.search(titles[j])]
    if len(titled) > 1:
        raise UserError(
            f"{path}: the columns {', '.join(repr(titles[j]) for j in titled)} could each be the "
            "wavelengths. Keep one."
        )
    if any(re.search("wave.?number", titles[j], re.I) for j in titled):
        raise UserError(f"{path} lists wavenumbers. Convert them to nanometres.")
    found = titled or [j for j in columns if not is_index(table.values[:, j])]
    if not found or not (titled or _is_ordered(table.values[:, found[0]])):
        raise UserError(f"{path} has no column of wavelengths. Add one titled 'wavelength'.")
    return found[0]


def has_only_band_numbers(table: Table) -> bool:
    """Whether a first column titled "band" numbers the rows, and none is titled as wavelengths."""
    first, *others = table.titles or [""]
    return first == "band" and is_index(table.values[:, 0]) and not any(map(CENTRE.search, others))


def _is_ordered(column: Spectrum) -> bool:
    """Whether values rise or fall, but for the few steps back where spectrometers overlap."""
    steps = np.sign(np.diff(column))
    return max((steps > 0).sum(), (steps < 0).sum()) >= 0.75 * len(steps)


def _from_table(path: Path, table: Table) -> tuple[Spectrum | None, Spectrum | None]:
    if len(table.values) == 1 and table.titles is None:  # a list on one line
        table = Table(table.values.T, None, None)
    columns, centre = table.values.T, wavelength_column(path, table)
    titles = table.titles or [""] * len(columns)
    widths = [j for j, title in enumerate(titles) if _WIDTH.search(title)]
    if table.titles is None and centre + 1 < len(columns):
        if (columns[centre + 1] > columns[centre] / 2).any():
            raise UserError(
                f"{path}: the column after the wavelengths is too large for band widths. Give "
                "one row per band, under the titles 'wavelength' and 'fwhm'."
            )
        logger.info("%s: column %d is taken as wavelength, the next as FWHM.", path, centre + 1)
        widths = [centre + 1]
    unit = find_unit(titles[centre])
    centres, fwhm = columns[centre], columns[widths[0]] if widths else None
    if widths and (own_unit := find_unit(titles[widths[0]])):
        centres, unit = to_nanometres(path, centres, None, unit)[0], "nm"
        fwhm = (columns[widths[0]] * nanometres_in(own_unit)).round(9)
    return to_nanometres(path, centres, fwhm, unit)

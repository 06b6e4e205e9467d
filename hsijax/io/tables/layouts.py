"""Spectra in a text table: a column for each, or a row for each."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hsijax.errors import UserError
from hsijax.io.band_metadata import UNIT, Spectrum, find_unit, to_nanometres
from hsijax.io.tables.delimited import Table, is_index, read_table
from hsijax.io.tables.wavelengths import CENTRE, has_only_band_numbers, wavelength_column

Spectra = tuple[Float[np.ndarray, "count bands"], Spectrum | None, tuple[str, ...]]  # with names

_TITLE = re.compile(rf"[^\d.]{{0,12}}?(\d+(?:[.,]\d+)?)[ _(\[]*(?:{UNIT})?[)\]]?", re.IGNORECASE)
_NAMES = re.compile(r"(.*[ _.])?(id|name|sample|spectrum|plot|no|number)\.?", re.IGNORECASE)
_BRIGHTEST = 1.5  # Values up to this could be reflectance as well as micrometres.


def spectra_in(path: Path) -> Spectra:
    """The values, the wavelengths in nm and the names."""
    table = read_table(path)
    if table.titles is None and (table.labels or _starts_with_wavelengths(table)):
        return _under_numbers(path, table)
    if table.titles and has_only_band_numbers(table):
        return table.values.T[1:], None, tuple(table.titles[1:])
    if table.titles and _is_titled_by_wavelength(table, table.titles):
        return _under_titles(path, table, table.titles)
    return _in_columns(path, table)


def numbered(count: int, names: Sequence[str] | None = None) -> tuple[str, ...]:
    """The names, with a number for each that is lacking."""
    return tuple(name or f"spectrum {i + 1}" for i, name in enumerate(names or [""] * count))


def _under_numbers(path: Path, table: Table) -> Spectra:
    values = table.values
    if np.isnan(values[0, 0]) and is_index(values[1:, 0]):  # Rows are numbered, as pandas does.
        values = values[:, 1:]
    corner, *names = table.labels or [""] * len(values)
    centres = to_nanometres(path, values[0], None, find_unit(corner))[0]
    return values[1:], centres, numbered(len(names), names)


def _under_titles(path: Path, table: Table, titles: list[str]) -> Spectra:
    first = table.values[:, 0]
    skipped = int(not _are_optical(_in_title(titles[:1])) and (first == np.rint(first)).all())
    if skipped and table.labels and not _NAMES.fullmatch(titles[0]):
        skipped = 0
    titles, values = titles[skipped:], table.values[:, skipped:]
    for title in titles:
        if not _TITLE.fullmatch(title):
            raise UserError(
                f"{path}, line {table.title_line}: {title!r} is not a wavelength, as the titles "
                "beside it are. Correct it, or remove its column."
            )
    names = table.labels or ([f"{number:g}" for number in first] if skipped else None)
    centres = to_nanometres(path, _in_title(titles), None, find_unit(titles[0]))[0]
    return values, centres, numbered(len(values), names)


def _in_columns(path: Path, table: Table) -> Spectra:
    hint = "If each row is a spectrum, give each column its wavelength as its title."
    try:
        column = wavelength_column(path, table)
    except UserError as error:
        if table.labels is None:
            raise
        raise UserError(f"{error} {hint}") from error
    titles, centres = table.titles or [""] * table.values.shape[1], table.values[:, column]
    has_named_rows = table.labels or _NAMES.fullmatch(titles[0])
    if has_named_rows and not _names_wavelengths(titles[column]) and centres.max() <= _BRIGHTEST:
        raise UserError(
            f"{path} has no column titled 'wavelength', and {titles[column]!r} could be one or "
            f"could be reflectance. Give it that title. {hint}"
        )
    others = [
        j
        for j, values in enumerate(table.values.T)
        if j > column or (j < column and not is_index(values))
    ]
    names = tuple(titles[j] for j in others) if table.titles else numbered(len(others))
    wavelengths = to_nanometres(path, centres, None, find_unit(titles[column]))[0]
    return table.values.T[others], wavelengths, names


def _is_titled_by_wavelength(table: Table, titles: list[str]) -> bool:
    """Unless a column is the wavelengths: spectra may be named 401 and 402, too."""
    found, first = _in_title(titles), table.values[:, 0]
    words = [title for title, number in zip(titles, found, strict=True) if np.isnan(number)]
    has_named_rows = table.labels or _NAMES.fullmatch(titles[0]) or is_index(first)
    if titles[0] in words and not has_named_rows and _are_optical(first):
        return False
    numbers = found[np.isfinite(found)]
    enough = len(numbers) >= max(len(words), 2)
    return enough and _are_optical(numbers) and not any(map(_names_wavelengths, words))


def _starts_with_wavelengths(table: Table) -> bool:
    """Whether the first row holds nanometres, and the rows below it start with none."""
    top, below = table.values[0], table.values[1:, 0]
    top = top[1:] if np.isnan(top[0]) else top
    is_row = len(top) > 1 and _are_optical(top) and top.min() > 100
    return bool(is_row and len(below) and (below < 100).all())


def _in_title(titles: Sequence[str]) -> Spectrum:
    """The number in titles such as 450, X450 and 0.45 um, and NaN for any other."""
    matches = map(_TITLE.fullmatch, titles)
    return np.array([float(match[1].replace(",", ".")) if match else np.nan for match in matches])


def _are_optical(numbers: Spectrum) -> bool:
    """In nanometres, or else in micrometres, which whole numbers are not taken for."""
    nanometres = (
        numbers if (numbers == np.rint(numbers)).all() or numbers.max() > 100 else 1e3 * numbers
    )
    return bool(((nanometres >= 200) & (nanometres <= 25_000)).all())


def _names_wavelengths(title: str) -> bool:
    return bool(CENTRE.search(title) or find_unit(title))

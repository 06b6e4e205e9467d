"""Tables of numbers as people and spreadsheets save them."""

import collections
import csv
import dataclasses
import logging
import re
import unicodedata
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hsijax.errors import UserError
from hsijax.io.band_metadata import UNIT, find_unit
from hsijax.io.text import read_lines

logger = logging.getLogger(__name__)

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_GROUP = r"[ '\u2019]"

Row = tuple[int, list[str]]  # the line number and the cells


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A table's numeric columns, with NaN for empty cells.

    Attributes:
        titles: Each numeric column's title, if there is a header.
        labels: The first column of text, if there is one.
        title_line: The number of the line above the values.
    """

    values: Float[np.ndarray, "rows columns"]
    titles: list[str] | None
    labels: list[str] | None
    title_line: int = 0


def read_table(path: Path) -> Table:
    """Finds the delimiter, the decimal mark and the header. A stray cell is refused by its line."""
    rows = _split(path)
    comma = _has_decimal_commas([cell for _, cells in rows for cell in cells])
    width = _usual_width(rows)
    parsed = [[_number(cell, comma) for cell in _padded(cells, width)] for _, cells in rows]
    numeric = [j for j in range(width) if _mostly_numbers([row[j] for row in parsed])]
    cells = [[row[j] for j in numeric] for row in parsed]
    is_data = [None not in row and not np.isnan(np.array(row, float)).all() for row in cells]
    if not any(is_data):
        raise UserError(f"{path} holds no column of numbers. Give one row per band.")
    start = is_data.index(True)
    while start and _is_damaged_data(rows[:start], cells[start - 1], numeric[0], width):
        start -= 1
    for (line, texts), numbers in zip(rows[start:], cells[start:], strict=True):
        if None in numbers:
            stray = texts[numeric[numbers.index(None)]]
            raise UserError(f"{path}, line {line}: {stray!r} is not a number. Correct the line.")
        if len(texts) < width or any(texts[width:]):
            raise UserError(
                f"{path}, line {line}: {len(texts)} cells where most lines have {width}. "
                "Correct or remove the line."
            )
    header = _header(path, rows[:start], width)
    text = [j for j in range(width) if any(row[j] is None for row in parsed[start:])]
    for j, title in enumerate(header or ()):
        if title and j not in (*numeric, *text):
            logger.warning("%s: the column %r has no values, and is left out.", path, title)
    return Table(
        np.array(cells[start:], float),
        [header[j] for j in numeric] if header else None,
        [texts[text[0]] for _, texts in rows[start:]] if text else None,
        rows[start - 1][0] if start else 0,
    )


def is_index(column: Float[np.ndarray, " rows"]) -> bool:
    """Whether a column numbers the rows, perhaps with gaps."""
    whole = np.array_equal(column, np.rint(column))
    return bool(whole and column[0] < 100 and (np.diff(column) > 0).all())


def _split(path: Path) -> list[Row]:
    lines = [
        (number, line)
        for number, line in enumerate(read_lines(path), 1)
        if line.strip(' \t,;|"\u00a0')
        and not re.match(r'\s*(#(?!N/A|[A-Z/0]+[!?])|//|```|"?sep=)', line)
    ]
    if not lines:
        raise UserError(f"{path} is empty. Give one row per band.")
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for _, line in lines) > len(lines):
            break
    else:
        delimiter = " "
    if delimiter == "," and all(re.fullmatch(r"\s*\d+,\d+\s*", line) for _, line in lines[1:]):
        first = [float(line.split(",")[0]) for _, line in lines[1:]]
        if "," not in lines[0][1]:
            delimiter = ";"  # one titled column, with decimal commas
        elif lines[0][1].strip()[0].isdigit() and first and not is_index(np.array(first)):
            raise UserError(
                f"{path}, line {lines[0][0]}: {lines[0][1]!r} may be two numbers, or one with a "
                "decimal comma. Add a header line, or use decimal points."
            )
    texts = [line.strip() if delimiter == " " else line for _, line in lines]
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    try:
        return [(lines[reader.line_num - 1][0], [c.strip() for c in cells]) for cells in reader]
    except csv.Error as error:
        raise UserError(f"{path} is not a table ({error}). Check its quotation marks.") from error


def _usual_width(rows: list[Row]) -> int:
    widths = collections.Counter(len(cells) for _, cells in reversed(rows))
    return widths.most_common(1)[0][0]


def _padded(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]


def _has_decimal_commas(cells: list[str]) -> bool:
    """Cells such as 1,250 and 1.250 fit either convention, so the others decide."""
    numbers = [cell for cell in cells if re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell)]
    clear = [cell for cell in numbers if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell)]
    for group in (clear, numbers):
        marks = [max(",.", key=cell.rfind) for cell in group if "," in cell or "." in cell]
        if marks:
            return 2 * marks.count(",") > len(marks)
    return False


def _number(cell: str, decimal_comma: bool) -> float | None:
    """A cell's value: NaN if it is empty, None if it is text."""
    cell = unicodedata.normalize("NFKC", cell)
    if cell.lower() in _MISSING:
        return np.nan
    thousands, mark = (r"\.", ",") if decimal_comma else (",", r"\.")
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(({thousands}|{_GROUP})\d{{3}})+({mark}\d*)?", cell):
        cell = re.sub(f"{thousands}|{_GROUP}", "", cell)
    if re.fullmatch(rf"[-+]?(\d+({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?", cell):
        return float(cell.replace(",", "."))
    return None


def _mostly_numbers(column: list[float | None]) -> bool:
    numbers = [i for i, value in enumerate(column) if value is not None and not np.isnan(value)]
    return bool(numbers) and len(numbers) > column[numbers[0] :].count(None)


def _is_damaged_data(above: list[Row], numbers: list[float | None], first: int, width: int) -> bool:
    """Whether the line above the numbers is one of them gone wrong. Titles may be numbers too."""
    *earlier, (_, texts) = above
    is_wavelength = (re.fullmatch(rf"[\d.,]+ ?({UNIT})", text, re.I) for text in texts[1:])
    if len(texts) != width or (width > 2 and all(is_wavelength)):
        return False
    if re.match(r"\W*\d", texts[first]) and not re.search(r"[^\W\d]{3}", texts[first]):
        return True
    has_numbers = any(number is not None and not np.isnan(number) for number in numbers)
    return has_numbers and any(len(cells) == width and all(cells[1:]) for _, cells in earlier)


def _header(path: Path, above: list[Row], width: int) -> list[str] | None:
    """The last line of titles above the numbers, joined with a line of units if one follows."""
    rows = [cells for _, cells in above if width == 1 or sum(map(bool, cells)) >= max(width - 1, 2)]
    if not rows:
        return None
    if width == 1:
        return [" ".join(rows[-1])]
    if len(rows[-1]) < width or any(rows[-1][width:]):
        if path.suffix.lower() == ".csv":
            raise UserError(
                f"{path}: the header has {len(rows[-1])} cells and the rows have {width}. Give "
                "each column a title, and do not use commas both as delimiter and decimal mark."
            )
        return None
    unit = rf"[(\[]?({UNIT}|%|-|)[)\]]?"
    if len(rows) > 1 and all(re.fullmatch(unit, cell, re.IGNORECASE) for cell in rows[-1]):
        pairs = zip(_padded(rows[-2], width), rows[-1], strict=False)
        return [f"{title} {below}" if find_unit(below) else title for title, below in pairs]
    return rows[-1]

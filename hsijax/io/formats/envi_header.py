"""The text of an ENVI header."""

import dataclasses
import itertools
import re
import urllib.parse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hsijax.errors import UserError
from hsijax.io.band_metadata import Spectrum, to_nanometres
from hsijax.io.text import read_lines

# ENVI has no quoting, so characters that would end a name, a list or a line are percent-encoded.
_ESCAPED = r"%(?:2C|7B|7D|3B|3D|25|[01][0-9A-F])"
_UNSAFE = rf"[,{{}};=\x00-\x1f]|(?={_ESCAPED})%"


@dataclasses.dataclass(frozen=True)
class EnviHeader:
    """A header's values by lower-case key, without their braces. Empty ones are left out."""

    path: Path
    fields: dict[str, list[str]]  # every value that a key is given

    @property
    def is_library(self) -> bool:
        """Whether lines are spectra and samples are bands."""
        return "spectral library" in self.text("file type").lower()

    def error(self, cause: str) -> UserError:
        """The error for a fault in this header."""
        return UserError(f"{self.path}: {cause}. Correct the header.")

    def text(self, key: str) -> str:
        """A value, or the empty string."""
        first, *others = self.fields.get(key, [""])
        if any(other != first for other in others):
            raise self.error(f"'{key}' is given twice, with different values")
        return first

    def items(self, key: str, count: int | None = None) -> list[str]:
        """A list, which must have `count` items unless it is absent."""
        items = [item.strip() for item in self.text(key).split(",")] if self.text(key) else []
        if items and not items[-1] and len(items) != count:
            items.pop()
        if items and count is not None and len(items) != count:
            raise self.error(f"'{key}' has {len(items)} values where {count} are needed")
        return items

    def names(self, key: str, count: int) -> tuple[str, ...] | None:
        """A list of names."""
        items = self.items(key, count)
        return (
            tuple(re.sub(_ESCAPED, lambda m: urllib.parse.unquote(m[0]), i) for i in items) or None
        )

    def numbers(self, key: str, count: int) -> Float[np.ndarray, " count"] | None:
        """A list of numbers."""
        try:
            items = self.items(key, count)
            return np.array(items, float) if items else None
        except UserError:
            raise
        except ValueError as error:
            raise self.error(f"'{key}' is not numeric ({str(error)[:80]})") from error

    def number(self, key: str) -> float | None:
        """One number."""
        values = self.numbers(key, 1)
        return None if values is None else float(values[0])

    def integer(self, key: str, default: int | None = None) -> int:
        """A count or a code, which is required unless it has a default."""
        if (value := self.number(key)) is None:
            if default is None:
                raise self.error(f"'{key}' is missing")
            return default
        if value < 0 or not value.is_integer():
            raise self.error(f"'{key}' is {self.text(key)}, not a whole number from 0 up")
        return int(value)

    def bands(self, count: int) -> tuple[Spectrum | None, Spectrum | None]:
        """Band centres and widths in nm."""
        key = "wavelength" if self.text("wavelength") else "wavelengths"
        if (centres := self.numbers(key, count)) is None:
            return None, None
        fwhm = self.numbers("fwhm", count)
        return to_nanometres(self.path, centres, fwhm, self.text("wavelength units"))


def read_header(path: Path) -> EnviHeader:
    """Parses a header, however it is encoded, cased, spaced, commented and wrapped."""
    lines = [line.strip() for line in read_lines(path)]
    lines = [line for line in lines if line and not line.startswith(";")]
    lines = list(itertools.dropwhile(lambda line: line.startswith("#"), lines))
    if not lines or not lines[0].upper().startswith("ENVI"):
        if any(re.match(r"(NROWS|NCOLS)\s", line, re.IGNORECASE) for line in lines):
            raise UserError(
                f"{path} is an ESRI header, not an ENVI one. Convert its image to GeoTIFF, for "
                "example with gdal_translate."
            )
        raise UserError(f"{path} is not an ENVI header: its first line must be 'ENVI'.")
    header, rest = EnviHeader(path, {}), iter(lines[1:])
    key = ""
    for line in rest:
        if line.startswith("{"):  # a list that opens on the line after its key
            value = line
        else:
            name, _, value = line.partition("=")
            key, value = " ".join(name.lower().split()), value.strip()
        if value.startswith("{"):
            value = _braced(header, key, value, rest)
        else:
            value = re.split(r";|\s#", value)[0].strip().strip('"')
        if value.strip():
            header.fields.setdefault(key, []).append(value.strip())
    return header


def format_list(items: Iterable[object]) -> str:
    """A list, an item to a line, as GDAL limits the length of a line."""
    texts = (re.sub(_UNSAFE, lambda m: f"%{ord(m[0]):02X}", str(item)) for item in items)
    return "{\n " + ",\n ".join(texts) + "}"


def _braced(header: EnviHeader, key: str, first: str, rest: Iterator[str]) -> str:
    lines, depth = [first], first.count("{") - first.count("}")
    while depth > 0:
        if (line := next(rest, None)) is None:
            raise header.error(f"the brace after '{key}' is never closed")
        lines.append(line)
        depth += line.count("{") - line.count("}")
    text = " ".join(lines)
    return text[1 : text.rindex("}")]

"""What a row of the table of readers is."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from hsijax.cube import Scene
from hsijax.io.options import ReadOptions


class Reader(NamedTuple):
    """One kind of image.

    Attributes:
        name: What `--mode=inspect` calls it.
        locate: Given any of an image's files or folders, the one path that stands for the image.
            None if the path is not of this kind. It is cheap, and does not raise on damage.
        open: Opens that path, or a URL if it is the reader of one, and reads no pixels beyond a
            bounded sample. The scale and offset of the options are applied afterwards, unless the
            result is Sentinel-2 reflectance.
        takes: Which of the options `variable`, `date` and `item` it honours.
        band_files: Whether the image is a file per band. Each of those is an image too.
        parts: The files that an image names, which no output may replace.
    """

    name: str
    locate: Callable[[Path], Path | None]
    open: Callable[[Any, ReadOptions], Scene]
    takes: tuple[str, ...] = ()
    band_files: bool = False
    parts: Callable[[Path], list[Path]] = lambda _: []


def by_suffix(*suffixes: str) -> Callable[[Path], Path | None]:
    """A `locate` for files with one of these lower-case extensions."""
    return lambda path: path if path.suffix.lower() in suffixes and path.is_file() else None

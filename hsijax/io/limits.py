"""Bounds on what a file may declare, well above real data."""

import contextlib
import math
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hsijax.errors import UserError

MAX_TEXT_BYTES = 64 * 2**20  # headers, tables and STAC documents
MAX_TEXT_LINES = 500_000
MAX_XML_BYTES = 8 * 2**20  # and JSON
MAX_SIDE = 1_000_000
MAX_BANDS = 20_000
MAX_VALUES = 10**12
MAX_NESTING = 4  # VRTs within VRTs
MAX_MEMBERS = 10_000
MAX_MEMBER_BYTES = 2**30  # of a band in a zipped product
MAX_DIRECTORY_BYTES = 16 * 2**20  # of a zip's list of members

_IN_WINDOWS = (
    "Convert it from file to file with the command or Model.convert, crop it, or keep it as "
    "GeoTIFF or ENVI and read it in windows with hsijax.io.open_scene."
)


def size_text(size: float) -> str:
    """A number of bytes, for people."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def check_shape(name: str | Path, shape: tuple[int, int, int]) -> None:
    """Refuses an empty or absurdly large image."""
    rows, columns, bands = shape
    too_large = max(rows, columns) > MAX_SIDE or bands > MAX_BANDS or math.prod(shape) > MAX_VALUES
    if too_large or min(shape) < 1:
        raise UserError(
            f"{name}: {rows} rows, {columns} columns and {bands} bands are outside the limits "
            f"(1 to {MAX_SIDE:,} pixels a side, 1 to {MAX_BANDS:,} bands, {MAX_VALUES:.0e} "
            "values). Check the file's header and the order of its axes."
        )


def check_memory(
    name: str | Path, shape: Sequence[int], itemsize: int = 4, advice: str = _IN_WINDOWS
) -> None:
    """Refuses to load an array that is larger than the memory that this process may use."""
    if (needed := math.prod(shape) * itemsize) > (memory := _memory()):
        raise _too_large(name, shape, needed, f"{size_text(memory)} can be used. {advice}")


def allocate(name: str, shape: Sequence[int], advice: str) -> np.ndarray:
    """An empty float32 array, or a refusal. Windows tells its limit only by failing."""
    check_memory(name, shape, advice=advice)
    try:
        return np.empty(shape, np.float32)
    except MemoryError:
        raise _too_large(name, shape, 4 * math.prod(shape), f"less is free. {advice}") from None


def _too_large(name: str | Path, shape: Sequence[int], needed: int, rest: str) -> UserError:
    values = " x ".join(map(str, shape))
    return UserError(f"{name}: its {values} values need {size_text(needed)} of memory, and {rest}")


def _memory() -> float:
    """The computer's memory, or a lower cap from `ulimit -v` or a container."""
    if not hasattr(os, "sysconf"):
        return math.inf
    import resource  # not on Windows

    caps = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    caps.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError, ValueError):
        caps.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(cap for cap in caps if cap > 0)


def _directory_bytes(path: Path) -> int:
    """The size of a zip's list of members, which `zipfile` would load before we could count."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2**16 - 128, 0))
        tail = file.read()
    if (end := tail.rfind(b"PK\5\6")) < 0:
        return 0
    is_zip64 = tail[end - 76 : end - 72] == b"PK\6\6"
    return int.from_bytes(
        tail[end - 36 : end - 28] if is_zip64 else tail[end + 12 : end + 16], "little"
    )


def open_archive(path: Path) -> zipfile.ZipFile:
    """A zip file with a sane number of members."""
    if _directory_bytes(path) > MAX_DIRECTORY_BYTES:
        raise UserError(
            f"{path} lists far more members than the limit of {MAX_MEMBERS:,}. "
            "Unpack it and give one product."
        )
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise UserError(
            f"{path} is not a whole zip archive ({error}). Copy or download it again."
        ) from error
    if (count := len(archive.infolist())) > MAX_MEMBERS:
        archive.close()
        raise UserError(
            f"{path} has {count:,} members, past the limit of {MAX_MEMBERS:,}. "
            "Unpack it and give one product."
        )
    return archive

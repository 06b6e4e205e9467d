"""Output files that appear whole or not at all."""

import contextlib
import errno
import glob
import logging
import os
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Shaped

from hsijax.errors import UserError
from hsijax.io.limits import size_text

logger = logging.getLogger(__name__)

# Writes a block of stored values with its upper-left pixel at the given row and column.
Put = Callable[[int, int, Shaped[np.ndarray, "bands rows columns"]], None]

_UNWRITABLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS, errno.EISDIR)


@contextlib.contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yields a hidden path, with the same extension, that becomes `path` if all goes well."""
    path = Path(path)
    with _hidden(path) as temporary:
        yield temporary
        temporary.replace(path)


@contextlib.contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yields a new hidden folder that takes the place of the folder `path` if all goes well."""
    path = path.resolve()
    with _hidden(path) as temporary:
        new, old = temporary / "new", temporary / "old"
        new.mkdir(parents=True)
        yield new
        try:
            if path.exists():
                path.rename(old)
            new.rename(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)


@contextlib.contextmanager
def _hidden(path: Path) -> Iterator[Path]:
    """Yields an unused name beside `path`, and removes whatever is left under it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(path, error.strerror) from error
    for part in _leftovers(path, path.suffix):
        logger.warning(
            "%s is from a write that was killed. Delete it, unless one is running.", part
        )
    temporary = path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}.part{path.suffix}")
    try:
        yield temporary
    except OSError as error:
        if error.errno not in _UNWRITABLE:
            raise
        raise unwritable(path, error.strerror) from error
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
        with contextlib.suppress(OSError):
            temporary.unlink()


def _prefix(path: Path) -> str:
    """How its hidden files start. A long name is cut, and a checksum tells it from its like."""
    stem = path.stem
    return f".{stem}." if len(stem) <= 48 else f".{stem[:48]}~{zlib.crc32(os.fsencode(stem)):08x}."


def _leftovers(path: Path, suffix: str) -> list[str]:
    """The hidden files of other writes to `path`, with their sizes."""
    pattern = glob.escape(_prefix(path)) + "[0-9a-f]" * 8 + f".part{suffix}"
    found = []
    for part in sorted(path.parent.glob(pattern)):
        with contextlib.suppress(OSError):  # A write that is still running may finish.
            size = sum(file.stat().st_size for file in (part, *part.rglob("*")))
            found.append(f"{part} ({size_text(size)})")
    return found


def unwritable(path: Path, cause: object) -> UserError:
    """The error for a write that failed."""
    return UserError(
        f"{path} could not be written: {cause}. Check the folder's permissions and free space, "
        "or choose another output."
    )


def nearest_existing(path: Path) -> Path:
    """The closest ancestor of `path` that exists."""
    return next(parent for parent in path.absolute().parents if parent.exists())


def check_space(path: str | Path, needed_bytes: int, advice: str = "") -> None:
    """Refuses an output that its disk cannot hold."""
    free = shutil.disk_usage(nearest_existing(Path(path))).free
    if needed_bytes > free:
        parts = ", ".join(_leftovers(Path(path), "*"))
        raise UserError(
            f"{path} needs {size_text(needed_bytes)}, but its disk has {size_text(free)} free. "
            "Make room, choose another disk, or write a smaller area or fewer bands."
            + (f" {advice}" if advice else "")
            + (f" Unfinished writes have left {parts}." if parts else "")
        )


def remove_sidecars(path: Path) -> None:
    """Removes what GDAL keeps beside a raster, which would override a new file's contents."""
    for suffix in (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk"):
        path.with_name(path.name + suffix).unlink(missing_ok=True)

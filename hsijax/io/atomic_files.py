"""Output files that appear whole or not at all."""

import contextlib
import errno
import glob
import logging
import os
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Shaped

from hsijax.errors import UserError
from hsijax.io.limits import size_text

logger = logging.getLogger(__name__)

# Writes a block of stored values with its upper-left pixel at the given row and column.
Put = Callable[[int, int, Shaped[np.ndarray, "bands rows columns"]], None]

_UNWRITABLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS, errno.EISDIR)


class Unplaced(UserError):
    """A finished result could not take its name, and is kept under another."""


@contextlib.contextmanager
def atomic(path: str | Path, stale: Iterable[Path] = ()) -> Iterator[Path]:
    """Yields a path of the same name in a hidden folder. It becomes `path` if all goes well.

    Files that are written beside it come along, and the `stale` files go. If any of that fails,
    the older files are left as they were, and the error says where the new ones are.
    """
    path = Path(path)
    folder = path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}.part{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        leftovers = _leftovers(path, path.suffix)
        folder.mkdir()
    except OSError as error:
        raise unwritable(path, error.strerror) from error
    for part in leftovers:
        logger.warning(
            "%s is from a write that was killed. Delete it, unless one is running.", part
        )
    new, is_kept = folder / path.name, False
    try:
        yield new
        if not new.exists():
            raise FileNotFoundError(errno.ENOENT, "Nothing was written", str(new))
        try:
            _place(new, path, stale)
        except OSError as error:
            is_kept = True
            raise _keep(new, path, error) from error
    except OSError as error:
        if error.errno not in _UNWRITABLE:
            raise
        raise unwritable(path, error.strerror) from error
    finally:
        if not is_kept:
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yields a new hidden folder that takes the place of the folder `path` if all goes well."""
    with atomic(path.resolve()) as folder:
        folder.mkdir()
        yield folder


def _place(new: Path, path: Path, stale: Iterable[Path]) -> None:
    """`path` is the first to go and the last to come, so it never describes another's values."""
    others = {file: path.with_name(file.name) for file in new.parent.iterdir() if file != new}
    older = [file for file in dict.fromkeys((*others.values(), *stale)) if file.is_file()]
    if path.exists() and (new.is_dir() or (others and path.is_file())):
        older = [path, *(file for file in older if file != path)]
    moves = [(file, new.with_name(f"older.{index}")) for index, file in enumerate(older)]
    with contextlib.ExitStack() as undo:
        for source, target in [*moves, *others.items()]:
            source.rename(target)
            undo.callback(target.rename, source)
        new.replace(path)
        undo.pop_all()


def _keep(new: Path, path: Path, error: OSError) -> Unplaced:
    with contextlib.suppress(OSError):  # Else it stays in the hidden folder.
        folder = path.with_name(f"{path.stem[:48]}-kept-{secrets.token_hex(2)}")
        new = new.parent.rename(folder) / new.name
    return Unplaced(
        f"{path} could not be replaced: {error.strerror or 'access is denied'}. Another program "
        f"may have it open. The finished result is kept as {new}. Close that program, then move it."
    )


def check_closed(files: Iterable[Path]) -> None:
    """Refuses a file that another program holds open, where that bars replacing it: on Windows."""
    for file in filter(Path.is_file, files):
        try:
            file.rename(file)
        except PermissionError as error:
            raise UserError(
                f"{file} cannot be replaced, as another program has it open. Close it there, or "
                "choose another output."
            ) from error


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


def sidecars(path: Path) -> list[Path]:
    """What GDAL may keep beside a raster, which would override a new file's contents."""
    return [path.with_name(path.name + end) for end in (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk")]

"""HDF5 files, which include NetCDF-4, without the features that reach into other files."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hsijax.errors import UserError
from hsijax.io.limits import check_memory
from hsijax.io.stored_values import decoding

SUFFIXES = (".h5", ".hdf5", ".he5", ".nc", ".nc4")


@contextlib.contextmanager
def opening(path: Path) -> Iterator[Any]:
    """Yields the `h5py.File`. It stays open unless the block fails, which is a `UserError`."""
    import h5py  # Slow to import, and seldom needed.

    with decoding(path), contextlib.ExitStack() as on_failure:
        _check_heaps(path)
        file = on_failure.enter_context(h5py.File(path, "r", locking=False))
        _check_types(file)
        yield file
        on_failure.pop_all()


def may_be_hdf5(path: Path) -> bool:
    """By its extension or, as files get renamed, by its first bytes."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return path.suffix.lower() in SUFFIXES or file.read(8) == b"\x89HDF\r\n\x1a\n"
    return False


def _check_heaps(path: Path) -> None:
    """HDF5 loops for ever on a global heap whose sizes are damaged. Most lie near the start."""
    with path.open("rb") as file:
        start = file.read(2**20)
    # The superblock gives the size of a length, which is 8 bytes unless a writer chose otherwise.
    if start[:4] != b"\x89HDF" or start[14 if start[8:9] < b"\2" else 10 :][:1] != b"\x08":
        return
    for heap in re.finditer(b"GCOL\1\0\0\0", start):
        at, end = heap.end() + 8, heap.start() + _number(start, heap.end(), 8)
        while at + 16 <= min(end, len(start)):
            index, size = _number(start, at, 2), _number(start, at + 8, 8)
            step = 16 + -(-size // 8) * 8 if index else size  # Object 0 is the free space.
            if not 16 <= step <= end - at:
                raise ValueError("a heap of its metadata is corrupt")
            at += step


def _check_types(item: Any) -> None:
    """HDF5 crashes on values of varying length that are marked as neither text nor a sequence."""
    import h5py

    own = [item.id] if isinstance(item, h5py.Dataset) else []
    for stored in (*own, *map(item.attrs.get_id, item.attrs)):
        kind = stored.get_type()  # Its encoding has two bytes, the class, and then that mark.
        if kind.get_class() == h5py.h5t.VLEN and kind.encode()[3] & 0xF > 1:
            raise ValueError("a type in its metadata is corrupt")


def _number(raw: bytes, at: int, size: int) -> int:
    return int.from_bytes(raw[at : at + size], "little")


def has(path: Path, *names: str) -> bool:
    """Whether a file is HDF5 with all these members. It never raises."""
    if not may_be_hdf5(path):
        return False
    with contextlib.suppress(UserError), opening(path) as file, file:
        return all(find(file, name) is not None for name in names)
    return False


def find(group: Any, name: str) -> Any:
    """The group or dataset at a path such as "a/b", if it is there and lies within this file."""
    import h5py

    for part in filter(None, name.split("/")):
        link = group.get(part, getlink=True) if isinstance(group, h5py.Group) else None
        if not isinstance(link, h5py.HardLink):
            return None
        group = group[part]
        _check_types(group)
    if isinstance(group, h5py.Dataset):
        if group.external or group.is_virtual:
            return None
        if group.chunks and math.prod(group.chunks) > 2**24:
            check_memory(group.file.filename, group.chunks, group.dtype.itemsize)
    return group


def member(group: Any, name: str) -> Any:
    """As `find`, for a member that is required."""
    if (found := find(group, name)) is None:
        raise UserError(
            f"{group.file.filename} lacks {name}, or keeps it in another file. Give the product "
            "as it was downloaded."
        )
    return found


def attributes(item: Any) -> dict[str, Any]:
    """With text as `str`, and a list of one as that one."""
    return {key: plain(item.attrs[key]) for key in item.attrs if not key.endswith("_LIST")}


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value

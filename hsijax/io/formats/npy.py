"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import functools
import json
import math
from pathlib import Path
from typing import IO

import numpy as np

from hsijax.errors import UserError
from hsijax.io.formats.named_arrays import Variable, Variables, as_scene
from hsijax.io.limits import MAX_TEXT_BYTES, open_archive
from hsijax.io.reader import Reader, by_suffix
from hsijax.io.stored_values import decoding

# A .npy file holds one array. Our metadata follows it as JSON, where `numpy.load` does not look.
_TRAILER = b"\nhsijax metadata\n"


def open_npy(path: Path) -> Variables:
    """The array, mapped and called `data`, with any metadata."""
    with decoding(path), path.open("rb") as file:
        shape, dtype = _read_header(file)
        if dtype.hasobject:
            raise _pickled(path)
        expected, actual = file.tell() + math.prod(shape) * dtype.itemsize, path.stat().st_size
        if actual < expected:
            raise UserError(
                f"{path} has {actual:,} bytes, but its header describes {expected:,}. The file is "
                "cut short. Copy it again."
            )
        file.seek(expected)
        has_metadata = file.read(len(_TRAILER)) == _TRAILER
        metadata = json.loads(file.read(MAX_TEXT_BYTES)) if has_metadata else {}
        arrays = {name: np.asarray(value) for name, value in metadata.items()}
        arrays["data"] = np.load(path, mmap_mode="r", allow_pickle=False)
    return Variables(
        path, {name: Variable(a.shape, a.dtype.kind != "U", a.view) for name, a in arrays.items()}
    )


def open_npz(path: Path) -> Variables:
    """An archive's arrays."""

    def load(member: str, dtype: np.dtype) -> np.ndarray:
        if dtype.hasobject:
            raise _pickled(path)
        with open_archive(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    arrays = {}
    with decoding(path), open_archive(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _read_header(file)
                loader = functools.partial(load, member, dtype)
                arrays[member[:-4]] = Variable(shape, dtype.kind not in "SU", loader)
    return Variables(path, arrays)


def save_npy(path: Path, data: np.ndarray, metadata: dict[str, np.ndarray]) -> None:
    """Writes the array, then its metadata."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(data))
        file.write(data.data)  # `numpy.save` would hide why a write failed
        if metadata:
            text = json.dumps({name: array.tolist() for name, array in metadata.items()})
            file.write(_TRAILER + text.encode())


def save_npz(path: Path, data: np.ndarray, metadata: dict[str, np.ndarray]) -> None:
    """Writes the array as `data`, beside its metadata."""
    with path.open("wb") as file:
        np.savez(file, data=data, **metadata)  # type: ignore[arg-type]


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _pickled(path: Path) -> UserError:
    return UserError(
        f"{path} holds pickled Python objects, which can run code and are never loaded. "
        "Save plain arrays of numbers."
    )


READERS = (
    Reader("NumPy", by_suffix(".npy"), lambda path, _: as_scene(open_npy(path), "data")),
    Reader(
        "NumPy",
        by_suffix(".npz"),
        lambda path, options: as_scene(open_npz(path), options.variable),
        takes=("variable",),
    ),
)

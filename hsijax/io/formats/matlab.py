"""MATLAB files: v5 to v7 through SciPy, v7.3 through h5py. Each is imported when needed."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from hsijax.io.formats import hdf5, matlab_tags
from hsijax.io.formats.named_arrays import Variable, Variables, as_scene
from hsijax.io.reader import Reader, by_suffix
from hsijax.io.stored_values import decoding

# Before v7.3, MATLAB cannot load a larger variable.
MAX_BYTES = 2**31 - 1

_FLOATS = ("double", "single")
_NUMBERS = (*_FLOATS, "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
_STRINGS = ("char", "cell")
_HDF5_SIGNATURE = b"\x89HDF"


def open_matlab(path: Path) -> Variables:
    """A file's numeric arrays and strings, with MATLAB's order of axes."""
    with decoding(path):
        with path.open("rb") as file:
            start = file.read(516)
        is_hdf5 = _HDF5_SIGNATURE in (start[:4], start[512:])
        return Variables(path, _list_hdf5(path) if is_hdf5 else _list_v5(path))


def save_matlab(path: Path, data: np.ndarray, metadata: dict[str, np.ndarray]) -> None:
    """Writes a v5 file. Lists of strings become cell arrays."""
    import scipy.io

    arrays = {
        name: array.astype(object) if array.dtype.kind == "U" and array.ndim else array
        for name, array in metadata.items()
    }
    with path.open("wb") as file:
        scipy.io.savemat(file, {"data": data, **arrays})


def _list_v5(path: Path) -> dict[str, Variable]:
    import scipy.io

    matlab_tags.check(path)

    def load(name: str, kind: str) -> np.ndarray:
        array = scipy.io.loadmat(path, variable_names=[name])[name]
        if kind == "cell":
            return np.array(["".join(map(str, np.ravel(cell))) for cell in array.ravel()])
        if kind == "char":
            return np.char.rstrip(array)
        # MATLAB packs whole numbers of a floating class into integers.
        return array.astype(np.float32) if kind in _FLOATS and array.dtype.kind in "iu" else array

    return {
        name: Variable(shape, kind in _NUMBERS, functools.partial(load, name, kind))
        for name, shape, kind in scipy.io.whosmat(path)
        if kind in _NUMBERS + _STRINGS
    }


def _list_hdf5(path: Path) -> dict[str, Variable]:
    import h5py

    def strings(codes: Any) -> list[str]:
        if codes.attrs.get("MATLAB_empty"):
            return [""]
        rows = np.atleast_2d(codes[()].T).astype("<u2")
        return [row.tobytes().decode("utf-16-le", "replace").rstrip() for row in rows]

    def load(name: str, kind: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            if kind == "cell":
                return np.array(["".join(strings(file[cell])) for cell in file[name][()].T.ravel()])
            return np.array(strings(file[name])) if kind == "char" else file[name][()].T

    variables = {}
    with h5py.File(path, "r") as file:
        for name in file:
            if not isinstance(item := hdf5.find(file, name), h5py.Dataset):
                continue
            kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
            if kind in _NUMBERS + _STRINGS and not item.attrs.get("MATLAB_empty"):
                shape = item.shape[:0:-1] if kind == "char" else item.shape[::-1]
                loader = functools.partial(load, name, kind)
                variables[name] = Variable(shape, kind in _NUMBERS, loader)
    return variables


READER = Reader(
    "MATLAB",
    by_suffix(".mat"),
    lambda path, options: as_scene(open_matlab(path), options.variable),
    takes=("variable",),
)

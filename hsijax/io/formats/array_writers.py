"""Writes MATLAB and NumPy files, which are gathered in memory first."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from hsijax.cube import Encoding, Header
from hsijax.errors import UserError
from hsijax.io.atomic_files import Put, atomic
from hsijax.io.formats import matlab, npy
from hsijax.io.formats.named_arrays import metadata_arrays
from hsijax.io.limits import check_memory, size_text
from hsijax.io.writer import Storage, Writer

Save = Callable[[Path, np.ndarray, dict[str, np.ndarray]], None]


@contextlib.contextmanager
def _gather(save: Save, path: Path, header: Header, _: Storage) -> Iterator[Put]:
    dtype = np.dtype((header.encoding or Encoding()).dtype)
    size = math.prod(header.shape) * dtype.itemsize
    if save is matlab.save_matlab and size > matlab.MAX_BYTES:
        raise UserError(f"{path}: {size_text(size)} is too much for a MATLAB v5 file. Write .tif.")
    check_memory(path, header.shape, dtype.itemsize)
    data = np.zeros(header.shape, dtype)

    def put(row: int, column: int, block: np.ndarray) -> None:
        _, height, width = block.shape
        data[row : row + height, column : column + width] = np.moveaxis(block, 0, -1)

    yield put
    with atomic(path) as temporary:
        save(temporary, data, metadata_arrays(header))


WRITERS = (
    Writer("MATLAB", (".mat",), functools.partial(_gather, matlab.save_matlab)),
    Writer("NumPy", (".npy",), functools.partial(_gather, npy.save_npy)),
    Writer("NumPy", (".npz",), functools.partial(_gather, npy.save_npz)),
)

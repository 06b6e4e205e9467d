"""Writes NetCDF-4 by the CF conventions, a block at a time."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hsijax.cube import Encoding, Header
from hsijax.extras import require
from hsijax.io.atomic_files import Put, atomic, sidecars
from hsijax.io.formats import cf
from hsijax.io.formats.chunks import Shape, chunked_put
from hsijax.io.writer import Storage, Writer

# The only codec that every NetCDF library has, at its fastest level.
_COMPRESSIONS = {"deflate": {"compression": "gzip", "compression_opts": 1, "shuffle": True}}


class _Disk(io.FileIO):
    """A file that keeps its first failure for later. HDF5 crashes if a write fails as it closes."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._deferring():
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._deferring():
            super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure

    @contextlib.contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error


@contextlib.contextmanager
def create_netcdf(path: Path, header: Header, storage: Storage) -> Iterator[Put]:
    """Yields the function that writes a block."""
    h5netcdf = require("h5netcdf", f"Writing {path}")
    with atomic(path, sidecars(path)) as temporary, _Disk(temporary, "w+") as disk:
        with h5netcdf.File(disk, "w") as file:
            put_block = _start(file, header, storage)

            def put(row: int, column: int, block: np.ndarray) -> None:
                try:
                    put_block(row, column, block)
                finally:
                    disk.check()

            yield put
        disk.check()


def _start(file: Any, header: Header, storage: Storage) -> Put:
    import h5py  # Slow to import, and seldom needed.

    rows, columns, bands = header.shape
    file.attrs.update(cf.GLOBAL_ATTRIBUTES)
    file.dimensions = dict(zip(cf.dimensions(header), (bands, rows, columns), strict=True))
    for name, (axes, values, about) in cf.coordinates(header).items():
        if values.dtype.kind == "U":
            values = values.astype(h5py.string_dtype())
        file.create_variable(name, axes, values.dtype, values).attrs.update(about)

    def add_values(chunks: Shape) -> Any:
        variable = file.create_variable(
            cf.variable_name(header),
            cf.dimensions(header),
            (header.encoding or Encoding()).dtype,
            fillvalue=cf.fill_value(header),
            chunks=chunks,
            **_COMPRESSIONS.get(storage.compress or "", {}),
        )
        variable.attrs.update(cf.stored_attributes(header))
        return variable

    return chunked_put((bands, rows, columns), add_values)


def _check(path: Path) -> None:
    for module in ("h5netcdf", "pyproj"):
        require(module, f"Writing {path}")


WRITER = Writer(
    "NetCDF", (".nc",), create_netcdf, check=_check, compressions=tuple(_COMPRESSIONS), rising=True
)

"""Writes NetCDF-4 by the CF conventions, a block at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hsijax.cube import Encoding, Header
from hsijax.extras import require
from hsijax.io.atomic_files import Put, atomic, remove_sidecars
from hsijax.io.formats import cf
from hsijax.io.formats.chunks import Shape, chunked_put
from hsijax.io.writer import Storage, Writer

# The only codec that every NetCDF library has, at its fastest level.
_COMPRESSIONS = {"deflate": {"compression": "gzip", "compression_opts": 1, "shuffle": True}}


@contextlib.contextmanager
def create_netcdf(path: Path, header: Header, storage: Storage) -> Iterator[Put]:
    """Yields the function that writes a block."""
    import h5py

    h5netcdf = require("h5netcdf", f"Writing {path}")
    rows, columns, bands = header.shape
    with atomic(path) as temporary:
        with h5netcdf.File(temporary, "w", locking=False) as file:
            file.attrs.update(cf.GLOBAL_ATTRIBUTES)
            file.dimensions = dict(zip(cf.dimensions(header), (bands, rows, columns), strict=True))
            for name, (axes, values, about) in cf.coordinates(header).items():
                if values.dtype.kind == "U":
                    values = values.astype(h5py.string_dtype())
                file.create_variable(name, axes, values.dtype, values).attrs.update(about)

            def start(chunks: Shape) -> Any:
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

            yield chunked_put((bands, rows, columns), start)
        remove_sidecars(path)


def _check(path: Path) -> None:
    for module in ("h5netcdf", "pyproj"):
        require(module, f"Writing {path}")


WRITER = Writer(
    "NetCDF", (".nc",), create_netcdf, check=_check, compressions=tuple(_COMPRESSIONS), rising=True
)

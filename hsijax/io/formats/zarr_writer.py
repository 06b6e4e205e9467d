"""Writes Zarr by the CF conventions, a block at a time."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hsijax.cube import Encoding, Header
from hsijax.errors import UserError
from hsijax.extras import require
from hsijax.io.atomic_files import Put, atomic_folder
from hsijax.io.formats import cf
from hsijax.io.formats.chunks import Shape, chunked_put
from hsijax.io.formats.zarr import METADATA_FILES, is_node
from hsijax.io.writer import Storage, Writer

# Version 3 has no settled type for names or consolidated metadata, and older GDAL cannot open it.
_VERSION = 2
_BLOSC_CODECS = {"zstd": "zstd", "deflate": "zlib"}
_LEFT_BY_VIEWERS = ("pam.aux.xml", ".DS_Store")


@contextlib.contextmanager
def create_zarr(path: Path, header: Header, storage: Storage) -> Iterator[Put]:
    """Yields the function that writes a block."""
    zarr = require("zarr", f"Writing {path}")
    rows, columns, bands = header.shape
    encoding = header.encoding or Encoding()
    with atomic_folder(path) as folder:
        group = zarr.create_group(folder, zarr_format=_VERSION, attributes=cf.GLOBAL_ATTRIBUTES)

        def add(name: str, axes: tuple[str, ...], about: dict[str, Any], **layout: Any) -> Any:
            return group.create_array(
                name,
                attributes=about | {"_ARRAY_DIMENSIONS": axes},
                config={"write_empty_chunks": True},
                **{"fill_value": None, "compressors": None} | layout,
            )

        def start(chunks: Shape) -> Any:
            return add(
                cf.variable_name(header),
                cf.dimensions(header),
                cf.stored_attributes(header),
                shape=(bands, rows, columns),
                chunks=chunks,
                dtype=encoding.dtype,
                fill_value=cf.fill_value(header),
                compressors=_compressor(storage.compress),
            )

        for name, (axes, values, about) in cf.coordinates(header).items():
            layout = {"shape": values.shape, "chunks": values.shape, "dtype": values.dtype}
            add(name, axes, about, **layout)[...] = values
        yield chunked_put((bands, rows, columns), start)
        zarr.consolidate_metadata(folder, zarr_format=_VERSION)


def _compressor(compress: str | None) -> dict[str, Any] | None:
    if not compress:
        return None
    return {"id": "blosc", "cname": _BLOSC_CODECS[compress], "clevel": 1, "shuffle": 1}


def _check(path: Path) -> None:
    for module in ("zarr", "pyproj"):
        require(module, f"Writing {path}")
    if path.exists() and not is_node(path):
        raise UserError(f"{path} exists and is not a Zarr store. Move it, or choose another name.")
    if path.exists() and (stranger := next(_strangers(path), None)):
        raise UserError(
            f"{path} holds {stranger.relative_to(path)}, which is no part of a Zarr cube and "
            "would be lost. Move it, or choose another name."
        )


def _strangers(store: Path) -> Iterator[Path]:
    """What a store holds beside metadata, the arrays at its root, and their chunks."""
    for entry in store.rglob("*"):
        if entry.parent == store:
            is_own = is_node(entry)
        else:
            is_own = bool(re.fullmatch(r"c|c?[\d.]+", entry.name))
        if not (is_own or entry.name in (*METADATA_FILES, *_LEFT_BY_VIEWERS)):
            yield entry


WRITER = Writer(
    "Zarr",
    (".zarr",),
    create_zarr,
    check=_check,
    compressions=tuple(_BLOSC_CODECS),
    rising=True,
    is_folder=True,
)

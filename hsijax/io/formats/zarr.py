"""Zarr folders of version 2 or 3. TensorStore decodes the chunks."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io import documents
from hsijax.io.formats.labelled_arrays import Array, as_scene
from hsijax.io.limits import check_memory
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.io.stored_values import decoding

_MARKS = (".zgroup", ".zarray", "zarr.json")
METADATA_FILES = (*_MARKS, ".zattrs", ".zmetadata")


def is_node(folder: Path) -> bool:
    """Whether a folder is a group or an array."""
    return any((folder / mark).is_file() for mark in _MARKS)


def store_around(path: Path) -> Path | None:
    """The outermost group that a file or folder lies in, or is."""
    store = None
    with contextlib.suppress(OSError):
        folder = path if path.is_dir() else path.parent
        is_part = path.is_dir() or path.name in METADATA_FILES
        while is_part and folder != store and is_node(folder):
            store, folder = folder, folder.parent
    return store or (path if path.suffix.lower() == ".zarr" and path.is_dir() else None)


def attributes(folder: Path) -> dict[str, Any]:
    """Those of a group or an array."""
    if (folder / "zarr.json").is_file():
        return documents.read_json(folder / "zarr.json").get("attributes", {})
    return documents.read_json(folder / ".zattrs") if (folder / ".zattrs").is_file() else {}


def open_array(folder: Path) -> Array:
    """A chunk that is not there reads as the fill value, as Zarr defines."""
    import tensorstore  # Slow to import, and seldom needed.

    is_v3 = (folder / "zarr.json").is_file()
    layout = documents.read_json(folder / ("zarr.json" if is_v3 else ".zarray"))
    with decoding(folder):
        labels = attributes(folder)
        if not is_v3:  # where xarray keeps it
            labels = {"_FillValue": layout.get("fill_value")} | labels
        source = {"driver": "file", "path": f"{folder.absolute()}/"}
        store = tensorstore.open(
            {"driver": "zarr3" if is_v3 else "zarr", "kvstore": source}, read=True
        ).result()
        check_memory(folder, [side or 1 for side in store.chunk_layout.read_chunk.shape or ()], 8)
        dimensions = layout.get("dimension_names") or labels.get("_ARRAY_DIMENSIONS", ())

    def read(index: tuple[int | slice, ...]) -> np.ndarray:
        with decoding(folder):
            return store[index].read().result()

    return Array(store.shape, store.dtype.numpy_dtype, tuple(map(str, dimensions)), labels, read)


def _open_names(folder: Path, layout: dict[str, Any]) -> Array:
    """A vector of fixed-width text, in version 2. TensorStore reads it as code points."""
    import tensorstore

    with decoding(folder):
        dtype, labels = np.dtype(layout["dtype"]), attributes(folder)
        letters = [["text", f"{layout['dtype'][0]}u4", [dtype.itemsize // 4]]]
        raw = layout | {"dtype": letters, "fill_value": None}
        source = {"driver": "file", "path": f"{folder.absolute()}/"}
        spec = {"driver": "zarr", "kvstore": source, "metadata": raw}
        dimensions = tuple(map(str, labels.get("_ARRAY_DIMENSIONS", ())))

    def read(index: tuple[int | slice, ...]) -> np.ndarray:
        check_memory(folder, [max(*layout["shape"], *layout["chunks"])], dtype.itemsize)
        store = tensorstore.open(spec, open=True, assume_metadata=True, read=True).result()
        return np.frombuffer(store.read().result().tobytes(), dtype.newbyteorder("="))[index]

    return Array(tuple(layout["shape"]), dtype, dimensions, labels, read)


def open_zarr(path: Path, options: ReadOptions) -> Scene:
    """The numbers and names at the root of a store."""
    if not is_node(path):
        raise UserError(f"{path} has no .zgroup or zarr.json. Copy it again, hidden files and all.")
    arrays = {}
    for folder in sorted(path.iterdir()):
        for file in filter(Path.is_file, (folder / ".zarray", folder / "zarr.json")):
            layout = documents.read_json(file)
            kind = str(layout.get("dtype") or layout.get("data_type"))
            if kind.lstrip("<>|").startswith(("i", "u", "f")) and "fixed" not in kind:
                arrays[folder.name] = open_array(folder)
            elif kind.startswith(("<U", ">U")) and np.shape(layout.get("shape", ())) == (1,):
                arrays[folder.name] = _open_names(folder, layout)
    return as_scene(path, arrays, options)


READER = Reader("Zarr", store_around, open_zarr, takes=("variable", "date"))

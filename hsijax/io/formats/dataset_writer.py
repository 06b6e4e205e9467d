"""Writes a prepared dataset, a block of a scene at a time."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io.atomic_files import atomic_folder, check_space, unwritable
from hsijax.io.formats import dataset
from hsijax.io.formats.dataset import BLOCK_SIDE, SHARD_PREFIX, SPLIT, Chunks
from hsijax.io.options import ReadOptions

# Small records waste less around a crop, and large ones cost less per pixel.
_RECORD_VALUES = 2**16
_CHUNK_SIDES = (128, 64, 32, 16)  # each divides BLOCK_SIDE
_RECORDS_PER_SHARD = 2**14


def write_dataset(
    path: Path, scenes: Iterable[tuple[str, Scene, ReadOptions]], *, overwrite: bool = False
) -> None:
    """Stores scenes under relative names, each with the options that it was opened with.

    A scene is read to its end before the next is asked for. The dataset appears when complete.
    """
    _check_output(path, overwrite)
    tfds = dataset.import_tfds()
    entries: list[dict[str, Any]] = []
    curves: list[dict[str, Any]] = []

    def records() -> Iterator[dict[str, Any]]:
        count = 0
        for name, scene, options in scenes:
            check_space(path, 4 * math.prod(scene.shape))
            rows, columns, bands = scene.shape
            fitting = (side for side in _CHUNK_SIDES if side**2 * bands <= _RECORD_VALUES)
            chunks = Chunks(rows, columns, next(fitting, _CHUNK_SIDES[-1]), count)
            entries.append(dataset.index_entry(name, scene, chunks, options, curves))
            yield from _records(name, scene, chunks.side)
            count += len(chunks)

    with atomic_folder(path) as folder:
        info = _info(tfds, folder)
        writer = tfds.core.SequentialWriter(info, _RECORDS_PER_SHARD, file_format="array_record")
        try:
            writer.initialize_splits([SPLIT])
            writer.add_examples({SPLIT: records()})
            writer.close_all()
        except RuntimeError as error:  # how ArrayRecord reports a full disk
            raise unwritable(path, str(error).partition(";")[0]) from error
        sizes = {file.name: file.stat().st_size for file in sorted(folder.glob(f"{SHARD_PREFIX}*"))}
        index = {"hsijax_format": dataset.FORMAT_VERSION, "file_bytes": sizes}
        tfds.core.MetadataDict(index, scenes=entries, curves=curves).save_metadata(folder)
        _check_output(path, overwrite)  # Hours may have passed.


def _check_output(path: Path, overwrite: bool) -> None:
    """Only an empty folder, or one that holds a dataset and nothing else, is ever replaced."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    names = {file.name for file in path.glob("[!.]*")}
    shards = {name for name in names if name.startswith(SHARD_PREFIX)}
    if not shards:
        raise UserError(f"{path} exists and is not a prepared dataset. Choose another output.")
    if others := sorted(names - shards - {dataset.INDEX_FILE, *dataset.INFO_FILES}):
        raise UserError(
            f"{path} holds {others[0]} beside a dataset, so it is not replaced. Move that away, or "
            "choose another output."
        )
    if not overwrite:
        raise UserError(f"{path} exists. Add --overwrite to replace it, or choose another name.")


def _info(tfds: Any, folder: Path) -> Any:
    version = tfds.core.Version(f"{dataset.FORMAT_VERSION}.0.0")
    values = tfds.features.Tensor(shape=(None, None, None), dtype=np.float32, encoding="bytes")
    features = {"scene": tfds.features.Text(), "row": np.int64, "column": np.int64}
    return tfds.core.DatasetInfo(
        builder=tfds.core.DatasetIdentity(dataset.NAME, version, os.fspath(folder), __name__),
        description="Square chunks of images: (rows, columns, bands), with NaN for no data.",
        features=tfds.features.FeaturesDict(features | {"values": values}),
    )


def _records(name: str, scene: Scene, side: int) -> Iterator[dict[str, Any]]:
    """In the order of `Chunks.record`."""
    rows, columns, _ = scene.shape
    for top, left in itertools.product(range(0, rows, BLOCK_SIDE), range(0, columns, BLOCK_SIDE)):
        height, width = min(BLOCK_SIDE, rows - top), min(BLOCK_SIDE, columns - left)
        block = scene.window(slice(top, top + height), slice(left, left + width))
        for y, x in itertools.product(range(0, height, side), range(0, width, side)):
            values = block[y : y + side, x : x + side]
            yield {"scene": os.fsencode(name), "row": top + y, "column": left + x, "values": values}

"""Prepared datasets: scenes cut into square chunks, as the records of a TFDS dataset.

The scene that was `FOLDER/a/b.tif` has the path `DATASET/a/b.tif`, where there is no file.
"""

import contextlib
import dataclasses
import functools
import importlib.util
import itertools
import json
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from jaxtyping import Float
from rasterio.crs import CRS

from hsijax.cube import Curves, Encoding, Scene
from hsijax.errors import UserError
from hsijax.io.options import ReadOptions
from hsijax.io.sentinel2.platforms import platform_of

FORMAT_VERSION = 2  # Version 1 has no `good_bands`.
NAME, SPLIT = "hsijax", "train"
INDEX_FILE = "metadata.json"  # where TFDS keeps `builder.info.metadata`
INFO_FILES = ("dataset_info.json", "features.json")
SHARD_PREFIX = f"{NAME}-{SPLIT}.array_record-"

# Records follow each other block by block, so that a tiled source is read in one pass.
BLOCK_SIDE = 384


@dataclasses.dataclass(frozen=True)
class Chunks:
    """How a scene is cut, and where its records start."""

    rows: int
    columns: int
    side: int
    first: int

    def __len__(self) -> int:
        return math.ceil(self.rows / self.side) * math.ceil(self.columns / self.side)

    def record(self, row: int, column: int) -> int:
        """The number of the chunk that has this upper-left corner."""
        top, left = row - row % BLOCK_SIDE, column - column % BLOCK_SIDE
        height, width = min(BLOCK_SIDE, self.rows - top), min(BLOCK_SIDE, self.columns - left)

        def count(rows: int, columns: int) -> int:
            return math.ceil(rows / self.side) * math.ceil(columns / self.side)

        earlier_blocks = count(top, self.columns) + count(height, left)
        return self.first + earlier_blocks + count(row - top, width) + count(1, column - left)


@dataclasses.dataclass(frozen=True, eq=False)
class _Dataset:
    entries: dict[str, dict[str, Any]]
    curves: list[Curves]
    records: Sequence[bytes]


def import_tfds() -> Any:
    """TFDS, kept from looking for datasets in Google's bucket. The import is slow, so it waits."""
    if not importlib.util.find_spec("array_record"):
        raise UserError(
            "Prepared datasets need the package array_record, which is missing, and has no build "
            "for Windows. Train from the folder of scenes itself, or use WSL."
        )
    import tensorflow_datasets as tfds
    from tensorflow_datasets.core.utils import gcs_utils

    gcs_utils._is_gcs_disabled = True
    return tfds


def _is_dataset(folder: Path) -> bool:
    """Whether a folder is a TFDS dataset, or what is left of one."""
    has_info = all((folder / name).is_file() for name in INFO_FILES)
    return has_info or (folder / f"{SHARD_PREFIX}00000").is_file()


def dataset_of(path: Path) -> Path | None:
    """The dataset that `path` is, or is a part of."""
    with contextlib.suppress(OSError):  # The readers say why a path cannot be read.
        nearest = next(place for place in (path, *path.parents) if place.exists())
        return nearest if _is_dataset(nearest) else None
    return None


def dataset_scenes(path: Path) -> list[Path]:
    """The scenes at or below a path that `dataset_of` knows, in their folder's order."""
    folder = dataset_of(path) or path
    paths = (folder / name for name in _load(folder).entries)
    return [scene for scene in paths if scene.is_relative_to(path)]


def open_member(folder: Path, path: Path, options: ReadOptions) -> tuple[Scene, ReadOptions]:
    """A dataset's scene, which stays readable when closed, and the options not yet applied."""
    dataset, name = _load(folder), path.relative_to(folder).as_posix()
    if (entry := dataset.entries.get(name)) is None:
        raise UserError(
            f"{folder} is a prepared dataset of {len(dataset.entries)} scenes, and {path} is not "
            f"one of them. Give it as --config.data.train, or open a scene such as "
            f"{folder / next(iter(dataset.entries))}."
        )
    with _reading(folder):
        chunks, bands = _chunks(entry), entry["shape"][2]
        metadata, applied = _metadata(entry, dataset.curves), entry["options"]

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        shape = rows.stop - rows.start, columns.stop - columns.start, bands
        values, side = np.empty(shape, np.float32), chunks.side
        starts = (range(s.start - s.start % side, s.stop, side) for s in (rows, columns))
        with _reading(folder):
            for row, column in itertools.product(*starts):
                corner, chunk = _decode(dataset.records[chunks.record(row, column)])
                if corner != (os.fsencode(name), row, column):
                    raise ValueError("its index does not match its records")
                targets, sources = zip(
                    _overlap(rows, row, side), _overlap(columns, column, side), strict=True
                )
                values[targets] = chunk[sources]
        return values

    scene = Scene((chunks.rows, chunks.columns, bands), str(path), window, **metadata)
    repeated = [key for key, value in applied.items() if getattr(options, key, None) == value]
    options = dataclasses.replace(options, **{key: getattr(ReadOptions, key) for key in repeated})
    fixed = ("bands", "scale", "offset", "mask_clouds") if platform_of(scene) else ()
    options.refuse(path, "variable", *fixed, because="--mode=prepare has settled it")
    return scene, options


def index_entry(
    name: str, scene: Scene, chunks: Chunks, options: ReadOptions, curves: list[dict[str, Any]]
) -> dict[str, Any]:
    """A scene as JSON. Scenes share response curves, so new ones are added to `curves`."""
    own = None
    if scene.curves is not None:
        own = {key: np.asarray(value).tolist() for key, value in vars(scene.curves).items()}
        if own not in curves:
            curves.append(own)
    encoding = scene.encoding and vars(scene.encoding) | {"nodata": str(scene.encoding.nodata)}
    return {
        "name": name,
        "shape": scene.shape,
        "chunk_side": chunks.side,
        "first_record": chunks.first,
        "wavelengths": None if scene.wavelengths is None else scene.wavelengths.tolist(),
        "fwhm": None if scene.fwhm is None else scene.fwhm.tolist(),
        "band_names": scene.band_names,
        "good_bands": None if scene.good_bands is None else scene.good_bands.tolist(),
        "crs": scene.crs and scene.crs.to_wkt(version="WKT2_2019"),
        "transform": scene.transform and scene.transform[:6],
        "curves": own and curves.index(own),
        "encoding": encoding,  # JSON has no NaN, so no-data is text
        "quantity": scene.quantity,
        "options": {key: getattr(options, key) for key in options.given(*vars(options))},
    }


def _metadata(entry: dict[str, Any], curves: list[Curves]) -> dict[str, Any]:
    def encoding(fields: dict[str, Any]) -> Encoding:
        nodata = None if fields["nodata"] == "None" else float(fields["nodata"])
        return Encoding(fields["dtype"], fields["scale"], fields["offset"], nodata)

    parsers: dict[str, Any] = {
        "wavelengths": np.array,
        "fwhm": np.array,
        "band_names": tuple,
        "good_bands": np.array,
        "crs": CRS.from_wkt,
        "transform": lambda numbers: Affine(*numbers),
        "curves": curves.__getitem__,
        "encoding": encoding,
        "quantity": str,
    }
    entry = {"good_bands": None, "quantity": None} | entry  # which earlier datasets lack
    return {key: parse(entry[key]) for key, parse in parsers.items() if entry[key] is not None}


def _chunks(entry: dict[str, Any]) -> Chunks:
    rows, columns, _ = entry["shape"]
    return Chunks(rows, columns, entry["chunk_side"], entry["first_record"])


def _decode(
    record: bytes,
) -> tuple[tuple[bytes, int, int], Float[np.ndarray, "rows columns bands"]]:
    """A chunk's scene and corner, and its values. TFDS's own decoder would slow reading down."""
    from tensorflow_datasets.proto import tf_example_pb2

    fields = tf_example_pb2.Example.FromString(record).features.feature
    scene, values = (fields[key].bytes_list.value[0] for key in ("scene", "values/value"))
    (row,), (column,), shape = (
        fields[k].int64_list.value for k in ("row", "column", "values/shape")
    )
    return (scene, row, column), np.frombuffer(values, np.float32).reshape(tuple(shape))


def _overlap(span: slice, start: int, side: int) -> tuple[slice, slice]:
    """What a span and a chunk share, counted from the span's start and from the chunk's."""
    low, high = max(span.start, start), min(span.stop, start + side)
    return slice(low - span.start, high - span.start), slice(low - start, high - start)


@contextlib.contextmanager
def _reading(folder: Path) -> Iterator[None]:
    """Turns a failure into a `UserError`. On damaged files TFDS raises almost anything."""
    try:
        yield
    except (UserError, ImportError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:200]
        raise UserError(
            f"{folder} is a damaged dataset ({cause}). Copy it again, or rebuild it with "
            "--mode=prepare --overwrite."
        ) from error


def _load(folder: Path) -> _Dataset:
    if not any(folder.glob(f"{SHARD_PREFIX}*")) and not (folder / INDEX_FILE).exists():
        raise _foreign(folder)
    with _reading(folder):
        index = (folder / INDEX_FILE).stat()
        return _load_once(folder.absolute(), (index.st_ino, index.st_mtime_ns))


@functools.lru_cache(maxsize=8)
def _load_once(folder: Path, _stamp: object) -> _Dataset:
    """`_stamp` tells a rebuilt dataset from the one in the cache."""
    index = json.loads((folder / INDEX_FILE).read_bytes())
    if "hsijax_format" not in index:
        raise _foreign(folder)
    if index["hsijax_format"] > FORMAT_VERSION:
        raise UserError(
            f"{folder} has format version {index['hsijax_format']}, and this hsijax reads up to "
            f"{FORMAT_VERSION}. Upgrade hsijax, or prepare the dataset again."
        )
    for name, expected in index["file_bytes"].items():
        if (actual := (folder / name).stat().st_size) != expected:
            raise ValueError(f"{name} has {actual:,} bytes, not {expected:,}")
    tfds = import_tfds()
    records = tfds.builder_from_directory(folder).as_data_source(
        SPLIT, deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES
    )
    if len(records) != sum(len(_chunks(entry)) for entry in index["scenes"]):
        raise ValueError("its index does not match its records")
    curves = [
        Curves(each["name"], np.array(each["wavelengths"]), np.array(each["values"]))
        for each in index["curves"]
    ]
    return _Dataset({entry["name"]: entry for entry in index["scenes"]}, curves, records)


def _foreign(folder: Path) -> UserError:
    return UserError(
        f"{folder} is a TFDS dataset that hsijax did not make. Give a folder of images, or a "
        "dataset from --mode=prepare."
    )

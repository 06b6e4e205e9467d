"""Users' files as training data: in memory when they fit, else read a crop at a time."""

import contextlib
import dataclasses
import functools
import logging
import math
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Float

from hsijax import io
from hsijax.cube import Scene
from hsijax.data.crops import strips
from hsijax.errors import UserError
from hsijax.progress import progress_bar

log = logging.getLogger(__name__)

MEMORY_BUDGET = 2**30  # bytes, for each call of `hold`

Window = Callable[[slice, slice], Float[np.ndarray, "rows columns bands"]]

_READ_WHOLE = (".mat", ".npz")  # A crop of these costs as much as the whole file.
_LOCK, _LEVELS = threading.Lock(), list[int]()


def find(path: Path) -> list[Path]:
    """The scene at `path`, or every scene in the folders or prepared datasets below it."""

    def walk(place: Path) -> list[Path]:
        if io.dataset_of(place):
            return io.dataset_scenes(place)
        if place.is_file() or io.is_scene(place):
            return [place]
        here = io.find_scenes(place)
        folders = [child for child in sorted(place.glob("[!.]*")) if child.is_dir()]
        return here + [found for child in folders if child not in here for found in walk(child)]

    if not (path.exists() or io.dataset_of(path)):
        raise UserError(f"{path} does not exist. Check the path.")
    if not (found := walk(path)):
        raise UserError(f"{path} holds no images. Give a folder of GeoTIFF, ENVI or MATLAB files.")
    return found


def hold(paths: Sequence[Path], open_scene: Callable[[Path], Scene]) -> list[Scene]:
    """Scenes that keep no file open, so that there can be thousands."""
    scenes, room, spill = [], MEMORY_BUDGET, _Spill()
    for path in paths:
        with open_scene(path) as scene:
            if (size := 4 * math.prod(scene.shape)) <= room:
                room -= size
                scenes.append(scene.load().as_scene(scene.name))
            elif io.dataset_of(path):
                scenes.append(scene)
            else:
                is_whole = path.suffix.lower() in _READ_WHOLE
                window = spill.add(scene) if is_whole else _reopening(path, open_scene)
                scenes.append(dataclasses.replace(scene, window=window, close=lambda: None))
    return scenes


def check_bands(
    scenes: Iterable[Scene], count: int, wavelengths: Float[np.ndarray, " bands"] | None, owner: str
) -> None:
    """Refuses a scene of another sensor than `owner`'s. Centres may differ by half a band."""
    slack = 0 if wavelengths is None else np.median(np.abs(np.diff(wavelengths))) / 2
    for scene in scenes:
        if scene.shape[2] != count:
            cause = f"{scene.shape[2]} bands, and {owner} {count}"
        elif wavelengths is None or scene.wavelengths is None:
            continue
        elif (apart := np.abs(scene.wavelengths - wavelengths).max()) > slack:
            cause = f"other bands than {owner}, up to {apart:.0f} nm away"
        else:
            continue
        raise UserError(f"{scene.name} has {cause}. Give cubes of one sensor.")


def prepare(
    source: Path,
    output: Path,
    options: io.ReadOptions,
    overwrite: bool = False,
    exempt: Callable[[Sequence[Path]], set[Path]] = lambda _: set(),
) -> None:
    """Builds a TFDS dataset that `find` takes in place of `source`, with `options` applied.

    `exempt` picks the files that are stored as they are.
    """
    places = source.resolve(), output.resolve()
    if places[0].is_relative_to(places[1]) or places[1].is_relative_to(places[0]):
        raise UserError(f"{output} and the input {source} overlap. Choose an output elsewhere.")
    paths = find(source)
    as_stored = exempt(paths)

    def scenes() -> Iterator[tuple[str, Scene, io.ReadOptions]]:
        for path in paths:
            own = io.ReadOptions() if path in as_stored else options
            name = places[0].name if path == source else path.relative_to(source).as_posix()
            with io.open_scene(path, own) as scene:
                yield name, scene, own
            progress.update()

    with progress_bar("Preparing", "scene", len(paths)) as progress:
        io.write_dataset(output, scenes(), overwrite=overwrite)
    log.info("Wrote %s: %d scene%s.", output, len(paths), "s" * (len(paths) > 1))


class _Spill:
    """Scenes converted once to plain floats, in one temporary file that ends with the process."""

    @functools.cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    @functools.cached_property
    def _values(self) -> Float[np.ndarray, " values"]:
        self._file.flush()
        return np.memmap(self._file, np.float32, "r")

    def add(self, scene: Scene) -> Window:
        """No window may be read until every scene is in."""
        start, shape = self._file.tell() // 4, scene.shape
        for strip in strips(scene):
            self._file.write(strip.astype(np.float32).tobytes())
        place = slice(start, start + math.prod(shape))
        return lambda rows, columns: np.array(self._values[place].reshape(shape)[rows, columns])


def _reopening(path: Path, open_scene: Callable[[Path], Scene]) -> Window:
    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        with _quietly(), open_scene(path) as scene:
            return scene.window(rows, columns)

    return window


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """What the readers have to say, they said the first time. Threads may overlap in here."""
    readers = logging.getLogger(io.__name__)
    with _LOCK:
        _LEVELS.append(readers.level)
        readers.setLevel(logging.ERROR)
    try:
        yield
    finally:
        with _LOCK:
            readers.setLevel(_LEVELS.pop())

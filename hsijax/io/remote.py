"""The remote images of one scene, from their opening to their closing.

While a scene opens, `fetching` gathers every image that its reader names by URL. So a reader treats
them as it does local files, and failures and closing are handled here.
"""

import contextlib
import contextvars
import dataclasses
import functools
import signal
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from types import FrameType

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io import parts, web
from hsijax.io.options import ReadOptions
from hsijax.io.remote_file import RemoteFile

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SIGNATURES = {
    "GTiff": TIFF_SIGNATURES,
    "JP2OpenJPEG": (b"\0\0\0\x0cjP  ",),
    "PNG": (b"\x89PNG",),
    "JPEG": (b"\xff\xd8\xff",),
}

# rasterio finds an opener through a context variable, which GDAL's own threads lack.
GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_NUM_THREADS": 1,
    "VRT_NUM_THREADS": 1,
}


@dataclasses.dataclass
class _Images:
    files: list[RemoteFile] = dataclasses.field(default_factory=list)
    datasets: dict[str, DatasetReader] = dataclasses.field(default_factory=dict)  # by URL
    closing: contextlib.ExitStack = dataclasses.field(default_factory=contextlib.ExitStack)

    @contextlib.contextmanager
    def checked(self) -> Iterator[None]:
        """Raises what went wrong in fetching, in place of whatever GDAL made of it."""
        is_main = threading.current_thread() is threading.main_thread()
        with contextlib.ExitStack() as afterwards:
            afterwards.callback(self._raise_failure)
            for number in (signal.SIGINT, signal.SIGTERM) if is_main else ():
                if callable(handler := signal.getsignal(number)):
                    afterwards.callback(signal.signal, number, handler)
                    signal.signal(number, functools.partial(self._interrupt, handler))
            yield

    def _raise_failure(self) -> None:
        for file in self.files:
            if file.failure:
                raise file.failure from None

    def _interrupt(self, handler: Callable, number: int, frame: FrameType | None) -> None:
        """Raised just as GDAL calls back, Ctrl-C would be lost, and pass for a damaged file."""
        try:
            handler(number, frame)
        except BaseException as error:
            callers = (caller.f_code for caller, _ in traceback.walk_stack(frame))
            if not self.files or web.get.__code__ in callers:
                raise
            for file in self.files:
                file.failure = error


_opening: contextvars.ContextVar[_Images] = contextvars.ContextVar("opening")


@contextlib.contextmanager
def fetching() -> Iterator[None]:
    """Surrounds the opening of a scene, which ends with `attach`."""
    token = _opening.set(images := _Images())
    try:
        with images.closing, images.checked():
            yield
    finally:
        _opening.reset(token)


@functools.lru_cache(64)
def is_image(url: str) -> bool:
    """Whether a URL is of an image or else of a document: by its extension, or its first bytes."""
    if (name := web.shown(url).lower()).endswith(("json", ".tif", ".tiff")):
        return not name.endswith("json")
    return driver_for(web.get(url, 16, 0).body) is not None


def image(url: str) -> str:
    """A name that GDAL can open until the scene closes."""
    images = _opening.get()
    if url not in images.datasets:
        file = images.closing.enter_context(contextlib.closing(RemoteFile(url)))
        images.files.append(file)
        if (driver := driver_for(file.read(0, 16))) is None:
            raise UserError(
                f"{file.name} is not a GeoTIFF, JPEG 2000, PNG or JPEG file. Check its address, "
                "or download it."
            )
        try:
            with rasterio.Env(**GDAL_OPTIONS), warnings.catch_warnings():
                warnings.simplefilter("ignore", NotGeoreferencedWarning)
                dataset = rasterio.open(file.name, driver=driver, opener=file.open)
        except RasterioError as error:
            raise UserError(f"{file.name} is damaged on its server. Use another copy.") from error
        images.datasets[url] = images.closing.enter_context(contextlib.closing(dataset))
    return images.datasets[url].name


def driver_for(start: bytes) -> str | None:
    """GDAL's driver for a file that starts so. None of these opens a file that another names."""
    return next((name for name, marks in _SIGNATURES.items() if start.startswith(marks)), None)


def driver_of(name: str) -> str:
    """That of a name from `image`."""
    return next(each.driver for each in _opening.get().datasets.values() if each.name == name)


def part(scene: Scene, options: ReadOptions) -> Scene:
    """What is fetched of a scene for the options' area. A local scene stays whole."""
    if options.area is None or isinstance(scene, parts.Part):
        return scene
    datasets = list(_opening.get().datasets.values())
    return parts.around(scene, options.area(scene), datasets) if datasets else scene


def attach(scene: Scene) -> Scene:
    """The scene, now in charge of its remote images. Any thread may read or close it."""
    if not (images := _opening.get()).files:
        return scene
    with images.checked():
        context = contextvars.copy_context()
    closing = images.closing.pop_all()
    closing.callback(scene.close)

    def window(rows: slice, columns: slice) -> np.ndarray:
        with images.checked():
            return context.copy().run(scene.window, rows, columns)

    return dataclasses.replace(scene, window=window, close=lambda: context.run(closing.close))

"""Which files a run's inputs are read from, so that no output replaces one."""

import functools
from collections.abc import Sequence
from pathlib import Path

from hsijax.io import links
from hsijax.io.formats import envi
from hsijax.io.reading import locate

_Identity = tuple[int, int]  # a file's device and inode, as `Path.samefile` compares them


class Inputs:
    """Each is looked at once, and only when an output is there already."""

    def __init__(self, paths: Sequence[str | Path]) -> None:
        self._paths = [Path(path).expanduser() for path in paths if not links.is_url(path)]

    def reading(self, file: Path) -> Path | None:
        """The input that an existing file is a part of."""
        if not self._paths:
            return None
        parts, images = self._index
        own = locate(file, whole=True)
        return parts.get(_identity(file)) or (images.get(_identity(own[1])) if own else None)

    @functools.cached_property
    def _index(self) -> tuple[dict[_Identity, Path], dict[_Identity, Path]]:
        """The input that each file is named by, and that each image stands for."""
        parts: dict[_Identity, Path] = {}
        images: dict[_Identity, Path] = {}
        for scene in filter(Path.exists, self._paths):
            header = envi.header_of(scene)
            files = [scene, *filter(None, [header])]
            files += envi.data_files(scene) if scene == header else []
            if found := locate(scene, whole=True):
                reader, image = found
                files += reader.parts(image)
                images.setdefault(_identity(image), scene)
            for file in filter(Path.exists, files):
                parts.setdefault(_identity(file), scene)
        return parts, images


def _identity(path: Path) -> _Identity:
    status = path.stat()
    return status.st_dev, status.st_ino

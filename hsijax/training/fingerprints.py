"""Short texts that change when a run's data does, wherever the data is kept."""

import zlib
from pathlib import Path

from hsijax import io
from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io.formats import envi

_BUDGET = 2**30  # bytes, in equal shares for a folder's files. A larger file is sampled.
_PIECE, _FEWEST_PIECES = 2**14, 16
# What viewers, file managers and our own predictions leave beside data.
_LITTER = (".aux.xml", ".ovr", ".qml", ".quicklook.png", ".sta", ".enp", ".md", ".db", ".ini")


def of_scene(scene: Scene) -> str:
    """From its size and a few of its rows."""
    rows, columns, bands = scene.shape
    checksum = 0
    for row in range(0, rows, rows // 16 + 1):
        values = scene.window(slice(row, row + 1), slice(0, columns))
        checksum = zlib.crc32(values.tobytes(), checksum)
    return f"{rows} x {columns} x {bands} with checksum {checksum:08x}"


def of_files(path: Path, workdir: Path) -> str:
    """From the contents of a file and its header, or of all below a folder but the workdir."""
    files = sorted(_files(io.dataset_of(path) or path, workdir.resolve()), key=Path.as_posix)
    pieces, checksum = max(_BUDGET // _PIECE // max(len(files), 1), _FEWEST_PIECES), 0
    for file in files:
        size = file.stat().st_size
        checksum = zlib.crc32(size.to_bytes(8), checksum)
        try:
            with file.open("rb") as stream:
                for start in range(0, size, max(size // pieces, _PIECE)):
                    stream.seek(start)
                    checksum = zlib.crc32(stream.read(_PIECE), checksum)
        except OSError as error:
            raise UserError(f"{file} cannot be read: {error.strerror}. Check it.") from error
    return f"{len(files)} file{'s' * (len(files) != 1)} with checksum {checksum:08x}"


def _files(path: Path, workdir: Path) -> list[Path]:
    if path.is_file():
        if path.suffix.lower() == ".hdr":
            return [path, *envi.data_files(path)]
        header = envi.header_of(path) if path.suffix.lower() in envi.DATA_SUFFIXES else None
        return [path, header] if header else [path]
    found: list[Path] = []
    for child in path.glob("[!.]*"):
        if child.is_dir():
            is_a_run = child.resolve() == workdir or (child / ".lock").exists()
            found += [] if is_a_run else _files(child, workdir)
        elif child.is_file() and not child.name.lower().endswith(_LITTER):
            found.append(child)
    return found

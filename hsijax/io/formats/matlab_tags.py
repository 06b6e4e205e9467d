"""Checks the tags of a MATLAB v5 file. SciPy trusts them, and a wrong one can end the process."""

import math
import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

Read = Callable[[int, int], bytes]  # so many bytes from a position

_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types of numbers and of text
_CELL, _CHARACTERS, _SPARSE, _LAST_NUMERIC = 1, 4, 5, 15  # classes of arrays
_COMPLEX = 0x800
_DEEPEST, _PIECE = 32, 2**20


def check(path: Path) -> None:
    """Raises a ValueError at the first wrong tag."""
    with path.open("rb") as file:
        header, size = file.read(128), path.stat().st_size
        if 0 in header[:4]:  # Version 4 has no tags.
            return

        def read(position: int, count: int) -> bytes:
            file.seek(position)
            return file.read(count)

        order, position = "<" if header[126:] == b"IM" else ">", 128
        while position < size:
            kind, length = _Tags(read, order).numbers(position, 2)
            if kind == _COMPRESSED:
                _Tags(_Inflater(file).read, order).matrix(0)
            else:
                _Tags(read, order).matrix(position)
            position += 8 + length


class _Tags:
    """Each method checks what starts at a position. None reads before that position."""

    def __init__(self, read: Read, order: str) -> None:
        self._read, self._order = read, order

    def numbers(self, position: int, count: int) -> tuple[int, ...]:
        if len(raw := self._read(position, 4 * count)) < 4 * count:
            raise ValueError("it ends within a variable")
        return struct.unpack(f"{self._order}{count}I", raw)

    def plain(self, position: int) -> int:
        """Returns the position after it. Up to four bytes of data fit inside the tag."""
        kind, length = self.numbers(position, 2)
        if kind & 0xFFFF not in _PLAIN:
            raise ValueError(f"it has data of the unknown type {kind & 0xFFFF}")
        return position + 8 + (0 if kind >> 16 else -(-length // 8) * 8)

    def matrix(self, position: int, depth: int = 0) -> int:
        """Returns the position after it."""
        kind, length = self.numbers(position, 2)
        if kind != _MATRIX or depth > _DEEPEST:
            raise ValueError("an array is not where it should be")
        if not length:
            return position + 8
        end, [flags] = position + 8 + length, self.numbers(position + 16, 1)
        category, position = flags & 0xFF, position + 24
        if _CHARACTERS <= category <= _LAST_NUMERIC:
            parts = 3 + 2 * (category == _SPARSE) + bool(flags & _COMPLEX)  # with size and name
            for _ in range(parts):
                position = self.plain(position)
            return position
        cells = 0
        if category == _CELL:
            _, size = self.numbers(position, 2)
            cells = math.prod(self.numbers(position + 8, min(size // 4, _DEEPEST)))
        while position < end:
            is_matrix = self.numbers(position, 1)[0] == _MATRIX
            position = self.matrix(position, depth + 1) if is_matrix else self.plain(position)
            cells -= is_matrix
        if cells > 0:
            raise ValueError("a cell array lacks cells")
        return position


class _Inflater:
    """Reads forward through compressed data, and holds little more than its last piece."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._zlib = file, zlib.decompressobj()
        self._start, self._held = 0, b""

    def read(self, position: int, count: int) -> bytes:
        while self._start + len(self._held) < position + count and not self._zlib.eof:
            if not (packed := self._zlib.unconsumed_tail or self._file.read(_PIECE // 16)):
                break
            dropped = max(len(self._held) - 256, 0)
            self._held = self._held[dropped:] + self._zlib.decompress(packed, _PIECE)
            self._start += dropped
        return self._held[position - self._start : position - self._start + count]

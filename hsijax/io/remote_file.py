"""A file on a web server, read by ranges of bytes that are each fetched once."""

import errno
import io
import itertools
import re
import tempfile
import threading

from hsijax.io import web

_PAGE = 4096
_IN_MEMORY, _MOST_KEPT = 2**20, 2**30  # bytes of one file


class RemoteFile:
    """GDAL reads it through `open`, and so never sees the URL or a file beside it.

    Attributes:
        failure: What ended the reading. An error cannot pass through GDAL, which may take missing
            bytes for an empty block, so whoever calls GDAL must raise this afterwards.
    """

    def __init__(self, url: str) -> None:
        self.name, self.size = web.shown(url), 0
        self.failure: BaseException | None = None
        self._url, self._lock = url, threading.Lock()
        self._version: tuple[int, str | None] | None = None
        self._kept = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._pages: dict[int, int] = {}  # where each is kept

    def open(self, path: str, mode: str = "rb") -> io.RawIOBase:
        """An opener for rasterio."""
        if path != self.name:
            raise FileNotFoundError(errno.ENOENT, "Only the image itself is fetched", path)
        return _Cursor(self)

    def read(self, start: int, count: int) -> bytes:
        """Fewer bytes only at the end of the file."""
        with self._lock:
            if self._version is None:
                self._fetch(0, 1)
            if (stop := min(start + count, self.size)) <= start:
                return b""
            if len(self._pages) * _PAGE > _MOST_KEPT:
                self._pages.clear()
            pages = range(start // _PAGE, (stop - 1) // _PAGE + 1)
            for is_kept, run in itertools.groupby(pages, self._pages.__contains__):
                if not is_kept:
                    missing = list(run)
                    self._fetch(missing[0], len(missing))
            return b"".join(map(self._page, pages))[start % _PAGE :][: stop - start]

    def close(self) -> None:
        self._kept.close()

    def _page(self, page: int) -> bytes:
        self._kept.seek(self._pages[page])
        return self._kept.read(_PAGE)

    def _fetch(self, first: int, count: int) -> None:
        start, wanted = first * _PAGE, count * _PAGE
        status, headers, body, _ = web.get(self._url, wanted, start)
        span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", headers.get("Content-Range", ""))
        if status == 206 and span:
            at, size = int(span[1]), int(span[2])
        else:  # All of a tiny file will do.
            at, size = 0, len(body) if headers.get("Content-Length") == str(len(body)) else -1
        if at != start or len(body) != min(wanted, size - start):
            cause = "its server does not answer requests for a range of bytes"
            raise web.unfetched(self._url, cause, "Download it, and give the file.")
        if self._version not in (None, version := (size, headers.get("ETag"))):
            raise web.unfetched(self._url, "it changed while it was read", "Try again.")
        self._version, self.size = version, size
        end = self._kept.seek(len(self._pages) * _PAGE)
        self._kept.write(body.ljust(wanted, b"\0"))
        self._pages |= {first + index: end + index * _PAGE for index in range(count)}


class _Cursor(io.RawIOBase):
    def __init__(self, file: RemoteFile) -> None:
        self._file, self._at = file, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._file.size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        file, data = self._file, b""
        try:
            if file.failure is None:
                data = file.read(self._at, file.size if size < 0 else size)
        except BaseException as error:  # Ctrl-C too
            file.failure = error
        self._at += len(data)
        return data

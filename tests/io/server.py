"""A web server on loopback that serves a folder by ranges, counts what it sends, and can fail."""

import contextlib
import http.server
import os
import re
import threading
from pathlib import Path
from typing import NamedTuple
from unittest import mock
from urllib.parse import unquote, urlsplit


class Request(NamedTuple):
    name: str
    query: str
    sent: range  # the bytes of the file


class Server(http.server.ThreadingHTTPServer):
    """`fault(name)` may give a status, a URL to redirect to, or drop, stall, cut or whole."""

    def __init__(self, folder: Path):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.url = folder, f"http://127.0.0.1:{self.server_port}"
        self.requests: list[Request] = []
        self.fault = lambda name: None

    def handle_error(self, *_):
        """A client may hang up."""


@contextlib.contextmanager
def serving(folder: Path):
    folder.mkdir(exist_ok=True)
    with Server(folder) as server, mock.patch.dict(os.environ, no_proxy="127.0.0.1"):
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        url = urlsplit(self.path)
        name = unquote(url.path).lstrip("/")
        file, fault = self.server.folder / name, self.server.fault(name)
        fault = fault or (None if file.is_file() and ".." not in name else 404)
        self.close_connection = fault in ("drop", "stall", "cut")
        if fault not in (None, "cut", "whole"):
            self.server.requests.append(Request(name, url.query, range(0)))
            return self._fail(fault)
        status = file.stat()
        span, headers = range(status.st_size), {"ETag": f'"{status.st_mtime_ns}"'}
        asked = fault != "whole" and re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if asked:
            span = span[int(asked[1]) : int(asked[2]) + 1]
            headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{status.st_size}"
        self.server.requests.append(Request(name, url.query, span))
        self._start((206 if span else 416) if asked else 200, len(span), headers)
        with file.open("rb") as stream:
            stream.seek(span.start)
            self.wfile.write(stream.read(len(span) // 2 if fault == "cut" else len(span)))

    def _fail(self, fault):
        if isinstance(fault, int):
            self._start(fault, 0, {})
        elif fault == "stall":
            self.rfile.read(1)  # until the client gives up
        elif fault != "drop":
            self._start(302, 0, {"Location": fault})

    def _start(self, status, length, headers):
        self.send_response(status)
        for key, value in (headers | {"Content-Length": length}).items():
            self.send_header(key, value)
        self.end_headers()

    def log_message(self, *_):
        pass

"""Text files in the encodings that editors and spreadsheets save."""

import codecs
import logging
import re
from pathlib import Path

from hsijax.errors import UserError
from hsijax.io.limits import MAX_TEXT_BYTES, MAX_TEXT_LINES, size_text
from hsijax.io.web import shown

logger = logging.getLogger(__name__)

TABLES = (".csv", ".tsv", ".txt", ".spc")


def existing(path: str | Path) -> Path:
    """The path of something that exists."""
    path = Path(path).expanduser()
    if re.match(r"[a-z][a-z\d+]+:/", str(path), re.IGNORECASE) and not path.exists():
        raise UserError(
            f"{shown(path).replace(':/', '://', 1)} is not a local path. Only a scene to read or "
            "convert may be a URL, given as text that starts with https:// or http://."
        )
    try:
        path.stat()
        if path.is_file():
            path.open("rb").close()
    except FileNotFoundError as error:
        raise UserError(f"{path} does not exist. Check the path.") from error
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    if not (path.is_file() or path.is_dir()):
        raise UserError(f"{path} is a pipe or a device. Save its contents as a file.")
    return path


def read_lines(path: Path) -> list[str]:
    """A file's lines, whatever its encoding, byte-order mark and line ends."""
    if not existing(path).is_file():
        raise UserError(f"{path} is not a file. Give a text file.")
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise UserError(
            f"{path} has {size_text(size)}, past the limit of {size_text(MAX_TEXT_BYTES)} for a "
            "header or table. Check that it is the right file."
        )
    text = decode(path, path.read_bytes()).replace("\u2212", "-")
    if "\0" in text:
        raise UserError(f"{path} is not text. Save it as plain text or CSV, in UTF-8.")
    if max(map(text.count, "\r\n")) > MAX_TEXT_LINES:
        raise UserError(
            f"{path} is past the limit of {MAX_TEXT_LINES:,} lines for a header or table. "
            "Check that it is the right file."
        )
    return re.split(r"\r{0,2}\n|\r", text)


def decode(name: str | Path, raw: bytes) -> str:
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        if b"\0" not in raw.rstrip(b"\0"):
            logger.info("%s is not Unicode; read as Windows-1252.", name)
        text = raw.decode("cp1252", errors="replace")
    return text.rstrip("\0\x1a").replace("\ufeff", "")


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if raw[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if raw[0:4:2] == b"\0\0" else "utf-8"

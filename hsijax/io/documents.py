"""The XML and JSON that describe products, within the limits of a header."""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from hsijax.errors import UserError
from hsijax.io.limits import MAX_XML_BYTES, size_text
from hsijax.io.text import decode, existing


def read_xml(path: Path, limit: int = MAX_XML_BYTES) -> ElementTree.Element:
    return parse_xml(path, _read(path, limit), limit)


def parse_xml(name: str | Path, raw: bytes, limit: int = MAX_XML_BYTES) -> ElementTree.Element:
    """The root, with no namespace in any tag."""
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", _text(name, raw, limit))
    try:
        root = ElementTree.fromstring(text, ElementTree.XMLParser(target=_TreeBuilder()))
    except (ElementTree.ParseError, ValueError) as error:
        raise unusable(name, error) from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def read_json(path: Path, limit: int = MAX_XML_BYTES) -> dict[str, Any]:
    return parse_json(path, _read(path, limit), limit)


def parse_json(name: str | Path, raw: bytes, limit: int) -> dict[str, Any]:
    """A JSON object."""
    text = _text(name, raw, limit)
    with interpreting(name):
        return {**json.loads(text)}


def mentions(path: Path, word: str, within: int = 4096) -> bool:
    """Whether a word is among a file's first bytes, in any encoding. It never raises."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return word.encode() in file.read(within).replace(b"\0", b"")
    return False


def text_of(element: ElementTree.Element, tag: str) -> str:
    """That of the first descendant with this tag, or the empty string."""
    return element.findtext(f".//{tag}", "").strip()


@contextlib.contextmanager
def interpreting(name: str | Path) -> Iterator[None]:
    """Turns a missing or malformed value in a document into a `UserError`."""
    try:
        yield
    except UserError:
        raise
    except (
        *(ValueError, LookupError, TypeError, AttributeError),
        *(ArithmeticError, RecursionError, StopIteration),
    ) as error:
        raise unusable(name, f"a value is missing or wrong: {str(error)[:200]}") from error


def unusable(name: str | Path, cause: object) -> UserError:
    return UserError(f"{name}: its metadata cannot be used ({cause}). Download it again.")


class _TreeBuilder(ElementTree.TreeBuilder):
    def doctype(self, *_: str | None) -> None:
        raise ValueError("it has a DOCTYPE, whose entities are never expanded")


def _read(path: Path, limit: int) -> bytes:
    if not existing(path).is_file():
        raise unusable(path, "it is a folder")
    with path.open("rb") as file:
        return file.read(limit + 1)


def _text(name: str | Path, raw: bytes, limit: int) -> str:
    if len(raw) > limit:
        raise unusable(name, f"it is past the limit of {size_text(limit)}")
    return decode(name, raw)

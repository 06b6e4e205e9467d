"""The items in a STAC document, local or remote, and those of them that the options select."""

import logging
import time
from pathlib import Path
from typing import Any, NamedTuple

from hsijax.errors import UserError
from hsijax.io import dates, documents, links, web
from hsijax.io.limits import MAX_TEXT_BYTES
from hsijax.io.options import ReadOptions, flag

logger = logging.getLogger(__name__)

Json = dict[str, Any]

_FRESH_SECONDS = 600  # Signatures in a remote collection expire, and a search's results change.
_LISTED = 10


class Document(NamedTuple):
    """A lone item or a collection of items. Its links start from `base`."""

    name: str
    base: links.Place
    items: list[Json]
    is_collection: bool

    def selected(self, options: ReadOptions) -> list[Json]:
        """The items of the options' id and date, of which there is at least one."""
        items = [item for item in self.items if options.item in (None, str(item.get("id")))]
        if not items:
            raise self._refusal(f"has no item {options.item!r}", self.items)
        if options.date is None:
            return items
        if chosen := [item for item in items if dates.matches(_date(item), options.date)]:
            return chosen
        raise dates.refusal(self.name, list(map(_date, items)), options)

    def only(self, options: ReadOptions) -> Json:
        """The one item that is selected."""
        items = self.selected(options)
        dates.choose(self.name, list(map(_date, items)), options)  # which refuses several
        if len(items) > 1:
            raise self._refusal(f"holds {len(items)} items of one time", items)
        if len(self.items) > 1:
            logger.info("%s: reading %s, of %d items.", self.name, items[0]["id"], len(self.items))
        return items[0]

    def _refusal(self, cause: str, items: list[Json]) -> UserError:
        ids = ", ".join(str(item.get("id")) for item in items[:_LISTED])
        more = f", and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
        return UserError(f"{self.name} {cause}. Choose with {flag('item')} from: {ids}{more}.")


# The last collection, so that it is not read again for each of its items: its key, and its expiry.
_kept: list[tuple[object, float, Document]] = []


def load(source: links.Place) -> Document:
    """The document at a path or URL, which callers must not change."""
    key: object = source
    if isinstance(source, Path):
        status = source.stat()
        key = source, status.st_ino, status.st_mtime_ns, status.st_size
    for known, expiry, document in _kept:
        if known == key and (isinstance(source, Path) or time.monotonic() < expiry):
            return document
    if (document := _read(source)).is_collection:
        _kept[:] = [(key, time.monotonic() + _FRESH_SECONDS, document)]
    return document


def _read(source: links.Place) -> Document:
    name = links.shown(source)
    if isinstance(source, Path):
        base: links.Place = source
        root = documents.read_json(source, MAX_TEXT_BYTES)
    else:
        _, _, body, base = web.get(source, MAX_TEXT_BYTES + 1)
        if b"{" not in body[:1024] or body.lstrip().startswith(b"<"):
            raise UserError(
                f"{name} is neither STAC's JSON nor a GeoTIFF. Give the address of the item or "
                "image itself, not of a page about it. Download any other format."
            )
        root = documents.parse_json(name, body, MAX_TEXT_BYTES)
    with documents.interpreting(name):
        items = root.get("features", [root])
        if not items:
            raise UserError(f"{name} holds no items. Search a wider area or time.")
        if not all("assets" in item and "properties" in item for item in items):
            raise UserError(f"{name} is not a STAC item. Give the JSON of one scene, or of items.")
        if "features" in root and any(to.get("rel") == "next" for to in root.get("links") or ()):
            logger.warning(
                "%s links to a next page, which is not read: only its own %d items are. Raise "
                "the search's limit, or save all of its results in one file.",
                *(name, len(items)),
            )
    return Document(name, base, items, "features" in root)


def _date(item: Json) -> str | None:
    return dates.date_in(str(item["properties"].get("datetime")))

"""Where a name inside a file leads. It leads to the network only if the user allows that."""

import os
import re
import urllib.parse
import urllib.request
from pathlib import Path

from hsijax.errors import UserError
from hsijax.io.options import ReadOptions, flag

REMOTE = "/vsicurl/"  # GDAL's prefix for a URL

# A local file, or a path of GDAL's own such as a URL or a member of a zip.
Place = Path | str


def is_url(place: object) -> bool:
    """Whether it is an http(s) URL. A `Path` never is."""
    return isinstance(place, str) and bool(re.match("https?://", place, re.IGNORECASE))


def source(given: str | os.PathLike[str]) -> Place:
    """What a user names as an input: a URL as it is, and anything else as an expanded path."""
    return str(given) if is_url(given) else Path(given).expanduser()


def is_local(link: str) -> bool:
    """Whether a link is a plain path. One letter before a colon is a drive."""
    link = re.sub(r"^file:(//(localhost)?(?=/))?", "", link, flags=re.IGNORECASE)
    return not re.match(r"[/\\]vsi|[/\\]{2}|[\w+.-]{2,}:(?!\d\d[_-])|\s*<", link, re.IGNORECASE)


def follow(owner: Path, link: str, options: ReadOptions) -> Place:
    """The file or URL that `owner` names. A relative path starts in its folder."""
    if is_local(link):
        if link.lower().startswith("file:"):
            link = urllib.request.url2pathname(urllib.parse.urlsplit(link).path)
        path = owner.parent / link.replace("\\", "/")
        if "\0" in link or not path.is_file():
            raise UserError(f"{owner} names {path}, which is not there. Keep their files together.")
        return path
    url = link.removeprefix(REMOTE)
    if not re.match("https?://", url, re.IGNORECASE):
        raise UserError(
            f"{owner} names {shown(link)[:200]}, which is neither a local file nor an http(s) URL. "
            "Download the images, and put them beside it."
        )
    if not options.allow_network:
        raise UserError(
            f"{owner} names {shown(url)}, which is on the network. Download the images and put "
            f"them beside it, or allow that with {flag('allow_network')}."
        )
    return REMOTE + url


def is_remote(place: Place) -> bool:
    return isinstance(place, str) and place.startswith(REMOTE)


def shown(text: object) -> str:
    """A place or a message without the query of any URL, which may be a secret signature."""
    return re.sub(r"(://[^\s?]*)\?\S*", r"\1", str(text)).replace(REMOTE, "")

"""Where a name inside a file leads. It leads to the network only if the user allows that."""

import os
import re
import urllib.parse
import urllib.request
from pathlib import Path

from hsijax.errors import UserError
from hsijax.io import remote
from hsijax.io.options import ReadOptions, flag
from hsijax.io.web import is_url, shown

__all__ = ["Missing", "Place", "follow", "is_local", "is_remote", "is_url", "shown", "source"]

# A local file, a URL, or a path of GDAL's own such as that of a remote image or a member of a zip.
Place = Path | str


def source(given: str | os.PathLike[str]) -> Place:
    """What a user names as an input: a URL as text, and anything else as an expanded path."""
    return _without_spaces(str(given)) if is_url(given) else Path(given).expanduser()


def is_local(link: str) -> bool:
    """Whether a link is a plain path. One letter before a colon is a drive."""
    link = re.sub(r"^file:(//(localhost)?(?=/))?", "", link, flags=re.IGNORECASE)
    return not re.match(r"[/\\]vsi|[/\\]{2}|[\w+.-]{2,}:(?!\d\d[_-])|\s*<", link, re.IGNORECASE)


def follow(owner: Place, link: str, options: ReadOptions) -> Place:
    """The file or remote image that a file or URL names. A URL never leads to a local file."""
    if isinstance(owner, Path) and is_local(link):
        if link.lower().startswith("file:"):
            link = urllib.request.url2pathname(urllib.parse.urlsplit(link).path)
        path = owner.parent / link.replace("\\", "/")
        if "\0" in link or not path.is_file():
            raise Missing(f"{owner} names {path}, which is not there. Keep their files together.")
        return path
    url = _without_spaces(link.removeprefix("/vsicurl/"))
    if isinstance(owner, str) and not url.startswith("/vsi"):
        url = _resolve(owner, url)
    if not is_url(url):
        cause = "neither a local file nor" if isinstance(owner, Path) else "not"
        raise Missing(
            f"{shown(owner)} names {shown(link).partition('?')[0][:200]}, which is {cause} an "
            "http(s) URL. Download the images, and put them beside a local copy of it."
        )
    if isinstance(owner, Path) and not options.allow_network:
        raise Missing(
            f"{owner} names {shown(url)}, which is on the network. Download the images and put "
            f"them beside it, or allow that with {flag('allow_network')}."
        )
    return remote.image(url)


class Missing(UserError):
    """A link that cannot or may not be followed, as against a failure in fetching it."""


def is_remote(place: Place) -> bool:
    """Whether it is a remote image, as `follow` names it."""
    return isinstance(place, str) and bool(re.match(r"/vsi\w+/https?:", place, re.IGNORECASE))


def _resolve(owner: str, link: str) -> str:
    """A relative link with no query takes its owner's, as one signature may cover a folder."""
    base, own = urllib.parse.urlsplit(owner), urllib.parse.urlsplit(link)
    url = urllib.parse.urlsplit(urllib.parse.urljoin(owner, link))
    inherits = not (own.scheme or own.query) and url.netloc == base.netloc
    return url._replace(query=base.query if inherits else url.query).geturl()


def _without_spaces(url: str) -> str:
    """`shown` takes a space for the end of a URL."""
    return re.sub(r"\s", lambda space: urllib.parse.quote(space[0]), url.strip())

"""HTTP requests, with bounded retries. No message or log line holds a URL's secrets."""

import contextvars
import functools
import logging
import os
import re
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from hsijax.errors import UserError

if TYPE_CHECKING:
    import requests

logger = logging.getLogger(__name__)

TIMEOUT = 20.0  # seconds of silence
PAUSES = (1.0, 2.0, 4.0)  # seconds before each retry
_LONGEST_PAUSE = 30  # that a server may ask for
_SLOWEST = 4096  # bytes per second

_LATER = "Check the address and the connection, or try again later."
_SIGN = "Check the address. If it needs a signature, that may be missing or have expired."

_is_fetching = contextvars.ContextVar("is_fetching", default=False)


class Answer(NamedTuple):
    """A server's reply, and the URL that gave it, after any redirects."""

    status: int
    headers: Mapping[str, str]
    body: bytes
    url: str


class _Failure(NamedTuple):
    cause: str
    remedy: str = _LATER
    pause: float | None = 0  # the least before a retry; None if that cannot help


def is_url(place: object) -> bool:
    """Whether it is an http(s) URL. A `Path` never is."""
    return isinstance(place, str) and bool(re.match("https?://", place, re.IGNORECASE))


def shown(text: object) -> str:
    """A place or a message without any URL's user, password, query or prefix of GDAL's."""
    url = r"(?:/vsi\w+/)?(\b[a-z][a-z\d+]+://?)(?:[^\s/?#]*@)?([^\s?]*)(?:\?\S*)?"
    return re.sub(url, r"\1\2", str(text), flags=re.IGNORECASE)


def unfetched(url: str, cause: str, remedy: str) -> UserError:
    return UserError(f"{shown(url)} cannot be fetched: {cause}. {remedy}")


def get(url: str, limit: int, start: int | None = None) -> Answer:
    """At most `limit` bytes of a successful answer. Given `start`, it asks for that range alone."""
    headers = {}
    if start is not None:
        headers = {"Range": f"bytes={start}-{start + limit - 1}", "Accept-Encoding": "identity"}
    pauses = list(PAUSES)
    while isinstance(result := _attempt(url, limit, headers), _Failure):
        if result.pause is None:
            raise unfetched(url, result.cause, result.remedy)
        if not pauses:
            raise unfetched(url, f"{result.cause} (tried {len(PAUSES) + 1} times)", result.remedy)
        logger.info("%s: %s. Trying again.", shown(url), result.cause)
        time.sleep(max(pauses.pop(0), result.pause))
    return result


def _attempt(url: str, limit: int, headers: dict[str, str]) -> Answer | _Failure:
    """The library's errors quote the whole URL, so none of them is passed on."""
    from requests import exceptions

    token = _is_fetching.set(True)
    try:
        with _session(os.getpid()).get(url, headers=headers, timeout=TIMEOUT, stream=True) as reply:
            return _receive(reply, limit) if reply.status_code in (200, 206) else _refusal(reply)
    except exceptions.InvalidSchema:
        return _Failure("it redirects to an address that is not http(s)", "Download it.", None)
    except exceptions.TooManyRedirects:
        return _Failure("its redirects do not end", _SIGN, None)
    except exceptions.SSLError:
        remedy = "If its certificate is from your own authority, set REQUESTS_CA_BUNDLE."
        return _Failure("no secure connection could be made", remedy)
    except ValueError:
        return _Failure("it is not a valid URL, or redirects to none", "Check the address.", None)
    except OSError as error:
        if isinstance(error, exceptions.Timeout) or "timed out" in str(error):
            return _Failure(f"the server was silent for {TIMEOUT:g} s")
        if isinstance(error, exceptions.ConnectionError):
            return _Failure("the connection was refused or lost, or the host is unknown")
        return _Failure("the answer was cut short")
    finally:
        _is_fetching.reset(token)


def _receive(reply: "requests.Response", limit: int) -> Answer | _Failure:
    body, began = bytearray(), time.monotonic()
    for chunk in reply.iter_content(2**16):
        body += chunk
        if len(body) > limit:
            break
        if time.monotonic() - began > TIMEOUT + len(body) / _SLOWEST:
            return _Failure("the connection is too slow")
    span = re.match(r"bytes (\d+)-(\d+)", reply.headers.get("Content-Range", ""))
    if span and len(body) < min(int(span[2]) + 1 - int(span[1]), limit):
        return _Failure("the answer was cut short")
    return Answer(reply.status_code, reply.headers, bytes(body[:limit]), reply.url)


def _refusal(reply: "requests.Response") -> _Failure:
    status, wait = reply.status_code, reply.headers.get("Retry-After", "")
    meaning = {401: "not authorised", 403: "forbidden", 404: "not found", 416: "empty or shortened"}
    cause = f"the server answered {status}" + (f", {meaning[status]}" if status in meaning else "")
    if status in (408, 429) or status >= 500:
        return _Failure(cause, _LATER, min(int(wait), _LONGEST_PAUSE) if wait.isdecimal() else 0)
    return _Failure(cause, _SIGN, None)


@functools.cache
def _session(_process: int) -> "requests.Session":
    """Keeps connections open. A forked process must not share them."""
    import requests  # Only a remote scene waits for it.

    for part in ("connection", "connectionpool", "response", "util.retry"):  # They log whole URLs.
        logging.getLogger(f"urllib3.{part}").addFilter(lambda _: not _is_fetching.get())
    session = requests.Session()
    # The body of a redirect would be read without a limit.
    session.hooks["response"].append(
        lambda reply, **_: reply.close() if reply.is_redirect else None
    )
    return session

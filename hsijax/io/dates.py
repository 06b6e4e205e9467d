"""Picks one date from a file that holds several."""

import datetime
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from hsijax.errors import UserError
from hsijax.io.options import ReadOptions, flag

logger = logging.getLogger(__name__)

_DATE = r"(?<!\d)(20\d\d)-?([01]\d)-?([0-3]\d)(?:T(\d\d):?(\d\d):?(\d\d))?(?!\d)"
_LISTED = 40


def date_in(text: str) -> str | None:
    """The first date that a name mentions, as 2020-02-23 or 2020-02-23T03:27:39."""
    if match := re.search(r"\.(20\d\d)([0-3]\d\d)T(\d{6})\.", text):  # HLS counts the year's days.
        first = datetime.date(int(match[1]), 1, 1)
        text = f"{first + datetime.timedelta(int(match[2]) - 1)}T{match[3]}"
    if not (match := re.search(_DATE, text)):
        return None
    day = "-".join(match.groups()[:3])
    return f"{day}T{':'.join(match.groups()[3:])}" if match[4] else day


def choose(name: str | Path, dates: Sequence[str | None], options: ReadOptions) -> str | None:
    """The only one of these dates, or the only one that starts as the option does."""
    known = sorted({date for date in dates if date})
    if not known:
        options.refuse(name, "date", because="it names no dates")
        return None
    if len(found := [date for date in known if matches(date, options.date)]) != 1:
        raise refusal(name, known, options)
    if len(known) > 1:
        logger.info("%s: reading %s, of its %d dates.", name, found[0], len(known))
    return found[0]


def matches(date: str | None, wanted: str | None) -> bool:
    """Whether a date starts with the wanted digits."""
    return re.sub(r"\D", "", date or "").startswith(re.sub(r"\D", "", wanted or ""))


def refusal(name: str | Path, dates: Sequence[str | None], options: ReadOptions) -> UserError:
    """The error for an option that matches none of these dates, or several."""
    if not (known := sorted({date for date in dates if date})):
        options.refuse(name, "date", because="it names no dates")
    found = [date for date in known if matches(date, options.date)]
    listed = found or known
    more = f", and {len(listed) - _LISTED} more to {listed[-1]}" if len(listed) > _LISTED else ""
    cause = f"holds {len(found)} dates" if found else f"has nothing of {options.date}"
    return UserError(
        f"{name} {cause}. Choose with {flag('date')} from: {', '.join(listed[:_LISTED])}{more}."
    )

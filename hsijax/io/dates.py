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
    wanted = re.sub(r"\D", "", options.date or "")
    matches = [date for date in known if re.sub(r"\D", "", date).startswith(wanted)]
    if len(matches) == 1:
        if len(known) > 1:
            logger.info("%s: reading %s, of its %d dates.", name, matches[0], len(known))
        return matches[0]
    listed = matches or known
    more = f", and {len(listed) - _LISTED} more to {listed[-1]}" if len(listed) > _LISTED else ""
    cause = f"holds {len(matches)} dates" if matches else f"has nothing of {options.date}"
    raise UserError(
        f"{name} {cause}. Choose with {flag('date')} from: {', '.join(listed[:_LISTED])}{more}."
    )

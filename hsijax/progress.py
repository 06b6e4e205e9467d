"""Progress bars."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_HIDDEN = contextvars.ContextVar("hidden", default=False)


class _Bar(tqdm):
    def display(self, *arguments: Any, **keywords: Any) -> Any:
        self.delay = 0  # A message draws it early, and tqdm would then close it without a newline.
        return super().display(*arguments, **keywords)


def progress_bar(label: str, unit: str, total: int, done: int = 0) -> tqdm:
    """Shows the time left. It stays hidden for short work, and is sparing in a log file."""
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 5
    pace = {"delay": 1, "mininterval": interval}
    return _Bar(desc=label, unit=unit, total=total, initial=done, disable=_HIDDEN.get(), **pace)


@contextlib.contextmanager
def hidden() -> Iterator[None]:
    """Turns off the bars that this thread makes, where no one is watching."""
    token = _HIDDEN.set(True)
    try:
        yield
    finally:
        _HIDDEN.reset(token)

"""What runs on the workers of a cluster."""

import contextlib
import logging
import shutil
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from hsijax import progress
from hsijax.api import Model
from hsijax.batch import jobs, process, running
from hsijax.errors import UserError
from hsijax.io import links

Message = tuple[int, str]  # a level of logging, and the text
Stamp = int | None  # when a file last changed, or None if it is not there

_TURN = threading.Lock()  # Two runs may share a worker. XLA uses all its cores for one scene.


def set_up(model: Model, shared: Sequence[Path], marker: Path) -> Model:
    """Gives the model back for the worker to keep, if it sees the files that the user sees."""
    for path in shared:
        if not path.exists():
            raise UserError(f"it cannot see {path}. Mount that at the same path on every worker.")
    if not marker.exists():
        raise UserError(
            f"it does not share {marker.parent} with this machine, so its outputs would be lost. "
            "Mount that at the same path on every worker."
        )
    process.tune_process()
    process.cache_compilations()
    return model


def convert(
    model: Model, job: jobs.Job, before: Mapping[Path, Stamp]
) -> tuple[running.Failure | None, list[Message]]:
    """Converts a scene that a lost worker may have begun, or even finished.

    `before` has the files that the job may write, as they were before it was first handed out.
    """
    with _TURN, _collected() as messages, progress.hidden():
        try:
            if not _is_written(job, before):
                _clear(job, before)
                running.convert(model, job)
        except Exception as error:  # Dask would log it, with any signature that it quotes.
            return running.failure(job, error), messages
        finally:
            process.release_memory()  # Dask pauses a worker that seems to be full.
    return None, messages


def stamp(file: Path) -> Stamp:
    return file.stat().st_mtime_ns if file.exists() else None


def _is_written(job: jobs.Job, before: Mapping[Path, Stamp]) -> bool:
    return all(stamp(file) not in (None, before.get(file)) for file in jobs.own_files(job.output))


def _clear(job: jobs.Job, before: Mapping[Path, Stamp]) -> None:
    """Removes what an earlier attempt put in the way, and nothing older."""
    for file in before:
        if not job.overwrite and before[file] is None and file.exists():
            (shutil.rmtree if file.is_dir() else Path.unlink)(file)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[Message] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append((record.levelno, links.shown(record.getMessage())))


@contextlib.contextmanager
def _collected() -> Iterator[list[Message]]:
    """Yields a list that takes what the command would have printed."""
    log, collector = logging.getLogger("hsijax"), _Collector()
    level = log.level
    log.addHandler(collector)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", links.shown(message))
            yield collector.messages
    finally:
        log.removeHandler(collector)
        log.setLevel(level)

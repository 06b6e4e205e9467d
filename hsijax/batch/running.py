"""Converting jobs, so that one bad scene does not hold up the others."""

import copy
import dataclasses
import logging
import traceback
from collections.abc import Generator
from typing import NamedTuple

from hsijax import config as configs
from hsijax.api import Model
from hsijax.batch.jobs import Job
from hsijax.errors import Diverged, UserError
from hsijax.io import links

log = logging.getLogger(__name__)

_LISTED = 20


class Failure(NamedTuple):
    """Why a scene has no output."""

    message: str
    is_refusal: bool = False


# Each job as it ends, with None if its output was written.
Outcomes = Generator[tuple[Job, Failure | None], None, None]


def convert(model: Model, job: Job) -> None:
    if job.item is not None:
        config = configs.override(copy.deepcopy(model.config), {"input.item": job.item})
        model = dataclasses.replace(model, config=config)
    model.convert(job.source, job.output, overwrite=job.overwrite)


def failure(job: Job, error: Exception) -> Failure:
    """An error as text, with no signature in it. One that we do not expect keeps its traceback."""
    if isinstance(error, UserError):
        return Failure(links.shown(error), is_refusal=True)
    is_plain = isinstance(error, OSError | Diverged | MemoryError)
    lines = (traceback.format_exception_only if is_plain else traceback.format_exception)(error)
    return Failure(links.shown(f"{job.name} failed: {''.join(lines).rstrip()}"))


def here(model: Model, jobs: list[Job]) -> Outcomes:
    """One after another, in this process. The error of a lone scene is the run's."""
    for number, job in enumerate(jobs, 1):
        if len(jobs) > 1:
            log.info("Scene %d of %d: %s", number, len(jobs), job.name)
        try:
            convert(model, job)
        except Exception as error:
            if len(jobs) == 1:
                raise
            yield job, failure(job, error)
        else:
            yield job, None


def report(jobs: list[Job], outcomes: Outcomes) -> None:
    """Says how each job ends, and at last which have no output."""
    failures: dict[Job, Failure] = {}
    for job, failed in outcomes:
        if failed is None:
            log.info("Wrote %s.", job.output)
        elif len(jobs) == 1:
            raise UserError(failed.message)
        else:
            log.warning("%s", failed.message)
            failures[job] = failed
    if failures:
        names = [job.name for job in jobs if job in failures]
        more = f", and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
        fate = "refused" if all(each.is_refusal for each in failures.values()) else "not converted"
        raise UserError(
            f"{len(names)} of {len(jobs)} scenes were {fate}: {', '.join(names[:_LISTED])}{more}. "
            "The warnings above say why. To try only those again, use --skip-existing."
        )

"""A workdir belongs to one config, and to one process at a time."""

import contextlib
import json
import logging
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from hsijax import io
from hsijax.config import flatten
from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.training import fingerprints, hosts

log = logging.getLogger(__name__)

# Version 1 names no edition, and is of the first. Before 3, the data has no fingerprints.
FORMAT_VERSION = 3

# The keys and sections in which a path is training data.
_DATA = ("data.", "input.wavelengths", "library", "unmixing.endmembers")

# Keys and sections that may change from one start of a run to the next, as learning rates may.
_FREE = (
    "steps",
    "preset",
    "fit",
    "checkpoint_every",
    "readers",
    "precision",
    "remat",
    "data.validation",
    "data.eval",
    "area.",
    "output.",
    "predict.",
    "evaluation.",
    "num_samples",
)


def default(config: ConfigDict) -> Path:
    return Path("runs") / "-".join(filter(None, (config.method, config.preset)))


def earlier_edition(workdir: Path, config: ConfigDict) -> dict[str, Any]:
    """The keys that resume a run whose defaults have changed since it began. Else there are none.

    They are its edition, and each value that it shares with `config`, which must then stay.
    """
    recorded = _recorded(workdir) if _has_checkpoints(workdir) else {}
    if recorded.get("method") != config.method or recorded["edition"] >= config.edition:
        return {}
    shared = {k: v for k, v in flatten(config).items() if v is not None and recorded.get(k) == v}
    return shared | {"edition": recorded["edition"]}


@contextlib.contextmanager
def locked(workdir: Path, config: ConfigDict) -> Iterator[None]:
    """Holds the workdir, which must not be another method's. One host holds it for all."""
    if workdir.exists() and not workdir.is_dir():
        raise UserError(f"{workdir} is a file. Give a folder as --workdir.")
    method = _recorded(workdir).get("method", config.method)
    if method != config.method:
        raise UserError(f"{workdir} is a workdir of {method}. Choose another --workdir.")
    if not hosts.is_first():
        yield
        return
    new = [folder for folder in (workdir, *workdir.parents) if not folder.exists()]
    workdir.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(workdir / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise UserError(
            f"Another run is using {workdir}. Wait for it, or choose another --workdir."
        ) from None
    settings, before = workdir / "config.json", _products(workdir)
    recorded = settings.read_text(encoding="utf-8") if settings.exists() else None
    try:
        with lock:
            yield
    except UserError:  # A run that was refused before it made anything leaves no trace.
        if _products(workdir) != before:
            raise
        if new:
            shutil.rmtree(workdir)
            with contextlib.suppress(OSError):
                for folder in new[1:]:
                    folder.rmdir()
        elif recorded:
            write_text(settings, recorded)
        raise


def record(workdir: Path, config: ConfigDict, scene: Scene | None = None) -> None:
    """Stores what a run is about to train, unless checkpoints of something else are there."""
    settings = config.to_dict() | {"scene": fingerprints.of_scene(scene) if scene else None}
    contents = _contents(workdir, config)
    settings["contents"] = contents
    old, new = _recorded(workdir), flatten(settings)
    if _has_checkpoints(workdir):
        changed = [key for key in new if key in old and old[key] != new[key]]
        if binding := [
            key
            for key in changed
            if not (key.startswith((*_FREE, "contents.")) or key.endswith("learning_rate"))
        ]:
            changes = "; ".join(f"{key} was {old[key]!r} and is {new[key]!r}" for key in binding)
            raise UserError(
                f"{workdir} holds a run with another config: {changes}. "
                "Restore those values to resume it, or choose another --workdir."
            )
        for key, now in contents.items():
            if (then := old.get(f"contents.{key}", now)) != now:
                raise UserError(
                    f"{config[key]} has changed since {workdir} learned from it: it was {then}, "
                    f"and is {now}. Restore the data to resume, or choose another --workdir."
                )
        if "steps" in changed:
            log.info("The schedule now spans %d steps, not %d.", new["steps"], old["steps"])
    if hosts.is_first():
        stored = {"format_version": FORMAT_VERSION, "config": settings}
        write_text(workdir / "config.json", json.dumps(stored, indent=2))


def write_text(path: Path, text: str) -> None:
    with io.atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _has_checkpoints(workdir: Path) -> bool:
    return any(workdir.glob("**/checkpoints/[0-9]*"))


def _products(workdir: Path) -> set[Path]:
    """The files that hold work."""
    files = (file for file in workdir.rglob("*") if file.is_file() and file.parent.name != "events")
    return {file for file in files if file.name not in (".lock", "config.json")}


def _contents(workdir: Path, config: ConfigDict) -> dict[str, str]:
    """A fingerprint of what each key names that training reads."""
    return {
        key: fingerprints.of_files(Path(value), workdir)
        for key, value in flatten(config).items()
        if key.startswith(_DATA) and not key.startswith(_FREE) and isinstance(value, str)
        if value and (os.path.exists(value) or io.dataset_of(Path(value)))  # noqa: PTH110
    }


def _recorded(workdir: Path) -> dict[str, Any]:
    """The config that the workdir was last trained with, by dotted key. Empty if none."""
    path = workdir / "config.json"
    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] <= FORMAT_VERSION:
            return {"edition": 1} | flatten(stored["config"])
    except (KeyError, TypeError, ValueError) as error:
        raise UserError(
            f"{path} is damaged, or is not from hsijax. Choose another --workdir."
        ) from error
    raise UserError(
        f"{workdir} has format version {stored['format_version']}, and this hsijax reads up to "
        f"{FORMAT_VERSION}. Upgrade hsijax."
    )

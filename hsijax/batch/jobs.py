"""Which scenes an input stands for, where each one goes, and which are left to convert."""

import dataclasses
import logging
import re
import urllib.parse
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from ml_collections import ConfigDict

from hsijax import io, methods
from hsijax.data import folders
from hsijax.errors import UserError
from hsijax.inference.streaming import side_files
from hsijax.io import links
from hsijax.io.sentinel2 import stac
from hsijax.io.writing import WRITERS, check_outputs, writer_for

log = logging.getLogger(__name__)

_NAME_BYTES = 200  # File systems take 255, and side outputs need some.


@dataclasses.dataclass(frozen=True)
class Job:
    """One scene and its output."""

    source: links.Place = dataclasses.field(repr=False)  # A URL may be signed.
    output: Path
    item: str | None = None  # its id, if the source is a collection
    overwrite: bool = False

    @property
    def name(self) -> str:
        """What messages call the scene."""
        if self.item is not None:
            return _file_name(self.item)
        return PurePosixPath(links.shown(self.source)).name or self.output.stem


def find(source: links.Place, output: Path, config: ConfigDict) -> list[Job]:
    """Each scene with its output. In a folder, files keep their names and items take their ids."""
    if isinstance(source, Path) and not source.exists():
        raise UserError(f"{source} does not exist. Check the path given as --input.")
    items = stac.item_ids(source, io.ReadOptions(**config.input))
    scenes: list[tuple[links.Place, str | None]]
    if items:
        scenes, kind = [(source, item) for item in items], f"a collection of {len(items)} items"
    elif _is_folder_of_scenes(source):
        deep = getattr(methods.prediction(config.method), "FOLDERS_ARE_CLASSES", False)
        found = _scenes_in(Path(source), output, deep)
        scenes, kind = [(path, None) for path in found], "a folder of scenes"
    elif _is_folder_of_outputs(output) or (_is_folder(source) and not output.suffix):
        scenes = [(source, None)]
    else:
        return [Job(source, output)]

    if output.is_file() or (output.suffix and not _is_folder_of_outputs(output)):
        if len(scenes) == 1:
            return [Job(scenes[0][0], output, scenes[0][1])]
        pick = " To take one, give --config.input.item or --config.input.date." * bool(items)
        raise UserError(f"{links.shown(source)} is {kind}, so --output must be a folder too.{pick}")
    extension = config.output.extension.lstrip(".")
    jobs = [
        Job(path, output / _sub_folder(path, source) / f"{_stem(path, item)}.{extension}", item)
        for path, item in scenes
    ]
    (_check_items if items else _check_files)(jobs, config)
    return jobs


def to_do(
    jobs: list[Job], inputs: Sequence[links.Place], *, overwrite: bool, skip_existing: bool
) -> list[Job]:
    """Those to convert. Refuses any output that would replace an input, or is there unbidden."""
    check_outputs([job.output for job in jobs], overwrite=True, inputs=inputs)
    if overwrite:
        return [dataclasses.replace(job, overwrite=True) for job in jobs]
    left = [job for job in jobs if not is_finished(job.output)]
    if skip_existing:
        if len(left) < len(jobs):
            log.info("Skipping %d finished of %d scenes.", len(jobs) - len(left), len(jobs))
        # Only what a killed run left of an output can be in the way of these.
        return [dataclasses.replace(job, overwrite=True) for job in left]
    if len(jobs) > 1 and len(left) < len(jobs):
        first = next(job.output for job in jobs if is_finished(job.output))
        raise UserError(
            f"{first} exists. Add --overwrite to replace it, or --skip-existing to convert only "
            f"the {len(left)} of {len(jobs)} scenes that are not finished."
        )
    check_outputs([job.output for job in jobs], overwrite=False)
    return jobs


def check_repeatable(source: links.Place, jobs: list[Job]) -> None:
    """Refuses outputs that the same command would take for scenes the next time."""
    if _is_folder_of_scenes(source) and jobs[0].output.parent.resolve() == Path(source).resolve():
        raise UserError(
            f"With --skip-existing, outputs in {source} could not be told from its scenes. "
            "Give another folder as --output."
        )


def is_finished(output: Path) -> bool:
    """Whether all its own files are there. They appear whole, and after its side outputs."""
    return all(file.exists() for file in own_files(output))


def own_files(output: Path) -> Sequence[Path]:
    return writer_for(output).files(output)


def _is_folder(source: links.Place) -> bool:
    return isinstance(source, Path) and source.is_dir()


def _is_folder_of_scenes(source: links.Place) -> bool:
    return isinstance(source, Path) and not source.is_file() and not io.is_scene(source)


def _is_folder_of_outputs(output: Path) -> bool:
    """A Zarr store is a folder too, but is one output."""
    is_store = any(each.is_folder and output.suffix.lower() in each.suffixes for each in WRITERS)
    return output.is_dir() and not is_store


def _scenes_in(folder: Path, output: Path, deep: bool) -> list[Path]:
    """`deep` takes sub-folders too, for a method that knows them as classes."""
    scenes = folders.find(folder) if deep else io.find_scenes(folder)
    if _is_folder_of_outputs(output):  # Its files are named after products, so it can pass for one.
        scenes = [scene for scene in scenes if not scene.samefile(output)] or scenes
    if deep and folder.resolve() in output.resolve().parents:
        scenes = [scene for scene in scenes if output.resolve() not in scene.resolve().parents]
    if not scenes:
        raise UserError(f"{folder} is neither a scene nor a folder of scenes. Check --input.")
    return scenes


def _sub_folder(scene: links.Place, source: links.Place) -> Path:
    is_inside = isinstance(scene, Path) and source in scene.parents
    return Path(scene).parent.relative_to(source) if is_inside else Path()


def _stem(source: links.Place, item: str | None) -> str:
    if item is not None:
        return _file_name(item)
    if isinstance(source, Path):
        return source.resolve().stem
    return _file_name(PurePosixPath(urllib.parse.unquote(urllib.parse.urlsplit(source).path)).stem)


def _file_name(text: str) -> str:
    """Someone else's text as the name of a file that is not hidden and is in no other folder."""
    name = re.sub(r"^[.-]|[^\w.+-]", "_", links.shown(text))
    return name.encode()[:_NAME_BYTES].decode(errors="ignore") or "_"


def _check_files(jobs: list[Job], _: ConfigDict) -> None:
    owners: dict[Path, Job] = {}
    for job in jobs:
        if (other := owners.setdefault(job.output, job)) is not job:
            is_earlier = job.output.resolve() in {Path(j.source).resolve() for j in (job, other)}
            remedy = "Keep outputs out of the folder of scenes" if is_earlier else "Rename one"
            raise UserError(
                f"{other.source} and {job.source} would both become {job.output}. {remedy}."
            )


def _check_items(jobs: list[Job], config: ConfigDict) -> None:
    """No two may share a file, even where the file system ignores case."""
    owners: dict[str, Job] = {}
    for job in jobs:
        for file in (*own_files(job.output), *side_files(job.output, config)):
            if (other := owners.setdefault(file.name.casefold(), job)) is not job:
                first, second = (repr(links.shown(each.item)[:200]) for each in (other, job))
                raise UserError(
                    f"{links.shown(job.source)}: the items {first} and {second} would both become "
                    f"{file}. Give one of them another id, or take it out."
                )

"""The data of Unmixing before Fusion, from its distributed form to folders that hsijax trains on.

The paper states no split. Each folder is made once, in the run's workdir.
"""

import dataclasses
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import hsijax
from experiments.reproduce.run import Run
from hsijax import io
from hsijax.cube import Scene
from hsijax.data import bands, folders
from hsijax.data.crops import middle, strips
from hsijax.errors import UserError

CHIKUSEI = "HyperspecVNIR_Chikusei_20140729.mat"
WAVELENGTHS = np.linspace(363, 1018, 128)
VISIBLE = np.isin(np.arange(1, 129), range(8, 67))  # 59 bands, from 399 to 698 nm
PATCHES = {"train": "patch_282.mat", "test": "patch_118.mat"}
SIDE = 256  # of the paper's photographs and samples
SCENES, TRAINING_SCENES = 1076, 761  # of Table 3, whose accuracies are all shares of 315
READING = "input.", "data.bands"  # keys that a prepared cube no longer needs

_SOURCES = (
    f"{CHIKUSEI} (https://naotoyokoya.com/Download.html) and the folder AID of photographs "
    "(https://captain-whu.github.io/AID/)"
)
_CLASSES = "HSRS-SC (Xu, Deng and Huang) or other cubes of one sensor, in a sub-folder per class"


def unpaired(run: Run) -> tuple[dict[str, Any], Path]:
    """The keys of a run on Chikusei and photographs, and the held-out cube."""
    found = [path for name in ("AID", "aerial_rgb") for path in _find(run, name) if path.is_dir()]
    scene, patches = _find(run, CHIKUSEI), [_find(run, name) for name in PATCHES.values()]
    if not found or not (scene or all(patches)):
        raise run.missing(_SOURCES)
    if found[0].name != "AID":
        run.differs(f"The photographs are those of {found[0].name}, not AID.")
    photographs = _once(run, "photographs", found[0], _split_photographs)
    keys: dict[str, Any] = {"data.rgb": photographs / "train", "data.eval": photographs / "test"}
    keys["evaluation.samples"] = 5000 if found[0].name == "AID" else 2000
    if scene:
        run.differs("The paper states no split. We hold out the last quarter of Chikusei's rows.")
        cubes = _once(run, "cubes", scene[0], _split_scene)
    else:
        run.differs("The cubes are two patches of Chikusei, not the whole scene.")
        cubes = _once(run, "cubes", patches[0][0].parent, _scale_patches)
        keys["data.rgb_bands"] = 28, 18, 8
    return keys | {"data.train": cubes / "train.tif"}, cubes / "test.tif"


def labelled(run: Run) -> Path:
    """A folder with `train` and `test`, whose sub-folders hold the square cubes of each class."""
    if not (run.data and run.data.is_dir()):
        raise run.missing(_CLASSES)
    config, root = run.config(), run.data
    while len(inner := _sub_folders(root)) == 1:  # as an archive unpacks
        root = inner[0]
    is_split = [folder.name for folder in inner] == ["test", "train"]

    def open_cube(path: Path) -> Scene:
        return bands.selected(io.open_scene(path, io.ReadOptions(**config.input)), config)

    def lay_out(_: Path, folder: Path) -> None:
        files = _given_split(root) if is_split else _random_split(root)
        with open_cube(next(iter(files))) as first:
            side = min(2 ** int(np.log2(min(first.shape[:2]))), SIDE)
        for number, (path, place) in enumerate(files.items()):
            with open_cube(path) as scene:
                folders.check_bands([scene], first.shape[2], first.wavelengths, first.name)
                cube = middle(scene, side)
            if min(cube.data.shape[:2]) < max(side, 16) or cube.data.shape[2] <= 4:
                raise UserError(f"{path} is not a cube of at least {max(side, 16)} pixels a side.")
            if not np.isfinite(cube.data).all():
                raise UserError(f"{path} has pixels or bands without data.")
            hsijax.write(folder / place / f"{number:05d}.tif", cube)

    try:
        return _once(run, "scenes", root, lay_out)
    except UserError as error:
        raise UserError(f"{error}\n{run.missing(_CLASSES)}") from error


def prepared(run: Run) -> Run:
    """The run without the keys that say how to read the files, which `labelled` has applied."""
    keys = {k: v for k, v in run.keys.items() if not k.startswith(READING)}
    return dataclasses.replace(run, keys=keys)


def _find(run: Run, name: str) -> list[Path]:
    return sorted(run.data.rglob(name)) if run.data else []


def _sub_folders(root: Path) -> list[Path]:
    return sorted(path for path in root.glob("[!._]*") if path.is_dir())


def _once(run: Run, name: str, source: Path, make: Callable[[Path, Path], None]) -> Path:
    """A folder that is made from `source`, unless it was finished before."""
    folder = run.workdir / "data" / name
    note, origin = folder / ".source", str(source.resolve())
    if not note.exists():
        shutil.rmtree(folder, ignore_errors=True)
        make(source, folder)
        note.write_text(origin)
    if note.read_text() != origin:
        raise UserError(f"{run.workdir} was begun on {note.read_text()}. Choose another --workdir.")
    return folder


def _split_photographs(source: Path, folder: Path) -> None:
    """The last fifth of each class is held out. Larger ones are shrunk, as the authors do."""
    classes: dict[Path, list[Path]] = {}
    for path in folders.find(source):
        classes.setdefault(path.parent, []).append(path)
    if max(map(len, classes.values())) < 2:
        raise UserError(f"{source} has too few photographs to hold any out. Obtain {_SOURCES}.")
    for paths in classes.values():
        for index, path in enumerate(paths):
            part = "train" if index < max(4 * len(paths) // 5, 1) else "test"
            (place := folder / part / path.parent.name).mkdir(parents=True, exist_ok=True)
            with Image.open(path) as image:
                if min(image.size) > SIDE:
                    image.convert("RGB").resize((SIDE, SIDE)).save(place / f"{path.stem}.png")
                else:
                    shutil.copyfile(path, place / path.name)


def _split_scene(source: Path, folder: Path) -> None:
    """From 0 to 1, with the black pixels outside the flight lines as no data."""
    with io.open_scene(source) as scene:
        folders.check_bands([scene], len(WAVELENGTHS), None, "Chikusei")
        values = np.concatenate(list(strips(bands.only(scene, VISIBLE))))
    values[~values.any(axis=-1)] = np.nan
    values /= np.nanmax(values)
    for name, part in zip(PATCHES, np.split(values, [3 * len(values) // 4]), strict=True):
        hsijax.write(folder / f"{name}.tif", hsijax.Cube(part, wavelengths=WAVELENGTHS[VISIBLE]))


def _scale_patches(source: Path, folder: Path) -> None:
    for name, file in PATCHES.items():
        values = hsijax.read(source / file, variable="Y").data
        hsijax.write(folder / f"{name}.tif", hsijax.Cube((values - values.min()) / np.ptp(values)))


def _classes(root: Path) -> dict[str, list[Path]]:
    """The paper leaves out the fifth class of HSRS-SC, idle land."""
    kept = [folder for folder in _sub_folders(root) if "idle" not in folder.name.lower()]
    if len(kept) < 2:
        raise UserError(f"{root} has fewer than two classes.")
    return {folder.name: folders.find(folder) for folder in kept}


def _given_split(root: Path) -> dict[Path, str]:
    parts = {part: _classes(root / part) for part in ("train", "test")}
    if unknown := sorted(parts["test"].keys() - parts["train"].keys()):
        raise UserError(f"{root / 'train'} lacks the class {unknown[0]}.")
    return {
        path: f"{part}/{name}"
        for part, classes in parts.items()
        for name, paths in classes.items()
        for path in paths
    }


def _random_split(root: Path) -> dict[Path, str]:
    """The paper's share of each class trains."""
    rng, places = np.random.default_rng(0), {}
    for name, paths in _classes(root).items():
        if len(paths) < 2:
            raise UserError(f"{root / name} has one cube, which cannot both train and test.")
        count = round(len(paths) * TRAINING_SCENES / SCENES)
        for path, rank in zip(paths, rng.permutation(len(paths)), strict=True):
            places[path] = f"{'train' if rank < count else 'test'}/{name}"
    return places

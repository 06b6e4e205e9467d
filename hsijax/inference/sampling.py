"""Cubes that a method draws with no input, into memory or into a folder."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from hsijax import io
from hsijax.cube import Cube, Header
from hsijax.errors import UserError
from hsijax.inference import selection
from hsijax.inference.quicklook import Quicklook
from hsijax.inference.streaming import beside, refuse_existing, storage, write_spectra
from hsijax.inference.tiler import MAIN
from hsijax.progress import progress_bar


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """What a generator is about to make.

    Attributes:
        names: One per sample, for its files.
        outputs: What each sample consists of, by name.
        arrays: The outputs of each sample in turn, drawn on demand.
        spectra: Tables that hold for all samples, such as endmembers, by name.
    """

    names: Sequence[str]
    outputs: dict[str, Header]
    arrays: Iterator[dict[str, np.ndarray]]
    spectra: dict[str, io.Library]


def to_memory(samples: Samples, config: ConfigDict) -> Iterator[dict[str, Cube]]:
    """Each sample's outputs, with the wavelengths that the config selects."""
    if config.area.bounds or config.area.pixels:
        raise UserError("A generated cube has no area to select. Leave --config.area out.")
    main = samples.outputs[MAIN]
    bands = selection.bands(config, main)
    whole = range(main.shape[0]), range(main.shape[1])
    headers = samples.outputs | {MAIN: selection.select(main, whole, 1, bands)}
    narrowed = (arrays | {MAIN: arrays[MAIN][..., bands]} for arrays in samples.arrays)
    return ({n: Cube(each[n], **h.metadata()) for n, h in headers.items()} for each in narrowed)


def to_files(samples: Samples, config: ConfigDict, folder: Path, overwrite: bool) -> None:
    """Each sample under its name, with its other outputs beside it. Checks all names first."""
    is_store = folder.suffix.lower() == ".zarr"
    if folder.is_file() or is_store or (folder.suffix and not folder.is_dir()):
        raise UserError(f"{folder} names a file, and samples go into a folder. Change --output.")
    drawn = to_memory(samples, config)
    paths = [folder / f"{name}.{config.output.extension.lstrip('.')}" for name in samples.names]
    extras = [name for name in samples.outputs if name != MAIN]
    tables = {folder / f"{name}.csv": library for name, library in samples.spectra.items()}
    previews = {p: beside(p, "quicklook", ".png") for p in paths if config.output.quicklook}
    for path in paths:
        for file in (path, *(beside(path, name) for name in extras)):
            io.check_output(file, overwrite=overwrite, **storage(config))
    if not overwrite:
        refuse_existing([*tables, *previews.values()])
    io.check_space(paths[0], len(paths) * sum(map(io.output_bytes, samples.outputs.values())))

    with progress_bar("Sampling", "cube", len(paths)) as progress:
        for path, cubes in zip(paths, drawn, strict=True):
            for name in extras:
                io.write(beside(path, name), cubes[name], **storage(config))
            io.write(path, cube := cubes[MAIN], **storage(config))
            if previews:
                picture = Quicklook(Header(cube.data.shape, **cube.metadata()))
                picture.put(0, 0, np.moveaxis(cube.data, -1, 0))
                picture.save(previews[path])
            progress.update()
    for file, library in tables.items():
        write_spectra(file, library)

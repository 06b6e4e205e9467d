"""Running a plan, into memory or into files."""

import contextlib
import csv
import logging
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from hsijax import config as configs
from hsijax import io
from hsijax.cube import Cube, Encoding, Header, Scene
from hsijax.errors import UserError
from hsijax.inference import compact, selection, tiler
from hsijax.inference.quicklook import Quicklook
from hsijax.inference.tiler import MAIN, Plan, Put, Sink
from hsijax.io.atomic_files import Unplaced, check_closed
from hsijax.io.limits import allocate
from hsijax.io.reading import SIDE_OUTPUTS
from hsijax.io.writing import WRITERS, writer_for

log = logging.getLogger(__name__)

_COMPACT_SHARE = 0.5  # of the plain size of coefficients, once compressed and with overviews
_SMALLER = (
    "Use Model.convert, which writes a file a tile at a time, or choose a part with area.bounds "
    "or area.pixels."
)


def to_memory(plan: Plan, scene: Scene, config: ConfigDict | None = None) -> dict[str, Cube]:
    """Each output in float32: the part that the config selects, or all of it."""
    config = config or configs.base("")
    area = selection.area(config, scene)
    cubes, sinks = {}, {}
    for name, (header, bands) in _wanted(plan, area, config).items():
        metadata = header.metadata() | {"encoding": None}
        cubes[name] = Cube(
            allocate(f"The result for {scene.name}", header.shape, _SMALLER), **metadata
        )
        sinks[name] = Sink(_put_into(cubes[name].data), bands, Encoding())
    tiler.run(plan, scene, area, sinks)
    return cubes


def check_names(config: ConfigDict, source: Path, path: Path, overwrite: bool) -> None:
    """Refuses what it can without a plan, which may take a fit."""
    io.check_output(path, overwrite=overwrite, inputs=[source], **storage(config))
    if not overwrite:
        refuse_existing(file for file in side_files(path, config) if file != _quicklook(path))
    _preview(config, path, overwrite)
    check_closed([*writer_for(path).files(path), *side_files(path, config)])


def check_space(main: Header, scene: Scene, config: ConfigDict, path: Path) -> None:
    """Refuses before a fit what the disk could not hold after it."""
    area, scale = selection.area(config, scene), main.shape[0] // scene.shape[0]
    wanted = selection.select(main, area, scale, selection.bands(config, main))
    io.check_space(
        path, math.prod(wanted.shape) * np.dtype((main.encoding or Encoding()).dtype).itemsize
    )


def side_files(path: Path, config: ConfigDict) -> list[Path]:
    """What a conversion may write beside `path`, and an older file would be in the way of.

    A switch or a choice names each. QGIS's style is none of them, as it never stops a conversion.
    """
    files = [_quicklook(path)] if config.output.quicklook else []
    for name, value in (config.output.to_dict() | dict(config.get("predict", {}))).items():
        is_chosen = isinstance(value, str) and value != "none" and f".{name}" in SIDE_OUTPUTS
        if (value is True or is_chosen) and name not in ("quicklook", "overviews"):
            image = beside(path, name)
            files += [*writer_for(image).files(image), beside(path, name, ".csv")]
    return files


def to_files(plan: Plan, scene: Scene, config: ConfigDict, path: Path, overwrite: bool) -> None:
    """The main output under `path`, and the others beside it. It is the last to appear."""
    area = selection.area(config, scene)
    wanted = _wanted(plan, area, config)
    paths = {name: path if name == MAIN else beside(path, name) for name in wanted}
    for file in paths.values():
        io.check_output(file, overwrite=overwrite, inputs=[Path(scene.name)])
    tables = {beside(path, name, ".csv"): library for name, library in plan.spectra.items()}
    if not overwrite:
        refuse_existing(tables)
    preview, (main, bands), basis = _preview(config, path, overwrite), wanted[MAIN], None
    headers = {name: header for name, (header, _) in wanted.items()}
    if coefficients := writer_for(path).coefficients:
        basis = compact.basis_for(plan, bands, path)
        plan = compact.projected(plan, bands, basis)
        wanted[MAIN] = coefficients(main, len(basis)), tuple(range(len(basis)))
    _announce(plan, area, config, path, main, [header for header, _ in wanted.values()])

    unplaced: list[Unplaced] = []  # One file that is in use must not cost the others.
    with _noting(unplaced), contextlib.ExitStack() as files:
        sinks = {}
        for name, (blocks, bands) in wanted.items():
            own: dict[str, Any] = storage(config) | {"basis": basis if name == MAIN else None}
            writer = io.create(paths[name], headers[name], overwrite=overwrite, **own)
            sinks[name] = Sink(files.enter_context(writer), bands, blocks.encoding or Encoding())
            files.enter_context(_noting(unplaced))
        if config.output.quicklook:
            picture = Quicklook(main, sinks[MAIN].encoding, basis)
            sinks[MAIN] = sinks[MAIN]._replace(put=_put_both(sinks[MAIN].put, picture.put))
        tiler.run(plan, scene, area, sinks)
        if preview:
            with _noting(unplaced):
                picture.save(preview)
        if config.output.quicklook and writer_for(path).styled:
            with _noting(unplaced):
                picture.save_style(path)
        for file, library in tables.items():
            with _noting(unplaced):
                write_spectra(file, library)
    if unplaced:
        raise UserError(" ".join(map(str, unplaced)))


@contextlib.contextmanager
def _noting(unplaced: list[Unplaced]) -> Iterator[None]:
    try:
        yield
    except Unplaced as error:
        unplaced.append(error)


def storage(config: ConfigDict) -> dict[str, Any]:
    """The keywords of `io.create` and `io.write` that the config sets."""
    return {"compress": config.output.compress or None, "overviews": config.output.overviews}


def beside(path: Path, name: str, suffix: str | None = None) -> Path:
    """From cube.tif, cube.<name>.tif. Only the main output can be compact."""
    suffix = suffix or (".tif" if writer_for(path).coefficients else path.suffix)
    return path.with_name(f"{path.stem}.{name}{suffix}")


def _quicklook(path: Path) -> Path:
    return beside(path, "quicklook", ".png")


def _preview(config: ConfigDict, path: Path, overwrite: bool) -> Path | None:
    """Where the quicklook goes. A cube of the same name in another format keeps its own."""
    preview = _quicklook(path)
    if config.output.quicklook and preview.exists() and not overwrite:
        if any(path.with_suffix(end).exists() for each in WRITERS for end in each.suffixes):
            return None
        refuse_existing([preview])
    return preview if config.output.quicklook else None


def _announce(
    plan: Plan,
    area: tiler.Window,
    config: ConfigDict,
    path: Path,
    main: Header,
    stored: list[Header],
) -> None:
    """Says how much is to be written, and refuses what the disk cannot hold."""
    rows, columns = (len(span) * plan.scale for span in tiler.tiles(plan, area)[0].part)
    sizes = [io.output_bytes(header, config.output.overviews, (rows, columns)) for header in stored]
    note, advice = " before compression" if config.output.compress else "", ""
    if writer_for(path).coefficients:
        sizes[0], note = int(_COMPACT_SHARE * io.output_bytes(stored[0])), " at most, as a rule"
    elif plan.variety is not None:
        advice = f"--output={path.with_suffix('.vrt')} writes a compact cube, a 15th of the size."
    total = tqdm.format_sizeof(sum(sizes), "B")
    log.info("Writing %s: %d x %d pixels, %d bands, %s%s.", path, *main.shape, total, note)
    io.check_space(path, sum(sizes), advice)


def refuse_existing(files: Iterable[Path]) -> None:
    for file in filter(Path.exists, files):
        raise UserError(f"{file} exists. Add --overwrite to replace it, or choose another name.")


def _wanted(
    plan: Plan, area: tiler.Window, config: ConfigDict
) -> dict[str, tuple[Header, tuple[int, ...]]]:
    """The header and the bands of each output as the user narrowed it, the main one first."""
    wanted = {}
    for name, header in ({MAIN: plan.outputs[MAIN]} | plan.outputs).items():
        bands = selection.bands(config, header) if name == MAIN else tuple(range(header.shape[2]))
        wanted[name] = selection.select(header, area, plan.scale, bands), bands
    return wanted


def write_spectra(path: Path, library: io.Library) -> None:
    """A row per band and a column per spectrum."""
    known = library.wavelengths is not None
    bands = library.wavelengths if known else range(1, library.spectra.shape[1] + 1)
    # A spreadsheet would run a name that starts like a formula.
    names = [f"'{name}" if name.startswith(tuple("=+-@")) else name for name in library.names]
    with io.atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow(["wavelength_nm" if known else "band", *names])
        table.writerows(zip(np.asarray(bands), *library.spectra, strict=True))


def _put_into(array: np.ndarray) -> Put:
    def put(row: int, column: int, block: np.ndarray) -> None:
        _, rows, columns = block.shape
        array[row : row + rows, column : column + columns] = np.moveaxis(block, 0, -1)

    return put


def _put_both(first: Put, second: Put) -> Put:
    def put(row: int, column: int, block: np.ndarray) -> None:
        first(row, column, block)
        second(row, column, block)

    return put

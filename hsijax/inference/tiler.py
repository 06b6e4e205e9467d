"""The one tiler: reading, computing and writing overlap, in memory that the scene does not set."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from hsijax.cube import Encoding, Header, Scene
from hsijax.inference.blocks import Blocks, Forms, Images, PerPixel, compiled
from hsijax.io import Library
from hsijax.progress import progress_bar

MAIN = "cube"  # The name of the output that the user asked for. Any others are written beside it.

Put = Callable[[int, int, Shaped[np.ndarray, "bands rows columns"]], None]
Window = tuple[range, range]


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """How a method converts one scene, a tile at a time. Lengths are in input pixels.

    Attributes:
        outputs: What it makes of the whole scene, by name.
        compute: A pure function from a prepared window to each output, less the halo. It is a
            callable pytree, so its arrays are arguments of the compiled code and not constants.
        prepare: Runs on the host: from a window, with NaN for no data, to the input of `compute`.
        tile: The greatest side of a tile. It and the halo are multiples of `grid`.
        halo: The context that `compute` needs on each side. The scene is mirrored at its edges.
        grid: Windows are whole blocks of this side, with no data where a block leaves the scene.
        phase: A row and a column at which a block starts.
        scale: Output pixels per input pixel, along each axis.
        spectra: Tables to write beside the outputs, such as endmembers, by name.
        guide: More layers over the scene's pixels. `prepare` then takes their window as well.
        tells_mirrored: `prepare` also takes, last, which rows and columns are a mirror image.
        variety: If the main output is `Factored` with one basis for all tiles, and so can be stored
            compactly: rows whose Gram matrix is that of typical spectra, at a brightness of 1.
    """

    outputs: dict[str, Header]
    compute: Callable[[Any], Images | PerPixel]
    prepare: Callable[..., Any]
    tile: int
    halo: int
    grid: int = 1
    phase: tuple[int, int] = (0, 0)
    scale: int = 1
    spectra: dict[str, Library] = dataclasses.field(default_factory=dict)
    guide: Scene | None = None
    tells_mirrored: bool = False
    variety: Float[np.ndarray, "count bands"] | None = None


class Sink(NamedTuple):
    """Where one output goes, which of its bands, and in what stored form."""

    put: Put
    bands: tuple[int, ...]
    encoding: Encoding


class Tile(NamedTuple):
    """One piece of an area. All of them have the same `crop` and size of `window`.

    Attributes:
        part: The scene's pixels that it gives.
        window: Those that it needs, which may reach past the scene.
        crop: Where a whole tile lies in the result of `compute`.
    """

    part: Window
    window: Window
    crop: tuple[tuple[int, int], ...]


def tiles(plan: Plan, area: Window) -> list[Tile]:
    """The tiles of an area, row by row."""

    def along(span: range, phase: int) -> Iterator[tuple[range, range, tuple[int, int]]]:
        side = min(plan.tile, _round_up(len(span), plan.grid))
        lead = (span.start - phase) % plan.grid
        length = _round_up(lead + side, plan.grid)
        crop = lead * plan.scale, (lead + side) * plan.scale
        for at in span[::side]:
            window = range(at - lead - plan.halo, at - lead + length + plan.halo)
            yield range(at, min(at + side, span.stop)), window, crop

    pairs = itertools.product(*map(along, area, plan.phase))
    return [Tile((y[0], x[0]), (y[1], x[1]), (y[2], x[2])) for y, x in pairs]


def run(plan: Plan, scene: Scene, area: Window, sinks: Mapping[str, Sink]) -> None:
    """Converts an area of the scene. Each sink gets blocks placed relative to that area."""
    pieces = tiles(plan, area)
    forms = tuple((name, sink.bands, sink.encoding) for name, sink in sinks.items())

    devices = jax.local_devices()[: len(pieces)]
    computes = [jax.device_put(plan.compute, device) for device in devices]
    lanes = max(len(devices), 2)  # One tile alone leaves a CPU's cores waiting for each other.

    def compute(index: int, inputs: Future[Any]) -> Blocks:
        turn = index % len(devices)
        placed = jax.device_put(inputs.result(), devices[turn])
        return jax.block_until_ready(compiled(computes[turn], placed, pieces[index].crop, forms))

    def write(tile: Tile, blocks: Future[Blocks]) -> None:
        row, column = (
            (p.start - s.start) * plan.scale for p, s in zip(tile.part, area, strict=True)
        )
        for name, block in blocks.result().items():
            sinks[name].put(row, column, _trimmed(plan, tile, block))
        progress.update()

    writes: collections.deque[Future[None]] = collections.deque()
    with (
        progress_bar("Converting", "tile", len(pieces)) as progress,
        ThreadPoolExecutor(1) as reader,
        ThreadPoolExecutor(lanes) as converters,
        ThreadPoolExecutor(1) as writer,
    ):
        for index, tile in enumerate(pieces):
            inputs = reader.submit(prepared, plan, scene, tile.window)
            blocks = converters.submit(compute, index, inputs)
            writes.append(writer.submit(write, tile, blocks))
            if index == 0:
                blocks.result()  # Else each lane would compile.
            if len(writes) > lanes:
                writes.popleft().result()
        for pending in writes:
            pending.result()


def convert_tile(
    plan: Plan, scene: Scene, tile: Tile, forms: Forms
) -> dict[str, Shaped[np.ndarray, "bands rows columns"]]:
    """The blocks that `run` gives its sinks for one tile, for a caller that does the scheduling."""
    blocks = compiled(plan.compute, prepared(plan, scene, tile.window), tile.crop, forms)
    return {name: _trimmed(plan, tile, block) for name, block in blocks.items()}


def touched(plan: Plan, scene: Header, window: Window) -> Window:
    """The rows and columns of the scene that `prepared` reads for a window."""

    def span(places: range, extent: int, phase: int) -> range:
        indices = np.clip(_folded(places, extent, phase, plan.grid)[0], 0, extent - 1)
        return range(int(indices.min()), int(indices.max()) + 1)

    rows, columns = map(span, window, scene.shape, plan.phase)
    return rows, columns


def prepared(plan: Plan, scene: Scene, window: Window) -> Any:
    """The input of `compute`, for a window that may reach past the scene."""
    folds = map(_folded, window, scene.shape, plan.phase, itertools.repeat(plan.grid))
    indices, mirrored = zip(*folds, strict=True)
    layers = [_read(each, indices) for each in filter(None, (scene, plan.guide))]
    return plan.prepare(*layers, *[mirrored] * plan.tells_mirrored)


def _trimmed(plan: Plan, tile: Tile, block: Array) -> Shaped[np.ndarray, "bands rows columns"]:
    rows, columns = (len(span) * plan.scale for span in tile.part)
    return np.asarray(block)[:, :rows, :columns]


def _folded(
    span: range, extent: int, phase: int, grid: int
) -> tuple[Int[np.ndarray, " span"], Bool[np.ndarray, " span"]]:
    """Each place's row or column of the scene, and whether they run backwards there.

    Mirroring at a block's edge keeps blocks whole.
    """
    first = -(-phase % grid)
    length = _round_up(extent - first, grid)
    folded = (np.array(span) - first) % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded) + first, folded >= length


def _read(
    scene: Scene, indices: tuple[Int[np.ndarray, " _span"], ...]
) -> Float[np.ndarray, "rows columns bands"]:
    """These rows and columns, with no data in any that the scene lacks."""
    rows, columns = (np.clip(i, 0, n - 1) for i, n in zip(indices, scene.shape, strict=False))
    top, left = int(rows.min()), int(columns.min())
    values = scene.window(slice(top, int(rows.max()) + 1), slice(left, int(columns.max()) + 1))
    if values.shape[:2] != (len(rows), len(columns)):
        values = values[np.ix_(rows - top, columns - left)]
        values[rows != indices[0]] = values[:, columns != indices[1]] = np.nan
    return values


def _round_up(length: int, multiple: int) -> int:
    return -(-length // multiple) * multiple

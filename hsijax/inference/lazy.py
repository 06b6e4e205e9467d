"""Plans as Dask arrays, with a task for each of the tiler's tiles."""

import dataclasses
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hsijax.cube import Scene
from hsijax.extras import require
from hsijax.inference import tiler
from hsijax.inference.blocks import Forms
from hsijax.inference.tiler import Plan, Tile, Window
from hsijax.io.xarrays.chunks import Chunking
from hsijax.io.xarrays.series import supplied


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """All that the tiles of one date share. The scene is a closed one of a `Series`."""

    plan: Plan
    scene: Scene
    date: int
    forms: Forms


def to_dask(jobs: Sequence[Job | None], area: Window, inputs: Sequence[Any]) -> dict[str, Any]:
    """Each output as (time, band, y, x), from the arrays of a `Series`. A date of None is NaN."""
    dask_array = require("dask.array", "A chunked array")
    graphs = require("dask.highlevelgraph", "A chunked array").HighLevelGraph
    first, token = next(filter(None, jobs)), uuid.uuid4().hex
    tiles, chunking = tiler.tiles(first.plan, area), Chunking.of(inputs)
    spans = [dict.fromkeys(tile.part[axis] for tile in tiles) for axis in (0, 1)]
    sides = [tuple(len(span) * first.plan.scale for span in axis) for axis in spans]
    places = list(np.ndindex(*map(len, sides)))

    converted, chunked = f"convert-{token}", f"chunking-{token}"
    tasks: dict[Any, Any] = {chunked: chunking}
    for time, job in enumerate(jobs):
        if job is None:
            continue
        tasks[shared := (f"plan-{token}", time)] = job
        for place, tile in zip(places, tiler.tiles(job.plan, area), strict=True):
            cuts = chunking.cuts(job.date, *tiler.touched(job.plan, job.scene, tile.window))
            keys = (cut.key for cut in cuts)
            tasks[converted, time, *place] = (_Convert(tile), shared, chunked, *keys)
    graph = graphs.from_collections(converted, tasks, dependencies=inputs)

    outputs = {}
    for output, bands, _ in first.forms:
        name, layer = f"{output}-{token}", {}
        for time, job in enumerate(jobs):
            for row, column in places:
                shape = 1, len(bands), sides[0][row], sides[1][column]
                task = (_Pick(output), (converted, time, row, column)) if job else (_Empty(shape),)
                layer[name, time, 0, row, column] = task
        whole = graphs(graph.layers | {name: layer}, graph.dependencies | {name: {converted}})
        chunks = (1,) * len(jobs), (len(bands),), *sides
        outputs[output] = dask_array.Array(whole, name, chunks, meta=np.empty((0,) * 4, "f4"))
    return outputs


# These hold the arguments in which Dask would otherwise look for keys.


@dataclasses.dataclass(frozen=True)
class _Convert:
    tile: Tile

    def __call__(self, job: Job, chunking: Chunking, *chunks: np.ndarray) -> dict[str, np.ndarray]:
        window = tiler.touched(job.plan, job.scene, self.tile.window)
        with supplied(chunking.assemble(chunking.cuts(job.date, *window), chunks), *window):
            return tiler.convert_tile(job.plan, job.scene, self.tile, job.forms)


@dataclasses.dataclass(frozen=True)
class _Pick:
    output: str

    def __call__(self, blocks: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.array(blocks[self.output][None])  # JAX's own buffer cannot be written to.


@dataclasses.dataclass(frozen=True)
class _Empty:
    shape: tuple[int, ...]

    def __call__(self) -> np.ndarray:
        return np.full(self.shape, np.nan, np.float32)

"""Windows of Dask arrays, cut from whole chunks."""

import collections
import dataclasses
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Shaped

from hsijax.extras import require

Stored = Shaped[np.ndarray, "bands rows columns"]
Span = range | slice

_CACHE_BYTES = 2**28


class Cut(NamedTuple):
    """The part of one chunk that a window takes, and where it goes in the window."""

    key: Hashable
    source: tuple[Any, ...]
    target: tuple[Any, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Chunking:
    """How arrays of (time, band, y, x) are chunked, without their graphs. Their bands follow on.

    Attributes:
        edges: By each array's name, where its chunks start and the last one ends, along each axis.
    """

    edges: tuple[tuple[str, tuple[np.ndarray, ...]], ...]
    dtype: np.dtype

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> Self:
        edges = ((a.name, tuple(np.cumsum([0, *sizes]) for sizes in a.chunks)) for a in arrays)
        return cls(tuple(edges), np.result_type(*(array.dtype for array in arrays)))

    def cuts(self, date: int, rows: Span, columns: Span) -> list[Cut]:
        cuts, band = [], 0
        for name, (times, bands, down, across) in self.edges:
            [(when, moment, _)] = _overlaps(times, range(date, date + 1))
            along = _overlaps(bands, range(bands[-1]), band), _overlaps(down, rows)
            for parts in itertools.product(*along, _overlaps(across, columns)):
                numbers, source, target = zip(*parts, strict=True)
                cuts.append(Cut((name, when, *numbers), (moment.start, *source), target))
            band += int(bands[-1])
        return cuts

    def assemble(self, cuts: Sequence[Cut], chunks: Sequence[np.ndarray]) -> Stored:
        """A window, from its cuts and the chunk of each."""
        window = np.empty([span.stop for span in cuts[-1].target], self.dtype)
        for cut, chunk in zip(cuts, chunks, strict=True):
            window[cut.target] = chunk[cut.source]
        return window


class Sampler:
    """Computes the windows of a survey. It keeps recent chunks, since windows share them.

    Those of the latest window stay whatever their size: a tile's task needs as much.
    """

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.chunking = Chunking.of(arrays)
        self._arrays = {array.name: array for array in arrays}
        self._chunks: collections.OrderedDict[Hashable, np.ndarray] = collections.OrderedDict()

    def read(self, date: int, rows: Span, columns: Span) -> Stored:
        cuts = self.chunking.cuts(date, rows, columns)
        keys, held = dict.fromkeys(cut.key for cut in cuts), self._chunks
        for key in keys.keys() & held.keys():
            held.move_to_end(key)
        if missing := [key for key in keys if key not in held]:
            size = sum(chunk.nbytes for chunk in held.values())
            while size > _CACHE_BYTES and next(iter(held)) not in keys:
                size -= held.popitem(last=False)[1].nbytes
            held.update(zip(missing, self._compute(missing), strict=True))
        return self.chunking.assemble(cuts, [held[cut.key] for cut in cuts])

    def _compute(self, keys: Sequence[Any]) -> Sequence[np.ndarray]:
        delayed = require("dask.delayed", "A chunked array").Delayed
        chunks = [delayed(key, self._arrays[key[0]].dask, layer=key[0]) for key in keys]
        return require("dask", "A chunked array").compute(*chunks)


def _overlaps(edges: np.ndarray, span: Span, shift: int = 0) -> Iterator[tuple[int, slice, slice]]:
    """Each chunk that a span touches, with their common part as each of the two counts it."""
    first, last = np.searchsorted(edges, [span.start, span.stop - 1], "right") - 1
    for number in range(first, last + 1):
        edge, end = edges[number : number + 2].tolist()
        low, high, origin = max(edge, span.start), min(end, span.stop), span.start - shift
        yield number, slice(low - edge, high - edge), slice(low - origin, high - origin)

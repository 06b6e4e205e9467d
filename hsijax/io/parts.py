"""The part of a remote image that is fetched for an area."""

import dataclasses

from hsijax.cube import Scene


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Part(Scene):
    """A crop that stands for a remote image, so that no sample or fit looks beyond it.

    Attributes:
        origin: Its first row and column in the image.
        pixels: The wanted area within it: first row, first column, rows and columns.
    """

    origin: tuple[int, int]
    pixels: tuple[int, int, int, int]

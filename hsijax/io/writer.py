"""What a row of the table of writers is."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hsijax.cube import Header
from hsijax.io.atomic_files import Put


class Storage(NamedTuple):
    """How to store an image, beside its format.

    Attributes:
        compress: The codec.
        overviews: Whether to add smaller copies for viewers. None leaves it to the format.
        basis: For a format of coefficients: the spectrum that each one stands for.
    """

    compress: str | None = None
    overviews: bool | None = None
    basis: Float[np.ndarray, "rank bands"] | None = None


class Writer(NamedTuple):
    """One format of output.

    Attributes:
        name: What messages call it.
        suffixes: The lower-case extensions that pick it.
        create: Yields the function that writes a block. The output appears when it ends well.
        files: All that a path's output consists of.
        check: Refuses early what this format alone cannot write, or must not replace.
        compressions: The values of `Storage.compress` that it takes.
        overviews: Whether it can hold them.
        rising: Whether its bands must come in order of wavelength.
        is_folder: Whether the output is a folder.
        styled: Whether QGIS opens it as a raster, and so can use a style.
        coefficients: If it stores those in place of bands: their header, for a given rank.
    """

    name: str
    suffixes: tuple[str, ...]
    create: Callable[[Path, Header, Storage], contextlib.AbstractContextManager[Put]]
    files: Callable[[Path], Sequence[Path]] = lambda path: [path]
    check: Callable[[Path], None] = lambda _: None
    compressions: tuple[str, ...] = ()
    overviews: bool = False
    rising: bool = False
    is_folder: bool = False
    styled: bool = False
    coefficients: Callable[[Header, int], Header] | None = None

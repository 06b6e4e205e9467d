"""The paper's protocol: a mixture of reference abundances, scored on sixteen patches."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from hsijax import io
from hsijax.cube import Cube, Scene
from hsijax.data import bands
from hsijax.errors import UserError
from hsijax.evaluation import metrics
from hsijax.evaluation.metrics import Image
from hsijax.io.formats.matlab import open_matlab

_PATCHES = 4  # along each side


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Mixture(Scene):
    """A scene whose endmembers are known."""

    endmembers: Float[np.ndarray, "count bands"]

    @classmethod
    def of(cls, cube: Cube, name: str, endmembers: Float[np.ndarray, "count bands"]) -> "Mixture":
        return cls(**vars(cube.as_scene(name)), endmembers=endmembers)


def open_mixture(path: Path, config: ConfigDict) -> Mixture | None:
    """The mixture of a MATLAB file's abundances `A` and endmembers `M`, as Urban's reference has.

    It is None for any other file, and if the user has chosen a variable.
    """
    options = io.ReadOptions(**config.input)
    if path.suffix.lower() != ".mat" or options.variable or not path.is_file():
        return None
    file = open_matlab(path)
    shapes = {name: v.shape for name, v in file.arrays.items() if v.numeric and len(v.shape) == 2}
    if not {"A", "M"} <= shapes.keys() or shapes["M"][1] != shapes["A"][0]:
        return None
    abundances = io.read(path, variable="A").data
    if abundances.shape[2] != shapes["M"][1]:
        raise UserError(
            f"{path} holds the abundances of {shapes['A'][1]} pixels, but not the sides of their "
            "image. Save those beside them, as nRow and nCol."
        )
    spectra = Cube(file.load("M").T[None]).as_scene(str(path))
    chosen = bands.selected(io.with_options(spectra, options), config).load()
    endmembers = chosen.data[0]
    return Mixture.of(Cube(abundances @ endmembers, **chosen.metadata()), str(path), endmembers)


def patch_scores(truth: Image, estimate: Image, scale: int) -> dict[str, float]:
    """Means over sixteen patches, with PSNR pooled over the bands at a peak of 1.

    `column_sam` is the angle between columns of pixels, which seems to be the paper's SAM.
    """
    edges = (np.linspace(0, side, _PATCHES + 1).astype(int) for side in truth.shape[:2])
    spans = (itertools.starmap(slice, itertools.pairwise(each)) for each in edges)
    scores = [_score(truth[patch], estimate[patch], scale) for patch in itertools.product(*spans)]
    return {name: float(np.mean([each[name] for each in scores])) for name in scores[0]}


def _score(truth: Image, estimate: Image, scale: int) -> dict[str, float]:
    return {
        "psnr": metrics.psnr(truth, estimate, peak=1, pooled=True),
        "sam": metrics.sam(truth, estimate),
        "column_sam": metrics.sam(np.moveaxis(truth, 0, -1), np.moveaxis(estimate, 0, -1)),
        "ergas": metrics.ergas(truth, estimate, scale),
    }

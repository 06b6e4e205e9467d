"""A plan's main output as a few coefficients for each pixel, in place of its bands."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from hsijax.errors import UserError
from hsijax.inference.blocks import Factored, Images, PerPixel
from hsijax.inference.tiler import MAIN, Plan

# The RMSE that the directions left out may have, among `Plan.variety`.
_LEFT_OUT = 5e-4


def basis_for(plan: Plan, bands: tuple[int, ...], path: Path) -> Float[np.ndarray, "rank bands"]:
    """Orthonormal rows for these bands, the weightiest first. GDAL sums no fewer than two."""
    if plan.variety is None:
        raise UserError(
            f"{path}: this model has no compact form, since it does not make every pixel from one "
            "small set of spectra. Write .tif, with --config.output.compress=zstd to save space."
        )
    _, sizes, directions = np.linalg.svd(plan.variety[:, bands], full_matrices=False)
    errors = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / len(bands))
    basis = directions[: max(np.count_nonzero(errors > _LEFT_OUT), 2)]
    basis *= np.where(basis.sum(axis=1, keepdims=True) < 0, -1, 1)  # The first shows brightness.
    return basis if len(basis) > 1 else np.vstack([basis, 0 * basis])


def projected(plan: Plan, bands: tuple[int, ...], basis: Float[np.ndarray, "rank bands"]) -> Plan:
    """The plan whose main output has the coefficients for its bands."""
    matrix = np.zeros((plan.outputs[MAIN].shape[2], len(basis)), np.float32)
    matrix[list(bands)] = basis.T
    return dataclasses.replace(plan, compute=Partial(_project, plan.compute, matrix))


def _project(
    compute: Callable[..., Any], matrix: Float[Array, "bands rank"], *inputs: Any
) -> Images | PerPixel:
    images = compute(*inputs)
    if isinstance(images, PerPixel):
        return images._replace(function=Partial(_project, images.function, matrix))
    return images | {MAIN: Factored(images[MAIN].coefficients, images[MAIN].basis @ matrix)}

"""The blur and shift of coarse bands, from how well the fine bands explain their edges."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hsijax.sensors.optics import Optics, observe

_LEAST_PIXELS = 30  # coarse ones
_LEAST_EXPLAINED = 0.4  # of the variance of the edges
_LEAST_EDGE = 1e-3  # in reflectance. Weaker edges are noise.
_NO_BLUR = 0.35  # A Gaussian this narrow lies inside one pixel.
_NO_SHIFT = 0.175  # of a coarse pixel. Scenes that are in register give estimates up to this.
_STEP = 0.02  # of the finite differences


class Patches(NamedTuple):
    """Parts of a scene. Each has a regression of its own."""

    fine: Float[np.ndarray, "patches fine rows columns"]
    coarse: Float[np.ndarray, "patches bands coarse_rows coarse_columns"]
    usable: Bool[np.ndarray, "patches coarse_rows coarse_columns"]


def estimate(
    patches: Patches, start: Optics, *, blur: bool = True, shift: bool = True
) -> Optics | None:
    """The optics that minimise, with the gains eliminated,

        sum over patches and bands of log |edges(coarse) - edges(observe(fine)) gains|^2,

    by reweighted Gauss-Newton steps. Those not asked for keep their value in `start`.
    None if the patches hold too little evidence.
    """
    fine, coarse, usable = patches
    side = fine.shape[-1] // coarse.shape[-1]
    usable = usable[:, 1:-1, 1:-1].reshape(len(usable), 1, -1)
    if usable.sum() < _LEAST_PIXELS:
        return None
    targets = _edges(coarse) * usable
    counts = np.maximum(usable.sum(axis=-1, keepdims=True), 1)
    if not (strong := (targets**2).sum(-1, keepdims=True) > counts * _LEAST_EDGE**2).any():
        return None

    def misfit(guess: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, "patches bands pixels"]:
        seen = _edges(observe(fine, side, Optics(guess[0], (guess[1], guess[2])))) * weights
        gram = seen @ seen.mT + 1e-9 * np.eye(seen.shape[1])
        return strong * (
            targets * weights - np.linalg.solve(gram, seen @ (targets * weights).mT).mT @ seen
        )

    def spread(errors: np.ndarray) -> Float[np.ndarray, "patches bands 1"]:
        return np.sqrt((errors**2).sum(axis=-1, keepdims=True) / counts + 1e-9)

    guess, weights = np.array([start.blur, *start.shift]), usable.astype(np.float32)
    free = np.eye(3)[[blur, shift, shift]]
    low, high = np.array(
        [[_NO_BLUR, -1.5 * side - 1, -1.5 * side - 1], [side, *[1.5 * side + 1] * 2]]
    )
    if shift:  # The steps find only a minimum within about a coarse pixel.
        moves = itertools.product([0], *[[0, -side, side]] * 2)
        guess = min(guess + list(moves), key=lambda at: np.log(spread(misfit(at, weights))).sum())
    for _ in range(12):
        errors = misfit(guess, weights)
        scale = spread(errors)
        slopes = [(misfit(guess + _STEP * axis, weights) - errors) / scale / _STEP for axis in free]
        jacobian = np.reshape(slopes, (len(free), -1))
        curvature = jacobian @ jacobian.T + np.eye(len(free))
        step = -np.linalg.solve(curvature, jacobian @ (errors / scale).ravel()) @ free
        moved = np.clip(guess + np.clip(step, -side / 2, side / 2), low, high)
        guess, before = np.where(free.any(axis=0), moved, guess), guess
        if np.abs(guess - before).max() < 0.005 * side:
            break
        # What has moved between the bands' exposures, such as thin cloud, gets little weight.
        outlying = ((errors / scale / np.maximum(weights, 1e-3)) ** 2).mean(axis=1, keepdims=True)
        weights = (usable / np.sqrt(1 + outlying / 4)).astype(np.float32)

    left = (spread(misfit(guess, weights)) / spread(targets * weights)) ** 2
    evidence = (counts * (strong & (left < 1 - _LEAST_EXPLAINED)).any(axis=1, keepdims=True)).sum()
    at_a_limit = (guess >= high) | ((guess <= low) & [False, True, True])
    if evidence < max(_LEAST_PIXELS, usable.sum() / 4) or (at_a_limit @ free.T).any():
        return None
    sigma, down, across = np.round(guess, 2).tolist()
    if shift and np.hypot(down, across) < _NO_SHIFT * side:
        down = across = 0.0
    return Optics(0.0 if blur and sigma <= _NO_BLUR else sigma, (down, across))


def _edges(planes: Float[np.ndarray, "*lead rows columns"]) -> Float[np.ndarray, "*lead pixels"]:
    """Each inner pixel less the mean of its 3 x 3 neighbourhood."""
    strips = planes[..., :-2, :] + planes[..., 1:-1, :] + planes[..., 2:, :]
    edges = planes[..., 1:-1, 1:-1] - (strips[..., :-2] + strips[..., 1:-1] + strips[..., 2:]) / 9
    return edges.reshape(*planes.shape[:-2], -1)

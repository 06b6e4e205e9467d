"""How much of the network's correction to take, and what error to expect, by held-out pixels."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, optimize

from hsijax.methods.ipnet.examples import Draw, Example
from hsijax.methods.ipnet.repair import Finish
from hsijax.methods.ipnet.survey import Survey

_BATCHES, _BATCH_SIZE = 16, 8
_PARTIAL_SAMPLE = 2000


class Verdict(NamedTuple):
    """What hiding good pixels showed.

    Attributes:
        trust: The share of the correction, from 0 to 1, that leaves the least squared error.
        gain: What that share gains over the classical fill, in dB.
        rmse: The error to expect of a filled value, in the cube's units.
    """

    trust: float
    gain: float
    rmse: float


UNTESTED = Verdict(0.0, 0.0, np.nan)


@jax.default_matmul_precision("highest")
def verdict(finish: Finish, draw: Draw, survey: Survey, seed: int, unseen: bool = False) -> Verdict:
    """Tries the correction on the pixels that a fit never takes as targets.

    If the scene is `unseen` by the network, every pixel is such, and fewer crops will do.
    """
    rng, change = np.random.default_rng([seed, 0, 1]), jax.jit(Finish.change)
    trials = []
    for _ in range(_BATCHES // 2 if unseen else _BATCHES):
        batch = Example(*map(np.stack, zip(*(draw(rng) for _ in range(_BATCH_SIZE)), strict=True)))
        steps = np.asarray(change(finish, batch.start, batch.holes))
        depths = np.stack([ndimage.distance_transform_cdt(holes) for holes in batch.holes])
        parts = batch.truth - batch.start, steps, depths, ~batch.taught | unseen
        trials.append([part[batch.hidden] for part in parts])
    misses, steps, depths, held_out = map(np.concatenate, zip(*trials, strict=True))
    if not held_out.any():
        return UNTESTED

    miss, step, tiny = misses[held_out], steps[held_out], 1e-30  # for a flat scene
    trust = np.clip(np.sum(miss * step) / (np.sum(step**2) + tiny), 0, 1)
    left = (np.sum((miss - trust * step) ** 2) + tiny) / (np.sum(miss**2) + tiny)
    # The classical fill learns nothing, so every hidden pixel may speak for its error.
    error = _at_real_depths((misses**2).sum(axis=1), depths, survey)
    variance = left * error * survey.subspace.scale**2 + survey.subspace.remainder
    rmse = np.sqrt(variance / len(survey.low))
    return Verdict(float(trust), float(10 * np.log10(1 / left)), float(rmse))


def regression_error(survey: Survey) -> float:
    """The RMSE that the scene's Gaussian expects of bands regressed on a pixel's others."""
    gaps = np.isnan(survey.sample[:, ~survey.absent])
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(gaps.any(axis=1)))
    chosen = chosen[:_PARTIAL_SAMPLE]
    if not len(chosen):
        return np.nan
    _, errors = survey.gaussian.complete(survey.sample[chosen])
    return float(np.sqrt(errors.sum() / gaps[chosen].sum()))


def _at_real_depths(
    errors: Float[np.ndarray, " pixels"], depths: Int[np.ndarray, " pixels"], survey: Survey
) -> float:
    """The mean error, had hidden pixels lain as far from good ones as the real holes do."""
    tried, members, counts = np.unique(depths, return_inverse=True, return_counts=True)
    real = ndimage.distance_transform_cdt(survey.holes | survey.border)[survey.holes]
    by_depth = optimize.isotonic_regression(np.bincount(members, errors) / counts, weights=counts).x
    return float(np.interp(real, tried, by_depth).mean())

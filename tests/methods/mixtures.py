"""A generated file in the layout of Urban's reference."""

import numpy as np
from scipy.io import savemat

from hsijax.methods.rdn_dl import synthesis

ABUNDANCES = synthesis.published(np.random.default_rng(1), 83, 3, 0.02)[:67]
ENDMEMBERS = np.random.default_rng(0).uniform(0.05, 0.6, (3, 10))


def save_mixture(folder, sides=True):
    rows, columns, count = ABUNDANCES.shape
    arrays = {"A": ABUNDANCES.reshape(-1, count, order="F").T, "M": ENDMEMBERS.T}
    path = folder / "end6_groundTruth.mat"
    savemat(path, arrays | ({"nRow": rows, "nCol": columns} if sides else {}))
    return path

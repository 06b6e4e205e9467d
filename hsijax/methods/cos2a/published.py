"""The published pipeline: unfolded ADMM, then coupled NMF, on tiles of the paper's size."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from hsijax.config import require
from hsijax.cube import Curves
from hsijax.inference.blocks import Factored
from hsijax.inference.tiler import MAIN
from hsijax.inference.weights import Weights
from hsijax.models.unfolded_admm import UnfoldedADMM
from hsijax.sensors.sentinel2 import BANDS_10M
from hsijax.solvers.coupled_nmf import coupled_nmf
from hsijax.solvers.response import estimate_response

TILE, HALO = 288, 18


def network(model: dict[str, Any]) -> UnfoldedADMM:
    sizes = {key: model[key] for key in ("stages", "groups", "blocks")}
    return UnfoldedADMM(**sizes, width=model.get("width"))


@struct.dataclass
class Converter:
    """Each tile has its own endmembers and, unless it is known, its own response."""

    network: UnfoldedADMM = struct.field(pytree_node=False)
    endmembers: int = struct.field(pytree_node=False)  # 0 leaves out the convex stage
    params: dict[str, Any]
    response: Float[np.ndarray, "4 172"] | None

    @classmethod
    def build(cls, config: ConfigDict, weights: Weights, curves: Curves) -> Self:
        predict = config.predict
        require(config, "predict.uncertainty", not predict.uncertainty, "off for these weights")
        require(config, "predict.endmembers", 1 < predict.endmembers <= 172, "from 2 to 172")
        known = np.asarray(weights.arrays["response"])[BANDS_10M]
        return cls(
            network(weights.model),
            predict.endmembers * predict.convex,
            weights.arrays["params"],
            known if predict.known_response else None,
        )

    def __call__(
        self, inputs: tuple[Float[Array, "rows columns 12"], Bool[Array, "rows columns"]]
    ) -> dict[str, Array | Factored]:
        sentinel, known = inputs
        core = (slice(HALO, -HALO),) * 2
        rough = jnp.asarray(self.network.apply({"params": self.params}, sentinel[None]))[0][core]
        gaps = jnp.where(known[core], 0, jnp.nan)[..., None]
        if not self.endmembers:
            return {MAIN: rough + gaps}
        fine = sentinel[core][..., BANDS_10M]
        response = estimate_response(rough, fine + gaps) if self.response is None else self.response
        endmembers, abundances = coupled_nmf(rough, fine, response, count=self.endmembers)
        return {MAIN: Factored(abundances + gaps, endmembers)}

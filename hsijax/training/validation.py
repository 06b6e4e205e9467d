"""Scores on `data.validation` while a run goes on."""

import copy
import logging
import math
from collections.abc import Callable

from ml_collections import ConfigDict

from hsijax.config import require
from hsijax.cube import Cube
from hsijax.evaluation import report
from hsijax.inference.weights import Weights

log = logging.getLogger(__name__)

Evaluate = Callable[[ConfigDict, Weights], tuple[report.Report, Cube]]


def scorer(
    config: ConfigDict, evaluate: Evaluate | None
) -> Callable[[Weights], dict[str, float]] | None:
    """From weights to their mean scores, by the names of their curves. None if none are wanted."""
    if not config.get("data", {}).get("validation"):
        return None
    require(config, "data.validation", evaluate is not None, "empty, as this method scores none")
    held_out = copy.deepcopy(config)
    held_out.data.eval = config.data.validation

    def score(weights: Weights) -> dict[str, float]:
        assert evaluate is not None
        means = report.mean_scores(evaluate(held_out, weights)[0]).get(report.OURS, {})
        text = ", ".join(f"{name} {value:.4g}" for name, value in means.items())
        log.info("Validation at step %d: %s.", weights.facts["steps"], text)
        return {f"validation {k}": value for k, value in means.items() if math.isfinite(value)}

    return score

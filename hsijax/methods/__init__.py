"""One package per paper, each with a `prediction` and a `training` module.

They are apart so that prediction starts without importing what only training needs.
"""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from hsijax.config import PATH_KEYS
from hsijax.errors import UserError

if TYPE_CHECKING:
    from ml_collections import ConfigDict

    from hsijax.cube import Cube, Scene
    from hsijax.evaluation.report import Report
    from hsijax.inference.sampling import Samples
    from hsijax.inference.tiler import Plan
    from hsijax.inference.weights import Weights


class Prediction(Protocol):
    """The functions of a method's `prediction` module.

    docs/new_method.md lists the further names that the module may define.
    """

    def interpret(self, config: ConfigDict, scene: Scene) -> Scene:
        """The scene as this method's input, or a refusal."""

    def shipped_weights(self, config: ConfigDict) -> Weights | None:
        """The weights to use when the user names none. None if each scene is fitted instead."""

    def plan(self, config: ConfigDict, weights: Weights, scene: Scene) -> Plan:
        """How to convert an interpreted scene."""


class Generation(Protocol):
    """The `prediction` module of a method that needs no input. Its config has `num_samples`."""

    def samples(self, config: ConfigDict, weights: Weights) -> Samples:
        """What `config.num_samples` and `config.seed` ask for."""


class Training(Protocol):
    """The functions of a method's `training` module."""

    def train(
        self, config: ConfigDict, workdir: Path | None, scene: Scene | None = None
    ) -> Weights:
        """Builds tasks for the one loop and runs them. A per-scene fit is given its scene."""

    def evaluate(self, config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
        """Scores beside baselines, and one result to look at."""


def prediction(method: str) -> Prediction:
    return _module(method, "prediction")


def generation(method: str) -> Generation:
    return _module(method, "prediction")


def generates(config: ConfigDict) -> bool:
    """Whether the method draws new cubes from no input."""
    return "num_samples" in config


def converts(config: ConfigDict) -> bool:
    """Whether it takes an input. A generator may do both."""
    return hasattr(prediction(config.method), "plan")


def paths(config: ConfigDict) -> dict[str, Path]:
    """The files that a prediction or a per-scene fit reads, by the keys that name them."""
    own = getattr(prediction(config.method), "PATH_KEYS", ())
    return {key: Path(config[key]) for key in (*PATH_KEYS, *own) if config[key]}


def training(method: str) -> Training:
    return _module(method, "training")


def truths(paths: Sequence[Path]) -> set[Path]:
    """The files that any method knows by their names as truths, which `input.*` is not about."""
    packages = (importlib.import_module(f"{__name__}.{name}") for name in _names())
    return {path for each in packages if hasattr(each, "truths") for path in each.truths(paths)}


def _names() -> list[str]:
    return [package.name for package in pkgutil.iter_modules(__path__)]


def _module(method: str, part: str) -> Any:
    if method not in (names := _names()):
        raise UserError(f"There is no method '{method}'. This hsijax has: {', '.join(names)}.")
    return importlib.import_module(f"{__name__}.{method}.{part}")

"""Which weights a prediction uses, and what they settle of its config."""

import logging
from collections.abc import Collection, Iterable
from pathlib import Path

from ml_collections import ConfigDict

from hsijax import config as configs
from hsijax import methods
from hsijax.errors import UserError
from hsijax.inference.weights import Weights

log = logging.getLogger(__name__)

_KEYS_WITHOUT_FIT = ("fit", "input.", "area.", "output.", "predict.")  # in every method


def shipped(
    config: ConfigDict, given: Collection[str], workdir: Path | None = None, scoring: bool = False
) -> Weights | None:
    """The method's own weights, or None if the input is to be fitted. Says which, and why.

    `given` has the keys that the user set. `scoring` fits nothing, so it may set any.
    """
    method = methods.prediction(config.method)
    honoured = getattr(method, "KEYS_WITHOUT_FIT", None)
    if honoured is not None:
        keys = [] if scoring else _changed(config, given, (*_KEYS_WITHOUT_FIT, *honoured))
        causes = {
            f"the preset :{config.preset}": config.preset,
            "--workdir": workdir,
            **{f"--config.{key}": True for key in keys},
            "--config.fit": config.get("fit"),
        }
        if cause := next((name for name in causes if causes[name]), None):
            if config.get("fit") is False:
                raise UserError(
                    f"--config.fit=false asks for the shipped weights, and {cause} for a fit. "
                    "Leave one of them out."
                )
            log.info("The shipped weights are not used, since %s asks for a fit.", cause)
            return None
    if found := method.shipped_weights(config):
        log.info("Using the shipped weights (%d steps of training).", found.facts["steps"])
    return found


def follow(
    config: ConfigDict, keys: Collection[str], trained: Weights, scoring: bool = False
) -> ConfigDict:
    """Sets `predict.*` as these weights have them. The user's `keys` stay.

    `scoring` also takes over how the method simulates an input from its truth.
    """
    simulation = getattr(methods.prediction(config.method), "SIMULATION_KEYS", ())
    followed = ("predict.", *simulation * scoring)
    stored = {key: value for key, value in trained.config.items() if key.startswith(followed)}
    return configs.inherit(config, stored, keys)


def check_overrides(config: ConfigDict, keys: Iterable[str], trained: Weights, name: str) -> None:
    """Refuses a key that training has settled otherwise."""
    settled = ("edition", "model.", *getattr(methods.prediction(config.method), "SETTLED_KEYS", ()))
    stored = {"edition": trained.edition} | configs.flatten(trained.config)
    for key in keys:
        if key == "fit" and config.fit:
            raise UserError(f"--config.fit asks for a fit in place of {name}. Leave one out.")
        if key.startswith(settled) and stored.get(key) != config[key]:
            raise UserError(f"--config.{key} contradicts {name}. Leave it out, or train anew.")


def _changed(config: ConfigDict, given: Collection[str], but: tuple[str, ...]) -> list[str]:
    """The keys that a flag or the user's own file has set, but for some keys and sections."""
    defaults = configs.flatten(configs.load(config.method))
    return [
        key
        for key, value in configs.flatten(config).items()
        if (key in given or value != defaults.get(key, value)) and not key.startswith(but)
    ]

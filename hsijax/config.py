"""Finding a config, choosing its preset and overriding its keys."""

import difflib
import math
import runpy
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from hsijax.errors import UserError

PRESETS = ("paper", "paper_cpu", "smoke")

# The keys of `base` that name a file which a prediction may read.
PATH_KEYS = ("input.wavelengths", "data.train")

# A wheel holds the configs inside the package, and a checkout beside it.
_PACKAGE = Path(__file__).parent
_BUILT_IN = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_TRUTH = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number", tuple: "numbers"}


def base(method: str) -> ConfigDict:
    """The keys that every config has. docs/command.md describes them."""
    return ConfigDict({
        "method": method,
        "preset": "",
        "edition": 1,
        "seed": 0,
        "steps": 1,
        "batch_size": 8,
        "checkpoint_every": 1000,
        "readers": 1,
        "precision": "float32",
        "remat": False,
        "optimizer": {
            "name": "adam",
            "learning_rate": 1e-4,
            "betas": (0.9, 0.999),
            "schedule": "constant",
            "period": 0,
            "warmup": 0,
            "weight_decay": 0.0,
            "accumulation": 1,
        },
        "data": {"train": "", "validation": "", "eval": "", "bands": ""},
        "input": {
            "bands": placeholder(str),
            "scale": placeholder(float),
            "offset": placeholder(float),
            "platform": placeholder(str),
            "allow_l1c": False,
            "mask_clouds": False,
            "variable": placeholder(str),
            "wavelengths": placeholder(str),
            "date": placeholder(str),
            "item": placeholder(str),
            "allow_network": False,
        },
        "area": {"bounds": (), "crs": "", "pixels": ()},
        "output": {
            "wavelengths": "",
            "order": "instrument",
            "compress": "",
            "overviews": placeholder(bool),
            "quicklook": False,
            "extension": ".tif",
        },
    })  # fmt: skip


def built_in() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.py"))


def load(spec: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """The config that `spec` names: a built-in name or a file, with an optional `:preset`."""
    name, colon, preset = spec.rpartition(":")
    if not colon or not preset.isidentifier():  # No preset, or the colon of a Windows drive.
        name, preset = spec, ""
    path = _BUILT_IN / f"{name}.py" if name in built_in() else Path(name).expanduser()
    if path.suffix != ".py" or not path.is_file():
        raise UserError(
            f"{name}: no such config. Give the path of a config file, or one of: "
            f"{', '.join(built_in())}."
        )
    get_config = runpy.run_path(str(path)).get("get_config")
    if get_config is None:
        raise UserError(f"{path} is not a config: it must define get_config(preset).")
    config = get_config(preset)
    if preset not in ("", "paper", "smoke") and config.to_dict() == get_config("").to_dict():
        others = ", ".join(f":{other}" for other in PRESETS if other != preset)
        raise UserError(f"{name} has no preset '{preset}'. Use {others} or none.")
    config.preset = preset
    overrides = dict(overrides or {})
    if "edition" in overrides:
        _take_edition(config, overrides["edition"])
    return override(config.lock(), overrides)


def _take_edition(config: ConfigDict, edition: Any) -> None:
    """Sets the keys that are at their built-in default back to that of an earlier edition."""
    latest = config.edition
    override(config, {"edition": edition})
    require(config, "edition", 1 <= config.edition <= latest, f"from 1 to {latest}")
    if config.edition < latest:
        module, own = _module(config.method), flatten(config)
        preset, today = _origin(config, module["get_config"])
        earlier = module["earlier_defaults"](config.edition, preset)
        others = own.keys() & flatten(today).keys() - earlier.keys()
        with today.ignore_type():  # A default may follow another key.
            today.update_from_flattened_dict({key: own[key] for key in others})
        unset = [key for key in earlier if key in own and own[key] == today[key]]
        override(config, {key: earlier[key] for key in unset})


def inherit(config: ConfigDict, stored: Mapping[str, Any], given: Collection[str]) -> ConfigDict:
    """Takes stored values in place, for the keys that the user left unset."""
    keys = unset(config, given)
    return override(config, {key: stored[key] for key in keys if stored.get(key) is not None})


def unset(config: ConfigDict, given: Collection[str]) -> list[str]:
    """The keys that are neither `given` nor changed by a user's file."""
    origin, own = base(config.method), flatten(config)
    if config.method in built_in():
        _, origin = _origin(config, _module(config.method)["get_config"])
    defaults = flatten(origin).items()
    return [key for key, value in defaults if key not in given and own.get(key, ...) == value]


def _origin(config: ConfigDict, get_config: Callable[[str], ConfigDict]) -> tuple[str, ConfigDict]:
    """A config's built-in preset. A user's file may start from one unnamed: then the nearest."""
    names, own = [config.preset] if config.preset else ["", *PRESETS], flatten(config)
    presets = {name: get_config(name) for name in names}

    def distance(name: str) -> int:
        return sum(own.get(key) != value for key, value in flatten(presets[name]).items())

    nearest = min(presets, key=distance)
    return nearest, presets[nearest]


def _module(method: str) -> dict[str, Any]:
    return runpy.run_path(str(_BUILT_IN / f"{method}.py"))


def override(config: ConfigDict, overrides: Mapping[str, Any]) -> ConfigDict:
    """Sets dotted keys in place. Text is read as the type that the key already has."""
    keys = flatten(config)
    for key, value in overrides.items():
        if key not in keys:
            close = [k for k in keys if key in k.split(".")] or difflib.get_close_matches(key, keys)
            hint = f"Did you mean --config.{close[0]}?" if close else f"Keys: {', '.join(keys)}."
            raise UserError(f"The {config.method} config has no key '{key}'. {hint}")
        section, _, leaf = key.rpartition(".")
        parent = config[section] if section else config
        kind = parent.get_type(leaf)
        try:
            parent[leaf] = _convert(value, kind)
        except (KeyError, TypeError, ValueError):
            expected = _EXPECTED.get(kind, "text")
            raise UserError(f"--config.{key}={value}: give {expected}.") from None
    require(config, "seed", 0 <= config.seed < 2**31, "from 0 to 2147483647")
    at_least(config, 1, "steps", "batch_size", "checkpoint_every", "readers")
    at_least(config, 1, "optimizer.accumulation")
    choice(config, "precision", dict.fromkeys(("float32", "bfloat16")))
    return config


def require(config: ConfigDict, key: str, condition: bool, expected: str) -> None:
    """Refuses the value of `key` unless `condition` holds."""
    if not condition:
        raise UserError(f"--config.{key}={config[key]}: it must be {expected}.")


def at_least(config: ConfigDict, least: int, *keys: str) -> None:
    """Refuses any of the keys whose value is smaller."""
    for key in keys:
        require(config, key, config[key] >= least, f"at least {least}")


def choice(config: ConfigDict, key: str, options: Mapping[str, Any]) -> Any:
    """The option that the value of `key` names."""
    require(config, key, config[key] in options, f"one of {', '.join(options)}")
    return options[config[key]]


def flatten(config: ConfigDict | Mapping[str, Any]) -> dict[str, Any]:
    """Every value under its dotted key, with lists as tuples."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, ConfigDict | Mapping):
            flat |= {f"{key}.{inner}": leaf for inner, leaf in flatten(value).items()}
        else:
            flat[key] = tuple(value) if isinstance(value, list) else value
    return flat


def _convert(value: Any, kind: type) -> Any:
    if isinstance(value, Path) or (isinstance(value, str) and value.startswith("~/")):
        return str(Path(value).expanduser())
    if kind is tuple and isinstance(value, int | float):
        return (value,)
    if not isinstance(value, str) or kind is str:
        return tuple(value) if isinstance(value, list) else value
    if kind is bool:
        return _TRUTH[value.lower()]
    if kind is tuple:
        numbers = [_convert(part, float) for part in value.strip("()[] ").split(",") if part]
        return tuple(int(number) if number.is_integer() else number for number in numbers)
    if not math.isfinite(number := kind(value)):
        raise ValueError(value)
    return number

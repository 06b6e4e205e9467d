"""Exported weights: one NumPy archive that holds a model and says what it is for."""

import dataclasses
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util

from hsijax import io
from hsijax.errors import UserError

FORMAT_VERSION = 2  # Version 1 names no edition, and is of the first.
FILE_NAME = "weights.npz"  # inside a workdir


@dataclasses.dataclass(frozen=True, eq=False)
class Weights:
    """A trained model.

    Attributes:
        method: The built-in config that runs it.
        config: The config that trained it, by dotted key. The `model.` keys rebuild the network.
        arrays: Parameters and constants, in nested dictionaries.
        facts: Its bands, scaling and training data, in JSON's types.
        history: Steps and values of each training metric.
    """

    method: str
    config: dict[str, Any]
    arrays: dict[str, Any]
    facts: dict[str, Any]
    history: dict[str, tuple[list[int], list[float]]] = dataclasses.field(default_factory=dict)

    @property
    def edition(self) -> int:
        """That of the config's defaults when it was trained."""
        return self.config.get("edition", 1)

    @property
    def model(self) -> dict[str, Any]:
        """The `model` section of the config."""
        section = {k: v for k, v in self.config.items() if k.startswith("model.")}
        return {k[6:]: tuple(v) if isinstance(v, list) else v for k, v in section.items()}


def save(path: Path, weights: Weights) -> None:
    header = {"format_version": FORMAT_VERSION} | vars(weights)
    arrays = traverse_util.flatten_dict({"arrays": header.pop("arrays")}, sep="/")
    with io.atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def load(path: Path) -> Weights:
    """From an exported file, or from the workdir that holds one."""
    file = path / FILE_NAME if path.is_dir() else path
    if not file.is_file():
        cause = f"holds no {FILE_NAME}" if path.is_dir() else "does not exist"
        raise UserError(f"{path} {cause}. Give the workdir of a training run, or exported weights.")
    try:
        with zipfile.ZipFile(file), np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            version = header.pop("format_version")
            arrays = {key: archive[key] for key in archive if key != "header"}
        if version <= FORMAT_VERSION:
            return Weights(**header, **traverse_util.unflatten_dict(arrays, sep="/"))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise UserError(
            f"{file} is damaged, or is not hsijax weights ({error}). "
            "Give the workdir of a training run, or exported weights."
        ) from error
    raise UserError(
        f"{file} has format version {version}, and this hsijax reads up to {FORMAT_VERSION}. "
        "Upgrade hsijax."
    )

"""Features that see structure: those of DINOv2, from the Hugging Face hub or a folder."""

import dataclasses
import functools
import json
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from hsijax import extras
from hsijax.errors import UserError
from hsijax.models.dinov2 import Dinov2

REPOSITORY = "facebook/dinov2-small"
FILES = "config.json", "model.safetensors"

_PURPOSE = "--config.evaluation.features=dinov2"
_MEAN, _SPREAD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])  # ImageNet's
_PIXELS_A_PATCH = 4  # along a side, at least. Enlarging further would show the network only blur.
_MOST_PATCHES = 16  # along a side: the usual 224 pixels
_BATCH = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Pretrained:
    """The network with its published weights."""

    network: Dinov2
    variables: dict[str, Any]

    @classmethod
    def load(cls, folder: Path | None = None) -> Self:
        """From a folder that holds the `FILES`, or else from the hub, through its cache."""
        safetensors = extras.require("safetensors", _PURPOSE)
        settings, tensors = (folder / name if folder else _download(name) for name in FILES)
        try:
            network = _network(json.loads(settings.read_bytes()))
            with safetensors.safe_open(tensors, "numpy") as file:
                return cls(network, _variables(network, file))
        except (OSError, KeyError, TypeError, ValueError, safetensors.SafetensorError) as error:
            raise UserError(
                f"{settings.parent} holds no DINOv2 that can be read ({error}). It needs "
                f"{' and '.join(FILES)} of https://huggingface.co/{REPOSITORY}."
            ) from error

    def features(
        self, pictures: Float[np.ndarray, "count size size 3"]
    ) -> Float[np.ndarray, "count width"]:
        """The class tokens of RGB pictures from 0 to 1. Batches are padded to share one program."""
        found = []
        for start in range(0, len(pictures), _BATCH):
            batch = pictures[start : start + _BATCH]
            padded = np.resize(batch, (_BATCH, *batch.shape[1:])).astype(np.float32)
            found.append(np.asarray(_embed(self.network, self.variables, padded))[: len(batch)])
        return np.concatenate(found)


@functools.partial(jax.jit, static_argnums=0)
def _embed(network: Dinov2, variables: Any, pictures: Float[Array, "batch size size 3"]) -> Any:
    count, size = pictures.shape[:2]
    side = network.patch * min(max(size // _PIXELS_A_PATCH, 1), _MOST_PATCHES)
    with jax.default_matmul_precision("highest"):
        resized = jax.image.resize(pictures, (count, side, side, 3), "bicubic").clip(0, 1)
        return network.apply(variables, (resized - _MEAN) / _SPREAD)


def _download(name: str) -> Path:
    hub = extras.require("huggingface_hub", _PURPOSE)
    try:
        return Path(hub.hf_hub_download(REPOSITORY, name))
    except Exception as error:  # Which kind depends on the client's version and HTTP library.
        raise UserError(
            f"{name} of {REPOSITORY} could not be downloaded ({type(error).__name__}). Check the "
            f"network, or copy {' and '.join(FILES)} from https://huggingface.co/{REPOSITORY} "
            f"into a folder and give {_PURPOSE}:FOLDER."
        ) from error


def _network(settings: dict[str, Any]) -> Dinov2:
    if settings["model_type"] != "dinov2":
        raise ValueError(f"its type is {settings['model_type']}")
    width, patch = settings["hidden_size"], settings["patch_size"]
    depth, heads = settings["num_hidden_layers"], settings["num_attention_heads"]
    hidden, grid = int(width * settings["mlp_ratio"]), settings["image_size"] // patch
    return Dinov2(width, depth, heads, hidden, patch, grid)


def _variables(network: Dinov2, file: Any) -> dict[str, Any]:
    """PyTorch calls kernels and scales `weight`, and has a kernel's outputs, then inputs, first."""

    def read(path: Any, wanted: jax.ShapeDtypeStruct) -> Array:
        *layers, leaf = (part.key for part in path[1:])
        name = ".".join([*layers, "weight" if leaf in ("kernel", "scale") else leaf])
        tensor = file.get_tensor(name)
        tensor = np.moveaxis(tensor, (0, 1), (-1, -2)) if leaf == "kernel" else tensor
        if tensor.shape != wanted.shape:
            raise ValueError(f"{name} does not have the size that {FILES[0]} gives it")
        return jax.device_put(tensor.astype(np.float32))

    picture = np.zeros((1, network.patch, network.patch, 3), np.float32)
    return jax.tree.map_with_path(read, jax.eval_shape(network.init, jax.random.key(0), picture))

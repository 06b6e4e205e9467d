"""A random DINOv2 of two narrow blocks, in the files and layout of the published one."""

import json

import numpy as np
from safetensors.numpy import save_file

SETTINGS = {
    "model_type": "dinov2",
    "hidden_size": 8,
    "mlp_ratio": 2,
    "num_attention_heads": 2,
    "num_hidden_layers": 2,
    "patch_size": 4,
    "image_size": 20,
}


def tiny_dinov2(folder):
    block = {f"attention.attention.{role}": (8, 8) for role in ("query", "key", "value")}
    block |= {"attention.output.dense": (8, 8), "mlp.fc1": (16, 8), "mlp.fc2": (8, 16)}
    block |= {"norm1": (8,), "norm2": (8,)}
    layers = {f"encoder.layer.{n}.{name}": block[name] for n in (0, 1) for name in block}
    layers |= {"embeddings.patch_embeddings.projection": (8, 3, 4, 4), "layernorm": (8,)}
    shapes = {f"{name}.weight": shape for name, shape in layers.items()}
    shapes |= {f"{name}.bias": shape[:1] for name, shape in layers.items()}
    shapes |= {f"encoder.layer.{n}.layer_scale{m}.lambda1": (8,) for n in (0, 1) for m in (1, 2)}
    shapes |= {"embeddings.cls_token": (1, 1, 8), "embeddings.position_embeddings": (1, 26, 8)}
    rng = np.random.default_rng(0)
    tensors = {name: rng.uniform(-1, 1, shape).astype(np.float32) for name, shape in shapes.items()}
    folder.mkdir(exist_ok=True)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    (folder / "config.json").write_text(json.dumps(SETTINGS))
    return folder

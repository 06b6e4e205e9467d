"""The expected features are those of `transformers.Dinov2Model`, for the same input."""

import json
import sys

import huggingface_hub
import numpy as np
import pytest

from hsijax import UserError
from hsijax.evaluation import dinov2
from tests.evaluation.tiny_dinov2 import tiny_dinov2

TINY = [[-0.540686, 2.123715, -1.073353, -0.677429], [-0.505336, 1.91816, -1.108871, -1.037946]]
PUBLISHED = [0.6192, 1.5558, 4.0802, 0.4835, 1.071, -0.4736]


def pictures(count, size):
    return np.random.default_rng(0).uniform(0.2, 0.8, (count, size, size, 3)).astype(np.float32)


def test_a_folder_gives_the_features_of_the_reference_implementation(tmp_path):
    model = dinov2.Pretrained.load(tiny_dinov2(tmp_path))
    found = model.features(pictures(19, 12))  # more than a batch
    assert found.shape == (19, 8)
    np.testing.assert_allclose(found[[0, -1], :4], TINY, atol=2e-5)


def test_the_hub_gives_the_published_features():
    try:
        huggingface_hub.hf_hub_download(dinov2.REPOSITORY, "model.safetensors")
    except OSError as error:
        pytest.skip(f"The hub cannot be reached: {error}")
    found = dinov2.Pretrained.load().features(pictures(1, 8))
    assert found.shape == (1, 384)
    np.testing.assert_allclose(found[0, :6], PUBLISHED, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("config.json", None, "config.json"),
        ("config.json", "[]", ""),
        ("config.json", {"model_type": "vit"}, "its type is vit"),
        ("config.json", {"hidden_size": 12}, "does not have the size"),
        ("config.json", {"num_hidden_layers": 3}, "encoder.layer.2"),
        ("model.safetensors", None, "model.safetensors"),
        ("model.safetensors", "cut short", ""),
    ],
)
def test_a_wrong_folder_is_refused(tmp_path, name, content, cause):
    path = tiny_dinov2(tmp_path) / name
    if isinstance(content, dict):
        content = json.dumps(json.loads(path.read_text()) | content)
    path.unlink() if content is None else path.write_text(content)
    with pytest.raises(UserError, match=f"holds no DINOv2.*{cause}.*It needs"):
        dinov2.Pretrained.load(tmp_path)


def test_a_failed_download_points_to_a_folder(monkeypatch):
    def offline(*_):
        raise ConnectionError

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    with pytest.raises(UserError, match=r"could not be downloaded.*dinov2:FOLDER"):
        dinov2.Pretrained.load()


@pytest.mark.parametrize("module", ["huggingface_hub", "safetensors"])
def test_a_missing_library_names_the_extra(monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(UserError, match=r"\.\[dinov2\]"):
        dinov2.Pretrained.load()

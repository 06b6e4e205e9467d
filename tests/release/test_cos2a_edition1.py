"""What users made with hsijax 0.1.0. `cos2a_edition1.zip` holds files that it wrote."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import hsijax
from hsijax import config as configs
from hsijax.inference import weights
from hsijax.methods.cos2a.edition1 import sharpening
from hsijax.sensors.blocks import block_mean
from tests.scenes import sentinel

rng = np.random.default_rng(0)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A smoke run with its checkpoint of step 5, a prediction, and each preset's defaults."""
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(Path(__file__).with_name("cos2a_edition1.zip"), folder)
    return folder


def test_its_weights_give_what_they_gave(stored):
    then = np.load(stored / "prediction.npz")
    model = hsijax.load(stored / "run", {"predict.uncertainty": True})
    now = model.predict_all(sentinel(then["sentinel"]))
    np.testing.assert_allclose(now["cube"].data[::5, ::5], then["cube"], atol=1e-5)
    np.testing.assert_allclose(now["uncertainty"].data, then["uncertainty"], atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "without", "message"),
    [({}, ["B09"], "lacks B09, and these weights"), ({"predict.blur": 1}, [], "left out")],
)
def test_its_weights_refuse_what_they_cannot_use(keys, without, message, stored):
    with pytest.raises(hsijax.UserError, match=message):
        hsijax.load(stored / "run", keys).predict(sentinel(without=without))


def test_its_run_resumes_to_the_end_that_it_would_have_had(stored, command, tmp_path, capsys):
    shutil.copytree(stored / "run", tmp_path, dirs_exist_ok=True)
    (tmp_path / "weights.npz").unlink()
    assert command("--config=cos2a:smoke", f"--workdir={tmp_path}") == 0
    messages = capsys.readouterr().err
    assert "under edition 1" in messages and "checkpoint at step 5" in messages
    now, then = (weights.load(folder).arrays["params"] for folder in (tmp_path, stored / "run"))
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=2e-4), now, then)


def test_edition_1_has_every_default_that_it_had(stored):
    then = json.loads((stored / "defaults.json").read_text())
    for preset, keys in then.items():
        now = configs.flatten(configs.load(f"cos2a{preset}", {"edition": 1}))
        assert {key: now[key] for key in keys} == configs.flatten(keys)


def test_a_config_files_own_values_outlast_the_edition(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from hsijax import config\n"
        "def get_config(preset):\n"
        "    return config.load('cos2a', {'data.sentinel2_share': 0.9})\n"
    )
    data = configs.load(str(tmp_path / "mine.py"), {"edition": 1}).data
    assert (data.sentinel2_share, data.flawed_share) == (0.9, 0.2)


def test_merge_undoes_split():
    image = rng.random((2, 6, 10, 3), np.float32)
    means, details = jax.jit(sharpening.split)(image)
    np.testing.assert_allclose(means, block_mean(image, 2), atol=1e-6)
    np.testing.assert_allclose(jax.jit(sharpening.merge)(means, details), image, atol=1e-6)


def test_interpolation_is_exact_on_a_quadratic_surface():
    rows, columns = np.mgrid[:12, :16].astype(np.float32) / 10
    means, details = sharpening.split((rows**2 + 3 * rows * columns - columns)[None, ..., None])
    inner = np.s_[:, 1:-1, 1:-1]
    estimate = jax.jit(sharpening.interpolated_details)(means)
    np.testing.assert_allclose(estimate[inner], details[inner], atol=1e-5)

"""What commit 0e48242 offered and stored, for the methods beside COS2A. See write_runs.py."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hsijax
from hsijax import config as configs
from hsijax import methods
from hsijax.training import workdir as workdirs

METHODS = "inss", "ipnet", "rdn_dl", "ubf"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(Path(__file__).with_name("runs.zip"), folder)
    return folder


@pytest.mark.parametrize("method", METHODS)
def test_its_weights_give_what_they_gave(method, stored):
    model, then = hsijax.load(stored / method), dict(np.load(stored / "predictions.npz"))
    if method == "ubf":
        now = next(model.sample(1))["cube"]
    else:
        now = model.predict(hsijax.Cube(then[f"{method} input"]))
    np.testing.assert_allclose(now.data[::3, ::3, ::3], then[f"{method} output"], rtol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_its_run_resumes(method, stored, tmp_path, caplog):
    caplog.set_level("INFO", "hsijax")
    shutil.copytree(stored / method, tmp_path, dirs_exist_ok=True)
    done = hsijax.load(tmp_path).weights.facts["steps"]
    earlier = workdirs.earlier_edition(tmp_path, configs.load(f"{method}:smoke"))
    config = configs.load(f"{method}:smoke", earlier | {"steps": done + 1})
    workdirs.record(tmp_path, config)
    assert methods.training(method).train(config, tmp_path).facts["steps"] == done + 1
    assert f"Resuming from the checkpoint at step {done}." in caplog.text


def test_its_dataset_opens(stored):
    now, then = (hsijax.read(stored / folder / "a.tif") for folder in ("dataset", "cubes"))
    np.testing.assert_array_equal(now.data, np.load(stored / "predictions.npz")["ipnet input"])
    np.testing.assert_array_equal(now.wavelengths, then.wavelengths)


def test_every_key_that_it_had_is_there(stored):
    for spec, keys in json.loads((stored / "keys.json").read_text()).items():
        assert set(keys) <= configs.flatten(configs.load(spec)).keys(), spec

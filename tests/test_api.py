import numpy as np
import pytest

import hsijax
from hsijax import commands
from hsijax import config as configs
from hsijax.inference import weights


def stripe():
    data = np.random.default_rng(0).random((12, 14, 5), np.float32)
    data[:, 6] = np.nan
    return hsijax.Cube(data)


def test_input_keys_apply_to_a_cube_as_to_a_file():
    result = hsijax.load("ipnet", {"input.scale": 0.5}).predict(stripe())
    np.testing.assert_allclose(result.data[:, :6], stripe().data[:, :6] / 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"output.wavelengths": "450-900"}, "needs a cube with wavelengths"),
        ({"output.compress": "gzip"}, "no compression"),
        ({"output.filled": True}, "b.filled.tif exists"),
    ],
)
def test_a_wrong_output_is_refused_before_the_fit(keys, message, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("hsijax.methods.training", lambda _: pytest.fail("The fit began."))
    hsijax.write(tmp_path / "a.tif", stripe())
    (tmp_path / "b.filled.tif").touch()
    with pytest.raises(hsijax.UserError, match=message):
        hsijax.load("ipnet", keys).convert("~/a.tif", "~/b.tif")


@pytest.fixture
def published(tmp_path):
    """Weights that say how they predict, and that hold no network."""
    keys = {"predict.known_response": True, "predict.endmembers": 7}
    stored = configs.flatten(configs.load("cos2a:paper", keys)) | {"predict.retired": 1}
    weights.save(tmp_path / "w.npz", weights.Weights("cos2a", stored, {"w": 0}, {"steps": 1}))
    return tmp_path / "w.npz"


def test_loaded_weights_predict_as_they_were_trained_to_unless_told(published):
    predict = hsijax.load(published, {"predict.endmembers": 10}).config.predict
    assert (predict.known_response, predict.endmembers) == (True, 10)


def test_the_command_follows_the_weights_but_flags_and_a_users_file_win(
    published, command, tmp_path, monkeypatch
):
    seen = []
    monkeypatch.setattr(commands, "_report", lambda config, *_: seen.append(config))
    (tmp_path / "mine.py").write_text(
        "from hsijax.config import load\n"
        "def get_config(preset): return load('cos2a', {'predict.endmembers': 3})"
    )
    flags = "--mode=eval", f"--weights={published}", f"--workdir={tmp_path}/run"
    assert command("--config=cos2a", *flags) == 0
    assert command("--config=cos2a", "--config.data.response=curves", *flags) == 0
    assert command(f"--config={tmp_path}/mine.py", *flags) == 0
    found = [(config.predict.endmembers, config.data.response) for config in seen]
    assert found == [(7, "average"), (7, "curves"), (3, "average")]
    assert (seen[0].data.flawed_share, seen[0].data.full_range) == (0, False)

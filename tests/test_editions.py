"""Runs that began under an earlier edition, from a user's file that starts from a preset."""

import pytest

from hsijax import config as configs
from hsijax.training import workdir as workdirs


def wrapper(folder, spec, **keys):
    path = folder / "own.py"
    load = f"config.load({spec!r}, {keys!r})"
    path.write_text(f"from hsijax import config\ndef get_config(preset):\n    return {load}\n")
    return str(path)


@pytest.mark.parametrize("suffix", ["", ":paper"])
@pytest.mark.parametrize(
    ("method", "keys", "expected"),
    [
        ("ubf", {"generator": "vdvae"}, {"batch_size": 8, "optimizer.betas": (0.9, 0.999)}),
        ("ubf", {"model.endmembers": 8}, {"steps": 2_800_000, "unmixing.steps": 1680}),
        ("ubf", {"batch_size": 16}, {"batch_size": 16, "unmixing.free_endmembers": False}),
        ("inss", {}, {"model.raw_skips": False, "data.water_bands": True}),
        ("cos2a", {"seed": 3}, {"data.full_range": True, "data.flawed_share": 0}),
    ],
)
def test_keys_that_the_file_leaves_alone_go_back(method, keys, expected, suffix, tmp_path):
    spec = wrapper(tmp_path, f"{method}:paper", **keys) + suffix
    assert expected.items() <= configs.flatten(configs.load(spec, {"edition": 1})).items()


def test_a_value_that_the_file_set_stays_though_it_has_become_the_default(tmp_path):
    keys = {"generator": "vdvae", "batch_size": 32}
    workdirs.record(tmp_path, configs.load("ubf:paper", keys | {"edition": 1}))
    (tmp_path / "checkpoints/1").mkdir(parents=True)
    spec = wrapper(tmp_path, "ubf:paper", **keys)
    resumed = configs.load(spec, workdirs.earlier_edition(tmp_path, configs.load(spec)))
    assert (resumed.edition, resumed.batch_size, resumed.optimizer.warmup) == (1, 32, 0)
    workdirs.record(tmp_path, resumed)

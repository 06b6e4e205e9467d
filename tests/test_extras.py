import re
import sys
import tomllib
from pathlib import Path

import pytest

import hsijax
from hsijax import extras
from tests.scenes import files, sentinel

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize("module", extras._EXTRAS)
def test_the_pip_line_names_an_extra_that_brings_the_module(monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(hsijax.UserError, match=f"A test needs {module}") as refusal:
        extras.require(module, "A test")
    [extra] = re.findall(r'pip install "\.\[(\w+)\]"', str(refusal.value))
    assert module in re.findall(r"\w+", " ".join(PROJECT["optional-dependencies"][extra]))


@pytest.mark.parametrize(
    ("name", "module"),
    [("a.zarr", "zarr"), ("a.zarr", "pyproj"), ("a.nc", "h5netcdf"), ("a.nc", "pyproj")],
)
def test_the_command_gives_the_pip_line(tmp_path, monkeypatch, command, capsys, name, module):
    hsijax.write(scene := tmp_path / "scene.tif", sentinel())
    monkeypatch.setitem(sys.modules, module, None)
    assert command("--config=cos2a", f"--input={scene}", f"--output={tmp_path / name}") == 2
    assert re.search(f"needs {module}.*pip install", capsys.readouterr().err)
    assert list(files(tmp_path)) == [scene]

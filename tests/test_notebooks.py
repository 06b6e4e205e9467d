from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pystac
import pytest
from affine import Affine
from IPython.core.formatters import DisplayFormatter
from rasterio.crs import CRS

from hsijax import config as configs
from tests import items, scenes


def read(name):
    notebook = nbformat.read(Path(__file__).parents[1] / f"colab/{name}.ipynb", as_version=4)
    nbformat.validate(notebook)
    return notebook


def run(name, folder):
    """The kinds of output that a notebook shows in a kernel of its own."""
    nbclient.execute(notebook := read(name), cwd=folder)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return {kind for output in outputs for kind in output.get("data", {})}


@pytest.mark.parametrize("method", configs.built_in())
def test_every_cell_runs_and_shows_a_report_and_a_picture(method, command, tmp_path, monkeypatch):
    """In this process, which has imported and traced much of it already."""
    shown, names = [], {}
    monkeypatch.setenv("HSIJAX_PRESET", ":smoke")
    monkeypatch.setattr("IPython.display.display", shown.append)
    monkeypatch.setattr("hsijax.notebook.main", lambda flags: command(*flags))
    monkeypatch.chdir(tmp_path)
    for cell in read(method).cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
    kinds = {kind for each in shown for kind in DisplayFormatter().format(each)[0]}
    assert {"text/html", "image/png"} <= kinds
    assert list(tmp_path.glob("*.tif"))


def test_a_field_has_one_spectrum_across_baselines_and_none_under_cloud(tmp_path, monkeypatch):
    around_field = {
        "crs": CRS.from_epsg(32648),
        "transform": Affine(10, 0, 367380, 0, -10, 1979700),
    }
    ground = scenes.pair().sentinel
    found = [
        items.item(tmp_path, "2021-06-01", ground, "03.00", place=around_field),
        items.item(tmp_path, "2022-06-01", ground, "04.00", np.s_[:24], around_field),
        items.item(tmp_path, "2023-06-01", ground, "05.09", place=around_field),
    ]
    pystac.ItemCollection(found).save_object(str(tmp_path / "items.json"))
    monkeypatch.setenv("HSIJAX_ITEMS", "items.json")
    assert "image/png" in run("field_over_time", tmp_path)
    rows = np.loadtxt(tmp_path / "spectra.csv", str, delimiter=",", skiprows=1)
    assert [day[:4] for day in rows[:, 0]] == ["2021", "2023"]
    np.testing.assert_allclose(*rows[:, 1:].astype(float), atol=1e-4)

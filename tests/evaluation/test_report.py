import base64
import json
import re
import subprocess
import sys

import matplotlib.figure
import numpy as np
import pytest

from hsijax.cube import Cube
from hsijax.evaluation import colour, figures
from hsijax.evaluation.report import Figure, Report, html, metrics_json, table

SCORES = {
    "coast": {"ridge": {"psnr": 30.0, "sam": 2.0}, "hsijax": {"psnr": 34.0, "sam": 3.0}},
    "city": {"ridge": {"psnr": 32.0, "sam": 4.0}, "hsijax": {"psnr": 38.0, "sam": 5.0}},
}
REPORT = Report("A run", "Simulated scenes.", SCORES, [Figure("Map", "Errors.", b"png")], {"n": 5})
WAVELENGTHS = np.array([490, 560, 670, 665, 750, 842, 1600, 1680.0])


@pytest.fixture
def cube():
    return Cube(np.random.default_rng(0).random((6, 9, 8)), wavelengths=WAVELENGTHS)


@pytest.fixture
def panels(monkeypatch):
    """The axes of the figures made, which are not rasterised."""
    drawn = []
    monkeypatch.setattr(
        matplotlib.figure.Figure, "savefig", lambda f, *_, **__: drawn.extend(f.axes)
    )
    return drawn


def test_json_has_our_means_on_top():
    assert json.loads(metrics_json(REPORT)) == {
        "format_version": 1,
        "summary": "Simulated scenes.",
        "psnr": 36,
        "sam": 4,
        "baselines": {"ridge": {"psnr": 31, "sam": 3}},
        "scenes": SCORES,
        "details": {"n": 5},
    }


def test_json_is_strict():
    scores = {"flat": {"hsijax": {"psnr": np.inf, "sam": np.float32("nan")}}}
    report = Report("", "", scores, [], {"losses": np.array([1, np.nan])})
    content = json.loads(metrics_json(report), parse_constant=pytest.fail)
    assert content["psnr"] is content["sam"] is None
    assert content["details"] == {"losses": [1, None]}


def test_the_text_table_is_aligned():
    assert table(REPORT).splitlines() == [
        "        PSNR (dB)  SAM (deg)",
        "hsijax      36.00       4.00",
        "ridge       31.00       3.00",
    ]


def test_the_page_marks_the_best_means_first_and_stands_alone():
    page = html(REPORT)
    best = re.findall("<strong>(.*?)</strong>", page)
    assert best == ["36.00", "3.00", "34.00", "2.00", "38.00", "4.00"]
    assert f"data:image/png;base64,{base64.b64encode(b'png').decode()}" in page
    assert not re.search(r"<script|<link|https?:|url\(", page)


def test_missing_and_unknown_scores_are_never_best():
    scores = {
        "hsijax": {"sam": np.nan, "novelty": 0.5},
        "a": {"sam": 2, "novelty": 1},
        "b": {"sam": 1},
    }
    page = html(Report("", "", {"scene": scores}, []))
    assert re.findall("<strong>(.*?)</strong>", page) == ["1.00"]
    assert page.count(">n/a<") == 2


def test_all_text_is_escaped():
    text = '"><x>'
    scores = {scene: {text: {text: 1.0}} for scene in (text, "other")}
    report = Report(text, text, scores, [Figure(text, text, b"")], {text: text, "list": [text]})
    assert "<x>" not in html(report)


def test_a_report_needs_no_scores():
    report = Report("Samples", "Generated.", {}, [])
    assert "<table" not in html(report)
    assert table(report) == ""
    assert json.loads(metrics_json(report))["baselines"] == {}


def test_a_composite_stretches_the_nearest_bands(cube):
    cube.data[0, 0] = [0.2, 0.4, 0, 2, 0, 0, 0, 0]
    cube.data[0, 1, 0] = np.nan
    picture = colour.composite(cube, colour.TRUE_COLOUR, np.array([[0] * 3, [1] * 3]))
    assert picture.dtype == np.uint8
    assert picture[0, :2].tolist() == [[255, 102, 51], [0, 0, 0]]


def test_colour_imports_neither_matplotlib_nor_jax():
    code = (
        "import sys, hsijax.evaluation.colour; assert not {'jax', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_pictures_share_the_first_stretch(cube, panels):
    figures.pictures("", {"truth": cube, "dim": Cube(cube.data / 2, wavelengths=WAVELENGTHS)})
    truth, dim = (axes.images[0].get_array() for axes in panels[:2])
    assert truth.max() == 255
    assert dim.max() < 140


def test_error_maps_share_their_scales(cube, panels):
    figures.error_maps("", cube, {"near": Cube(cube.data + 0.1), "far": Cube(cube.data + 0.4)})
    for axes in panels[:2]:
        assert axes.images[0].get_clim() == pytest.approx((0, 0.4), abs=1e-6)


def test_spectra_find_the_odd_pixel_of_a_large_cube_and_break_at_gaps(panels):
    data = np.full((4, 1200, 8), 0.2)
    data[3, 900] = np.arange(8)
    data[0, 0] = np.nan
    figures.spectra("", Cube(data, wavelengths=WAVELENGTHS), {"hsijax": Cube(data)}, count=2)
    assert panels[1].get_title("left") == "1: row 3, column 900"
    assert len(panels[1].lines) == 2
    for line in panels[1].lines:
        np.testing.assert_equal(
            line.get_xdata(), [490, 560, 665, 670, 750, 842, np.nan, 1600, 1680]
        )
        np.testing.assert_equal(line.get_ydata(), [0, 1, 3, 2, 4, 5, np.nan, 6, 7])


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("data", [np.full((40, 3, 5), np.nan), np.zeros((1, 7, 1))])
def test_empty_and_flat_cubes_are_drawn(data):
    cubes = {"$_$": Cube(data)}
    for figure in (
        figures.pictures("", cubes),
        figures.error_maps("", Cube(data), cubes),
        figures.spectra("", Cube(data), cubes),
    ):
        assert figure.png.startswith(b"\x89PNG")


def test_curves_are_logarithmic_only_over_wide_positive_ranges(panels):
    values = {"loss": [1, np.nan, 0.01], "critic": [-1, 0.1, 5], "psnr": [30, 31, 32]}
    figures.curves({name: ([1, 2, 3], each) for name, each in values.items()})
    assert [axes.get_yscale() for axes in panels] == ["log", "linear", "linear"]

"""Plans run into files: the compact cube, the style for QGIS, and the order of bands."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import hsijax
from hsijax import config as configs
from hsijax.cube import REFLECTANCE, Encoding, Header
from hsijax.inference import streaming
from hsijax.inference.blocks import Factored
from hsijax.inference.tiler import MAIN, Plan
from tests.scenes import PLACE, delivered, files, pair, sentinel

WAVELENGTHS = np.array([865.0, 490, 560, 665, 700, 695, *range(1000, 2400, 50)])
SPECTRA = np.random.default_rng(0).uniform(0.02, 0.3, (3, len(WAVELENGTHS))).astype(np.float32)
SHARES = np.random.default_rng(1).uniform(0, 0.6, (60, 90, 3)).astype(np.float32)
SHARES[:5, :7] = np.nan
SCENE, MIXED = hsijax.Cube(SHARES, **PLACE).as_scene(), SHARES @ SPECTRA


def mix(window):
    return {MAIN: Factored(window, SPECTRA, 0), "shares": window}


def convert(path, overrides=None, variety=SPECTRA, side=False, overwrite=False):
    about = {"encoding": Encoding("int16", 1e-4, 0.0, -32768), "quantity": REFLECTANCE}
    outputs = {MAIN: Header(MIXED.shape, wavelengths=WAVELENGTHS, **about, **PLACE)}
    outputs |= {"shares": Header(SHARES.shape, **PLACE)} if side else {}
    plan = Plan(outputs, Partial(mix), lambda window: window, 48, 0, variety=variety)
    config = configs.override(configs.base("toy"), {"output.quicklook": True} | (overrides or {}))
    streaming.to_files(plan, SCENE, config, path, overwrite)
    return hsijax.read(path)


def assert_close(actual, expected):
    """The same holes, and the RMSE that a compact cube may have."""
    assert_array_equal(np.isnan(actual), np.isnan(expected))
    assert np.sqrt(np.nanmean((actual - expected) ** 2)) < 1e-3


def by_gdal(path):
    with rasterio.open(path) as dataset:
        stored = dataset.read(masked=True).astype(float).filled(np.nan)
        return np.moveaxis(stored, 0, -1) * dataset.scales


def shown(style):
    """The bands of red, green and blue from 0, and the ends of their stretches."""
    renderer = ElementTree.parse(style).find("pipe/rasterrenderer")
    bands = [int(renderer.get(f"{colour}Band")) - 1 for colour in ("red", "green", "blue")]
    return bands, *([float(e.text) for e in renderer.iter(end)] for end in ("minValue", "maxValue"))


def test_cos2a_compact_is_close_to_its_full_output(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    bands = delivered(pair().sharp)
    bands[:6, :12] = np.nan
    hsijax.write("scene.tif", sentinel(bands))
    for output in ("cube.tif", "cube.vrt"):
        assert command("--config=cos2a", "--input=scene.tif", f"--output={output}") == 0
    full, compact = hsijax.read("cube.tif"), hsijax.read("cube.vrt")
    assert np.isnan(full.data[:6, :12]).all() and np.isfinite(full.data[6:]).all()
    assert_close(compact.data, full.data)
    assert_allclose(by_gdal("cube.vrt"), compact.data, atol=1.1e-4)
    assert_array_equal([compact.wavelengths, compact.fwhm], [full.wavelengths, full.fwhm])
    assert (compact.place(), compact.quantity) == (PLACE, REFLECTANCE)
    with rasterio.open("cube.coefficients.tif") as coefficients:
        assert coefficients.count < 172 / 5


def test_side_outputs_are_geotiffs_and_the_quicklook_is_that_of_the_full_output(tmp_path):
    assert_close(convert(tmp_path / "cube.vrt", side=True).data, MIXED)
    ends = ["coefficients.tif", "qml", "quicklook.png", "shares.tif", "vrt"]
    assert sorted(file.name for file in files(tmp_path)) == [f"cube.{end}" for end in ends]
    assert_array_equal(hsijax.read(tmp_path / "cube.shares.tif").data, SHARES)
    convert(tmp_path / "full.tif")
    pictures = (Image.open(tmp_path / f"{stem}.quicklook.png") for stem in ("cube", "full"))
    assert np.abs(np.subtract(*pictures, dtype=float)).mean() < 2


@pytest.mark.parametrize(
    ("wanted", "bands"), [("665", [3]), ("490,865", [0, 1]), ("500-1100", [0, *range(2, 9)])]
)
def test_some_bands_of_an_area(tmp_path, wanted, bands):
    chosen = {"output.wavelengths": wanted, "area.pixels": "2,3,40,70"}
    cube = convert(tmp_path / "cube.vrt", chosen)
    assert_array_equal(cube.wavelengths, WAVELENGTHS[bands])
    assert cube.transform * (0, 0) == PLACE["transform"] * (3, 2)
    for values in cube.data, by_gdal(tmp_path / "cube.vrt"):
        assert_close(values, MIXED[2:42, 3:73, bands])
    assert max(shown(tmp_path / "cube.qml")[0]) < len(bands)


def test_a_model_without_a_compact_form_refuses_it(tmp_path):
    with pytest.raises(hsijax.UserError, match=r"cube.vrt: this model has no compact form.*\.tif"):
        convert(tmp_path / "cube.vrt", variety=None)
    assert not files(tmp_path)


def test_a_full_disk_recommends_the_compact_cube_that_fits(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=MIXED.size)  # half of the int16 cube
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(hsijax.UserError, match=r"its disk has.*--output=\S*cube\.vrt"):
        convert(tmp_path / "cube.tif")
    with pytest.raises(hsijax.UserError, match=r"its disk has(?!.*\.vrt)"):
        convert(tmp_path / "cube.tif", variety=None)
    assert not files(tmp_path)
    convert(tmp_path / "cube.vrt")
    assert (tmp_path / "cube.coefficients.tif").stat().st_size < usage.free
    usage = usage._replace(free=1000)
    with pytest.raises(hsijax.UserError, match=r"its disk has(?!.*\.vrt)"):
        convert(tmp_path / "other.vrt")


@pytest.mark.parametrize("name", ["cube.vrt", "cube.tif"])
@pytest.mark.parametrize("order", ["instrument", "wavelength"])
def test_qgis_is_told_to_show_true_colour(tmp_path, name, order):
    cube = convert(tmp_path / name, {"output.order": order})
    bands, darkest, brightest = shown(tmp_path / "cube.qml")
    assert cube.wavelengths[bands].tolist() == [665, 560, 490]
    assert len(set(darkest)) == len(set(brightest)) == 1
    low, middle, high = np.nanpercentile(cube.data[..., bands], [10, 50, 90])
    assert 0 <= darkest[0] < low and high < brightest[0] < 4 * middle


def test_only_our_own_style_of_the_same_raster_is_replaced(tmp_path):
    path, style = tmp_path / "cube.vrt", tmp_path / "cube.qml"
    convert(path)
    first = style.read_text()
    convert(tmp_path / "cube.tif", {"output.order": "wavelength"})
    assert style.read_text() == first
    convert(path, {"output.order": "wavelength"}, overwrite=True)
    assert shown(style)[0] == [2, 1, 0]
    style.write_text("<qgis>saved by a user</qgis>")
    convert(path, overwrite=True)
    assert style.read_text() == "<qgis>saved by a user</qgis>"


@pytest.mark.parametrize("name", ["cube.tif", "cube.vrt", "cube.hdr", "cube.zarr", "cube.nc"])
@pytest.mark.parametrize("order", [None, "wavelength"])
def test_the_order_of_bands(tmp_path, name, order):
    cube = convert(tmp_path / name, order and {"output.order": order})
    rising = order or name.endswith((".zarr", ".nc"))
    bands = np.argsort(WAVELENGTHS) if rising else slice(None)
    assert_array_equal(cube.wavelengths, WAVELENGTHS[bands])
    assert_close(cube.data, MIXED[..., bands])


def test_an_order_that_cannot_be_had_is_refused(tmp_path):
    with pytest.raises(hsijax.UserError, match=r"output\.order.*instrument, wavelength"):
        convert(tmp_path / "cube.tif", {"output.order": "rising"})
    plan = Plan({MAIN: Header(SHARES.shape)}, Partial(mix), lambda window: window, 48, 0)
    config = configs.override(configs.base("toy"), {"output.order": "wavelength"})
    with pytest.raises(hsijax.UserError, match=r"output\.order needs a cube with wavelengths"):
        streaming.to_files(plan, SCENE, config, tmp_path / "cube.tif", overwrite=False)
    assert not files(tmp_path)

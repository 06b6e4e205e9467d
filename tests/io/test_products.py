"""Sentinel-2 products and band folders."""

import zipfile

import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

from hsijax import io
from hsijax.errors import UserError
from hsijax.io import limits
from hsijax.sensors.sentinel2 import BANDS
from tests.io import products
from tests.io.products import band_folder, digital_numbers, on_10m_grid, safe_product, write_raster


@pytest.mark.parametrize("form", ["folder", "zip", "xml", "flattened"])
def test_a_product_is_read_by_its_xml(tmp_path, form):
    numbers = digital_numbers(low=1200)
    numbers["B02"][0, :4] = 1500, 900, 0, 65535
    path = safe_product(tmp_path / "my data #1", numbers)
    if form == "flattened":
        for image in list(path.rglob("*.jp2")):
            image.rename(path / image.name)
    path = products.zipped(path) if form == "zip" else path
    cube = io.read(path / "MTD_MSIL2A.xml" if form == "xml" else path)
    assert_allclose(cube.data[0, :4, 1], [0.05, -0.01, np.nan, np.nan], rtol=1e-6)
    assert_allclose(cube.data[1:], (on_10m_grid(numbers)[1:] - 1000) / 1e4, rtol=1e-6)
    assert (cube.crs, cube.transform) == (products.CRS, products.TRANSFORM)
    assert (cube.band_names, cube.curves.name) == (BANDS, "Sentinel-2B")
    assert_allclose(cube.wavelengths[-3:], [945, 1610, 2190])


@pytest.mark.parametrize(
    ("offsets", "expected"), [((), [0] * 12), (range(0, -13, -1), [*range(10), 11, 12])]
)
def test_band_ids_count_b10_and_old_products_have_no_offset(tmp_path, offsets, expected):
    numbers = digital_numbers()
    cube = io.read(safe_product(tmp_path, numbers, offsets=offsets, suffix=".tif"))
    assert_allclose(cube.data, (on_10m_grid(numbers) - expected) / 1e4, rtol=1e-6)


def test_options_never_apply_twice_or_contradict_the_xml(tmp_path):
    path = safe_product(tmp_path, suffix=".tif")
    assert_array_equal(io.read(path, offset=-1000, scale=1e-4).data, io.read(path).data)
    wrong = {"offset": 0, "scale": 1, "platform": "2A", "bands": "B01", "mask_clouds": True}
    for option, value in wrong.items():
        with pytest.raises(UserError, match=f"--config.input.{option}"):
            io.read(path, **{option: value})


def test_l1c_needs_insisting(tmp_path):
    numbers = digital_numbers(low=1200)
    path = safe_product(tmp_path, numbers, level="1C", suffix=".tif")
    for given in (path, next(path.glob("GRANULE/*/IMG_DATA"))):
        with pytest.raises(UserError, match="top-of-atmosphere"):
            io.read(given)
    expected = (on_10m_grid(numbers) - 1000) / 1e4
    assert_allclose(io.read(path, allow_l1c=True).data, expected, rtol=1e-6)


@pytest.mark.parametrize("build", [safe_product, band_folder])
def test_clouds_are_masked_on_request(tmp_path, build):
    classes = np.full((12, 18), 4, np.uint8)
    classes[0, :12] = range(12)
    path = build(tmp_path, digital_numbers() | {"SCL": classes})
    masked = np.isnan(io.read(path, mask_clouds=True).data).all(axis=2)
    assert_array_equal(masked, np.isin(classes, (3, 8, 9, 10)).repeat(2, 0).repeat(2, 1))
    assert np.isfinite(io.read(path).data).all()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<IMAGE_FILE>GRANULE", "<IMAGE_FILE>../GRANULE", "outside the product"),
        ("<IMAGE_FILE>GRANULE", "<IMAGE_FILE>/GRANULE", "outside the product"),
        ("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>', "DOCTYPE"),
        ("</n1:General_Info>", "", "cannot be used"),
        (">10000<", ">0<", "QUANTIFICATION"),
        ('band_id="3"', 'band_id="30"', "missing or wrong"),
        ("B05_20m", "B05_20m_x", "lacks the image"),
    ],
)
def test_damaged_xml_is_refused(tmp_path, old, new, cause):
    xml = safe_product(tmp_path, suffix=".tif") / "MTD_MSIL2A.xml"
    xml.write_text(xml.read_text().replace(old, new))
    with pytest.raises(UserError, match=cause):
        io.read(xml)


def test_bad_archives_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "product.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for name in "abc":
            archive.writestr(name, "")
    with pytest.raises(UserError, match="0 Sentinel-2 products"):
        io.read(path)
    monkeypatch.setattr(limits, "MAX_MEMBERS", 2)
    with pytest.raises(UserError, match="3 members"):
        io.read(path)
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(UserError, match="not a whole zip"):
        io.read(path)


@pytest.mark.parametrize("pattern", ["{band}.tif", "s2c_site_{short}.TIF", "T33_{band}_x.jp2"])
def test_band_files_are_matched_by_name(tmp_path, pattern, caplog):
    numbers = digital_numbers((23, 31))
    band_folder(tmp_path, numbers, pattern)
    write_raster(tmp_path / "cloud_mask.tif", numbers["B02"])
    expected = on_10m_grid(numbers) / 1e4
    with io.open_scene(tmp_path) as scene:
        assert_allclose(scene.load().data, expected, rtol=1e-6)
        assert_allclose(scene.window(slice(5, 14), slice(7, 31)), expected[5:14, 7:], rtol=1e-6)
        assert scene.curves.name == ("Sentinel-2C" if "s2c" in pattern else "Sentinel-2A")
    assert "WARNING" not in caplog.text


def test_a_crop_off_the_60m_grid_is_placed_by_its_transforms(tmp_path):
    numbers = digital_numbers()
    band_folder(tmp_path, numbers)
    for band in ("B02", "B03", "B04", "B08"):
        crop = Affine(10, 0, products.TRANSFORM.c + 30, 0, -10, products.TRANSFORM.f - 10)
        write_raster(tmp_path / f"{band}.tif", numbers[band][1:, 3:], transform=crop)
    assert_allclose(io.read(tmp_path).data, on_10m_grid(numbers)[1:, 3:] / 1e4, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "keywords", "cause"),
    [
        ("B05.tif", {"transform": Affine(20, 0, 400960, 0, -20, 5800020)}, "same area"),
        ("B05.tif", {"crs": "EPSG:32632"}, "EPSG:32632"),
        ("B05.tif", {"scale": 1e-4}, "others do not"),
        ("other_B5.tif", {}, "both B05.tif and other_B5.tif"),
    ],
)
def test_bands_that_do_not_belong_together_are_refused(tmp_path, name, keywords, cause):
    keywords = {"transform": products.grid(2)} | keywords
    write_raster(band_folder(tmp_path) / name, digital_numbers()["B05"], **keywords)
    with pytest.raises(UserError, match=cause):
        io.read(tmp_path)


def test_only_the_10_m_bands_are_required(tmp_path):
    whole = io.read(band_folder(tmp_path))
    (tmp_path / "B8A.tif").unlink()
    part = io.read(tmp_path)
    assert part.band_names == whole.band_names[:8] + whole.band_names[9:]
    np.testing.assert_array_equal(part.data, np.delete(whole.data, 8, axis=-1))
    np.testing.assert_array_equal(part.wavelengths, np.delete(whole.wavelengths, 8))
    (tmp_path / "B08.tif").unlink()
    with pytest.raises(UserError, match="no file for B08"):
        io.read(tmp_path)


def test_scenes_in_a_folder(tmp_path):
    cube = io.read(band_folder(tmp_path / "bands"))
    for name in ("a.tif", "b.hdr", "c.mat", ".d.part.tif"):
        io.write(tmp_path / name, cube)
    for name in ("a.tif.aux.xml", "a.hdr", "b.json", "notes.txt"):
        (tmp_path / name).touch()
    assert [path.name for path in io.find_scenes(tmp_path)] == ["a.tif", "b.img", "bands", "c.mat"]
    assert not io.is_scene(tmp_path)

"""Files that decode without complaint into the wrong values, and folders of mixed files."""

import logging
import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import rasterio.shutil
import scipy.io
from numpy.testing import assert_array_equal
from PIL import Image

from hsijax import Cube, io
from hsijax.errors import UserError
from hsijax.io import limits
from hsijax.io.sentinel2 import bundles
from tests.io import products

VALUES = np.random.default_rng(0).random((6, 9, 4), np.float32)
CUBE = Cube(VALUES, wavelengths=[450.5, 550, 650, 850])


def test_a_tiff_of_pages_is_not_read_as_its_first_page(tmp_path):
    first, *others = (Image.fromarray(band) for band in np.moveaxis(VALUES, -1, 0))
    first.save(tmp_path / "pages.tif", save_all=True, append_images=others)
    with pytest.raises(UserError, match="4 pages of 6 x 9"):
        io.read(tmp_path / "pages.tif")
    first.save(tmp_path / "preview.tif", save_all=True, append_images=[first.resize((3, 2))])
    assert_array_equal(io.read(tmp_path / "preview.tif").data, VALUES[..., :1])


def test_a_changed_byte_in_a_zipped_band_is_found(tmp_path, monkeypatch):
    product, path = products.safe_product(tmp_path), tmp_path / "a}b" / "p.zip"
    path.parent.mkdir()
    with zipfile.ZipFile(path, "w") as archive:
        for file in product.rglob("*"):
            archive.write(file, file.relative_to(tmp_path))
    assert_array_equal(io.read(path).data, io.read(product).data)
    content = bytearray(path.read_bytes())
    band = next(product.rglob("*B04*")).read_bytes()
    content[content.index(band) + len(band) - 300] ^= 0x55
    (damaged := tmp_path / "damaged.zip").write_bytes(content)
    with pytest.raises(UserError, match=r"CRC.*B04"):
        io.read(damaged)
    monkeypatch.setattr(bundles, "MAX_MEMBER_BYTES", 100)
    with pytest.raises(UserError, match="past the limit"):
        io.read(damaged)


def test_an_unfinished_jpeg_2000_file_is_refused(tmp_path):
    product = products.safe_product(tmp_path)
    band = next(product.rglob("*B04*"))
    band.write_bytes(band.read_bytes()[:-400] + bytes(400))
    with pytest.raises(UserError, match=r"B04.*ends in zeros"):
        io.read(product)


def test_a_folder_inside_a_product_gets_the_products_offset(tmp_path):
    product = products.safe_product(tmp_path)
    for pattern in ("GRANULE/*", "GRANULE/*/IMG_DATA"):
        folder = next(product.glob(pattern))
        assert io.is_scene(folder)
        assert_array_equal(io.read(folder).data, io.read(product).data)


def test_the_first_level_2a_products_open(tmp_path):
    product = products.safe_product(tmp_path, offsets=())
    expected, xml = io.read(product).data, product / "MTD_MSIL2A.xml"
    text = xml.read_text().replace("IMAGE_FILE", "IMAGE_FILE_2A")
    xml.write_text(text.replace("BOA_QUANT", "L2A_BOA_QUANT"))
    assert_array_equal(io.read(product).data, expected)


def test_a_band_folder_takes_one_line_of_the_log(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "hsijax"):
        io.read(products.band_folder(tmp_path / "S2B_x"))
    (line,) = caplog.messages
    assert "Sentinel-2B (by its name), reflectance = value x 0.0001 (assumed" in line


def test_wavelengths_show_that_bands_come_first(tmp_path, caplog):
    arrays = {"cube": np.moveaxis(VALUES, -1, 0), "wavelength": CUBE.wavelengths}
    scipy.io.savemat(tmp_path / "x.mat", arrays)
    assert_array_equal(io.read(tmp_path / "x.mat").data, VALUES)
    assert not caplog.text
    np.save(tmp_path / "x.npy", np.ones((4, 7, 7)))
    assert io.read(tmp_path / "x.npy").data.shape == (4, 7, 7)
    assert "bands seem to be first" in caplog.text


@pytest.mark.parametrize(("dtype", "fill"), [("i2", -9999), ("i2", -32768), ("f4", -3.4e38)])
def test_an_undeclared_fill_value_draws_one_warning(tmp_path, caplog, dtype, fill):
    planes = np.ones((2, 6, 9), dtype)
    planes[:, 0] = fill
    assert np.isnan(
        io.read(products.write_raster(tmp_path / "a.tif", planes, nodata=fill)).data[0]
    ).all()
    assert not caplog.text
    with io.open_scene(products.write_raster(tmp_path / "b.tif", planes)) as scene:
        scene.load(), scene.load()
    assert caplog.text.count("which is read as data") == 1


def test_wavelengths_survive_gdals_conversion_to_envi(tmp_path):
    io.write(tmp_path / "x.tif", CUBE)
    rasterio.shutil.copy(tmp_path / "x.tif", tmp_path / "y.bsq", driver="ENVI")
    assert_array_equal(io.read(tmp_path / "y.bsq").wavelengths, CUBE.wavelengths)


def test_bad_and_empty_bands_of_a_geotiff_are_reported(tmp_path):
    path = products.write_raster(tmp_path / "x.tif", np.float32([[[1, 2]], [[np.nan] * 2]]))
    with rasterio.open(path, "r+") as dataset:
        dataset.update_tags(1, bbl=1)
        dataset.update_tags(2, bbl=0)
    assert "empty bands: 2\n" in (report := io.describe(path)) and "they are kept: 2." in report


def test_widths_in_another_unit_are_left_out(tmp_path, caplog):
    np.savez(tmp_path / "x.npz", x=VALUES, wavelengths=CUBE.wavelengths / 1e3, fwhm=[10] * 4)
    assert io.read(tmp_path / "x.npz").fwhm is None and "another unit" in caplog.text


def test_an_envi_header_does_not_make_every_namesake_raw_values(tmp_path):
    io.write(tmp_path / "x.img", CUBE)
    (tmp_path / "x.pdf").write_bytes(bytes(2000))
    assert io.find_scenes(tmp_path) == [tmp_path / "x.img"]
    rasterio.shutil.copy(tmp_path / "x.img", tmp_path / "y.img", driver="HFA")
    shutil.copy(tmp_path / "x.hdr", tmp_path / "y.hdr")
    with pytest.raises(UserError, match="is ERDAS Imagine"):
        io.read(tmp_path / "y.img")


def test_envi_headers_keep_odd_names_and_take_hash_comments(tmp_path):
    names = ("a\0b", "\t# c", "", "")
    io.write(header := tmp_path / "x.hdr", Cube(VALUES, band_names=names))
    text = header.read_text().replace("= bip", '= "bip"  # by pixel')
    header.write_text(f"# exported\n{text}")
    assert_array_equal((cube := io.read(header)).data, VALUES)
    assert cube.band_names == names


def test_no_part_of_an_input_is_replaced(tmp_path):
    io.write(tmp_path / "x.img", CUBE)
    source = (tmp_path / "x.img").rename(tmp_path / "x.cube")
    product = products.safe_product(tmp_path, suffix=".tif")
    for given, output in ((source, tmp_path / "x.hdr"), (product, next(product.rglob("*.tif")))):
        with pytest.raises(UserError, match="replace the input"):
            io.check_output(output, overwrite=True, inputs=[given])


def test_side_outputs_are_not_scenes(tmp_path, caplog):
    for name in (
        "a.tif",
        "a.uncertainty.tif",
        "b.img",
        "b.abundances.img",
        "c.mask.tif",
        "a.2.tif",
    ):
        io.write(tmp_path / name, CUBE)
    Image.new("RGB", (3, 2)).save(tmp_path / "a.quicklook.png")
    with caplog.at_level(logging.INFO, "hsijax"):
        found = [path.name for path in io.find_scenes(tmp_path)]
    assert found == ["a.2.tif", "a.tif", "b.img", "c.mask.tif"]
    assert "skipped: a.quicklook.png and 2 more" in caplog.text
    with pytest.raises(UserError, match="folder with 4 images"):
        io.read(tmp_path)


KILLED = """
import os, sys
from hsijax import cube, io
with io.create(sys.argv[1], cube.Header((600, 900, 4)), overwrite=True):
    os.kill(os.getpid(), 9)
"""


@pytest.mark.parametrize("name", ["x[1].tif", "x.img"])
def test_a_later_write_names_what_a_killed_one_left(tmp_path, caplog, name):
    io.write(path := tmp_path / name, CUBE)
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -9
    assert_array_equal(io.read(path).data, VALUES)
    part = next(tmp_path.glob(".*.part.*"))
    io.write(tmp_path / "other.tif", CUBE)
    assert not caplog.text
    io.write(path, CUBE)
    assert str(part) in caplog.text and part.exists()
    with pytest.raises(UserError) as refusal:
        io.check_space(path, 10**18)
    assert str(part) in str(refusal.value)


def test_long_names_that_start_alike_do_not_claim_each_other_s_hidden_files(tmp_path, caplog):
    first, second = (tmp_path / f"{'x' * 60}{end}.tif" for end in "ab")
    with io.atomic(first) as running:
        running.touch()
        io.write(second, CUBE)
        assert not caplog.text
        io.write(first, CUBE)
        assert str(running.parent) in caplog.text


def test_inspect_says_what_a_library_or_table_holds(tmp_path):
    (tmp_path / "l.csv").write_text("name,400,500,600\noak,.1,.2,.3\nTotal,.1,.2,.3\n")
    (tmp_path / "w.csv").write_text("wavelength,fwhm\n400,9\n500,11\n")
    (tmp_path / "bad.csv").write_text("wavelength\n400\nfive\n600\n")
    for name, contents in (("l", r"spectra: +1 \(oak\)"), ("w", "9 to 11 nm"), ("bad", "line 3")):
        with pytest.raises(UserError, match=rf"(?s)not an image.*{contents}"):
            io.describe(tmp_path / f"{name}.csv")


def test_pipes_and_names_that_gdal_cannot_take_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe.tif")
    with pytest.raises(UserError, match="pipe or a device"):
        io.read(tmp_path / "pipe.tif")
    with pytest.raises(UserError, match="not UTF-8"):
        io.write(tmp_path / "caf\udce9.tif", CUBE)


@pytest.mark.parametrize("zip64_from", [2**16, 1])
def test_a_long_list_of_members_is_refused_unread(tmp_path, monkeypatch, zip64_from):
    monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", zip64_from)
    np.savez(path := tmp_path / "x.npz", a=VALUES, b=[1], c=[2])
    assert_array_equal(io.read(path).data, VALUES)
    monkeypatch.setattr(limits, "MAX_DIRECTORY_BYTES", 100)
    with pytest.raises(UserError, match="far more members"):
        io.read(path)


def test_a_text_of_endless_lines_is_refused(tmp_path):
    (tmp_path / "x.hdr").write_text("ENVI" + "\n" * (limits.MAX_TEXT_LINES + 1))
    with pytest.raises(UserError, match="500,000 lines"):
        io.read(tmp_path / "x.hdr")


CAPPED = """
import resource, sys
from hsijax import io
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
io.read(sys.argv[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_a_cap_on_memory_is_heeded(tmp_path):
    profile = {"count": 1, "height": 30000, "width": 25000, "dtype": "uint8", "sparse_ok": True}
    rasterio.open(path := tmp_path / "x.tif", "w", transform=products.TRANSFORM, **profile).close()
    done = subprocess.run([sys.executable, "-c", CAPPED, path], capture_output=True, text=True)
    assert "need 3.0 GB of memory, and 2.1 GB can be used" in done.stderr

"""Hyperspectral products as they are downloaded."""

import logging

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hsijax import io
from hsijax.errors import UserError
from hsijax.io.missions import hdf5_cubes, products
from tests.io import missions
from tests.io.missions import DLR, GRANULE, GRID, KINDS, UTM, counts, tiff


def assert_reads(path, product):
    cube = io.read(path)
    assert_allclose(cube.data, product.values, rtol=1e-5, atol=1e-7)
    if product.wavelengths is not None:
        assert_array_equal([cube.wavelengths, cube.fwhm], [product.wavelengths, product.fwhm])
    assert product.good == (None if cube.good_bands is None else list(cube.good_bands))
    assert (cube.crs, cube.transform) == ((UTM, GRID) if product.placed else (None, None))
    return cube


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])


@pytest.mark.parametrize("kind", KINDS)
def test_a_product_reads_as_its_maker_means_it(tmp_path, caplog, kind):
    caplog.set_level(logging.INFO, "hsijax")
    product = KINDS[kind](tmp_path)
    quantity = assert_reads(product.path, product).quantity
    is_unknown = kind == "DESIS header"  # which has no XML to state its level
    assert quantity == (None if product.radiance or is_unknown else "reflectance")
    assert ("are radiance" in caplog.text) == product.radiance
    assert ("no place on Earth" in caplog.text) != product.placed
    assert "read as data" not in caplog.text
    assert io.reading.kind_of(product.path).startswith(kind.split()[0])
    assert io.find_scenes(tmp_path) == [product.path]
    for path in (tmp_path, *tmp_path.iterdir()):
        if "QL_" not in path.name.upper() and "mask" not in path.name:
            assert_reads(path, product)


@pytest.mark.parametrize("kind", KINDS)
def test_windows_equal_the_whole(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(products, "_STRIP_ROWS", 2)
    monkeypatch.setattr(hdf5_cubes, "_BLOCK", 2)
    product = KINDS[kind](tmp_path)
    with io.open_scene(product.path) as scene:
        for area in (np.s_[0:1, 0:1], np.s_[1:6, 2:7], np.s_[6:7, 0:9]):
            assert_allclose(scene.window(*area), product.values[area], rtol=1e-5, atol=1e-7)
    if h5py.is_hdf5(product.path):
        h5py.File(product.path, "w").close()  # which fails while it is open


@pytest.mark.parametrize("kind", KINDS)
def test_a_truncated_product_is_refused(tmp_path, kind):
    cut_short(path := KINDS[kind](tmp_path).path)
    with pytest.raises(UserError):
        io.read(path)


def test_hyperion_is_one_cube_and_each_band_an_image(tmp_path):
    (folder := tmp_path / "scene").mkdir()
    product = missions.hyperion(folder)
    cube = assert_reads(folder, product)
    published = {8: (426.82, 11.39), 57: (925.41, 11.28), 77: (912.45, 11.05), 224: (2395.5, 10.41)}
    for number, pair in published.items():
        assert_allclose([cube.wavelengths[number - 1], cube.fwhm[number - 1]], pair, atol=0.1)
    assert (io.find_scenes(tmp_path), io.find_scenes(folder)) == ([folder], [product.path])
    band = next(folder.glob("*B100*"))
    assert_array_equal(io.read(band).data[..., 0], counts(bands=242)[0][..., 99])

    product.path.write_text(product.path.read_text().split("80")[0] + "8")
    with pytest.raises(UserError, match="cut short"):
        io.read(product.path)
    product.path.unlink()
    with io.open_scene(folder) as scene:
        assert_allclose(scene.window(slice(2, 4), slice(3, 8)), product.values[2:4, 3:8], 1e-6)
    cut_short(band)
    with pytest.raises(UserError, match="B100"):
        io.read(folder)
    band.unlink()
    with pytest.raises(UserError, match="no file for bands 100"):
        io.read(folder)


def test_a_folder_of_products_lists_each_once(tmp_path):
    for name in DLR:
        (tmp_path / name).mkdir()
        missions.dlr(tmp_path / name, name)
    assert [path.name for path in io.find_scenes(tmp_path)] == ["DESIS", "EnMAP"]
    tiff(tmp_path / "EnMAP" / "other.tif", np.ones((2, 2, 1)), "uint8")
    assert not io.is_scene(tmp_path / "EnMAP")


def test_masks_and_labels_beside_a_product_read_as_themselves(tmp_path):
    missions.dlr(tmp_path)
    tiff(tmp_path / f"{DLR['EnMAP']}-SPECTRAL_IMAGE_labels.tif", np.zeros((7, 9, 1)), "uint8")
    for pattern in ("*QL_*", "*labels*"):
        assert_array_equal(io.read(next(tmp_path.glob(pattern))).data, np.zeros((7, 9, 1)))


def test_enmap_without_its_xml_or_with_another(tmp_path, caplog):
    product = missions.dlr(tmp_path)
    assert_allclose(io.read(product.path, scale=1e-4).data, product.values, 1e-6)
    xml = missions.dlr_xml(next(tmp_path.glob("*.XML")), gains=[1e-4] * 5)
    with pytest.raises(UserError, match=r"has 6 bands.*describes 5"):
        io.read(product.path)
    cut_short(xml)
    with pytest.raises(UserError, match=r"METADATA\.XML"):
        io.read(product.path)
    xml.unlink()
    assert_allclose(io.read(product.path).data, product.values * 1e4, 1e-6)
    assert "no METADATA.XML" in caplog.text and "input.scale" in caplog.text
    product.path.unlink()
    with pytest.raises(UserError, match="no SPECTRAL_IMAGE"):
        io.read(missions.dlr_xml(xml))


def test_each_half_of_enmap_level_1b_has_its_own_bands(tmp_path):
    missions.dlr_xml(tmp_path / "ENMAP01-L1B-METADATA.XML")
    for half, bands in (("VNIR", np.s_[:2]), ("SWIR", np.s_[2:])):
        path = tmp_path / f"ENMAP01-L1B-SPECTRAL_IMAGE_{half}.TIF"
        cube = io.read(tiff(path, counts()[0][..., bands], "uint16"))
        assert_array_equal(cube.wavelengths, missions.CENTRES[bands])


def test_companions_in_netcdf_stand_for_their_cube(tmp_path):
    product = missions.emit(tmp_path)
    mask = missions.emit(tmp_path, "mask", f"EMIT_L2A_MASK_{GRANULE}").path
    missions.emit(tmp_path, "reflectance_uncertainty", f"EMIT_L2A_RFLUNCERT_{GRANULE}")
    flight = missions.aviris(tmp_path).path
    with h5py.File(str(flight).replace("RFL_ORT", "UNC_ORT"), "w") as file:
        file["uncertainty/uncertainty"] = np.ones((6, 7, 9))
    assert io.find_scenes(tmp_path) == [flight, product.path]
    assert_reads(mask, product)
    product.path.unlink()
    with pytest.raises(UserError, match="Give the EMIT_L2A_RFL"):
        io.read(mask)


def test_a_scattered_lookup_reads_the_swath_in_blocks(tmp_path, monkeypatch):
    path, sizes, read = missions.emit(tmp_path).path, [], h5py.Dataset.__getitem__

    def watched(dataset, area, **keywords):
        values = read(dataset, area, **keywords)
        sizes.extend(values.shape[:2] if dataset.name == "/reflectance" else ())
        return values

    monkeypatch.setattr(hdf5_cubes, "_BLOCK", 3)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", watched)
    with io.open_scene(path) as scene:
        assert not sizes
        scene.load()
    assert max(sizes) == 3


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("location/glt_x", np.full((11, 9), 10), "outside the swath"),
        ("location/glt_x", np.ones((2, 2)), "differ in shape"),
        ("sensor_band_parameters/fwhm", [1.0], "6 bands"),
        ("reflectance", np.ones((7, 9)), "2 axes"),
        ("location/glt_y", h5py.ExternalLink("other.nc", "x"), "another file"),
    ],
)
def test_faults_are_named(tmp_path, name, value, cause):
    with h5py.File(path := missions.emit(tmp_path).path, "r+") as file:
        del file[name]
        file[name] = value
    with pytest.raises(UserError, match=cause):
        io.read(path)


def test_band_numbers_are_not_wavelengths(tmp_path):
    names = [f"Band_{number}" for number in range(420, 426)]
    cube = io.read(tiff(tmp_path / "x.tif", counts()[0], "uint16", names=names))
    assert cube.wavelengths is None
    assert_array_equal(cube.data, counts()[0])


@pytest.mark.parametrize(("count", "value"), [(23, 0.25), (10, 2500)])
def test_band_names_alone_do_not_make_a_cube_wyverns(count, value, tmp_path):
    names = [f"Band_{503 + 12 * band}" for band in range(count)]
    path = missions.tiff(tmp_path / "a.tif", np.full((7, 9, count), 2500), "uint16", None, names)
    assert_allclose(io.read(path).data, value)

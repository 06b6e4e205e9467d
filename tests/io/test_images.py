"""GeoTIFF, photographs, MATLAB and NumPy files that other programs wrote."""

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from hsijax import io
from hsijax.cube import Cube
from hsijax.errors import UserError
from hsijax.io.formats.gdal import open_quietly
from tests.io.products import write_raster

VALUES = np.arange(60, dtype=np.uint8).reshape(4, 5, 3)


def test_geotiff_wavelengths_come_from_tags_then_imagery_then_descriptions(tmp_path):
    path = write_raster(tmp_path / "x.tif", VALUES[..., 0], names=["band 1 (0.45 Micrometers)"])
    assert io.read(path).wavelengths == [450]
    for tags, expected in [
        ({"ns": "IMAGERY", "CENTRAL_WAVELENGTH_UM": 0.451}, 451),
        ({"wavelength": 451.25, "wavelength_units": "nm"}, 451.25),
    ]:
        with open_quietly(path, "r+") as dataset:
            dataset.update_tags(1, **tags)
        assert io.read(path).wavelengths == [expected]


def test_photographs(tmp_path):
    picture = Image.fromarray(VALUES)
    picture.quantize(20).save(tmp_path / "indexed.png")
    assert_array_equal(io.read(tmp_path / "indexed.png").data, VALUES)
    clear = VALUES[..., :1] == 3
    Image.fromarray(np.dstack([VALUES, ~clear * np.uint8(255)])).save(tmp_path / "alpha.png")
    assert_array_equal(io.read(tmp_path / "alpha.png").data, np.where(clear, np.nan, VALUES))
    exif = Image.Exif()
    exif[0x0112] = 6  # the camera was on its side
    picture.save(tmp_path / "turned.jpg", quality=100, exif=exif)
    assert_allclose(io.read(tmp_path / "turned.jpg").data, np.rot90(VALUES, -1), atol=3)


@pytest.mark.parametrize("suffix", [".tif", ".png", ".jpg", ".mat", ".npy", ".npz"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.7])
def test_a_truncated_file_is_refused(tmp_path, suffix, kept):
    path = tmp_path / f"x{suffix}"
    noise = np.random.default_rng(0).integers(0, 255, (40, 60, 3), np.uint8)
    if suffix in (".tif", ".png", ".jpg"):
        Image.fromarray(noise).save(path)
    else:
        io.write(path, Cube(noise))
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    for function in (io.read, io.describe):
        with pytest.raises(UserError, match=path.name):
            function(path)


def test_matlab_v73_reverses_every_axis(tmp_path):
    with h5py.File(tmp_path / "x.mat", "w", userblock_size=512) as file:
        file["cube"], file["wavelength"] = VALUES.T, [[0.4], [0.5], [0.6]]
    cube = io.read(tmp_path / "x.mat")
    assert_array_equal(cube.data, VALUES)
    assert_array_equal(cube.wavelengths, [400, 500, 600])


def test_bands_by_pixels_is_column_major(tmp_path):
    matrix = VALUES.reshape(20, 3, order="F").T
    scipy.io.savemat(tmp_path / "x.mat", {"Y": matrix, "nRow": 4, "nCol": 5})
    assert_array_equal(io.read(tmp_path / "x.mat").data, VALUES)


def test_an_option_picks_among_cubes(tmp_path):
    scipy.io.savemat(path := tmp_path / "x.mat", {"a": VALUES, "b": VALUES + 1, "map": np.eye(4)})
    with pytest.raises(UserError, match=r"variable from: a \(4 x 5 x 3\), b \(4 x 5 x 3\)\."):
        io.read(path)
    with pytest.raises(UserError, match="called 'c'"):
        io.read(path, variable="c")
    assert_array_equal(io.read(path, variable="b").data, VALUES + 1)


def test_options_give_wavelengths_and_a_scale(tmp_path):
    np.save(path := tmp_path / "x.npy", VALUES)
    (table := tmp_path / "bands.txt").write_text("400\n500\n600\n")
    cube = io.read(path, wavelengths=table, scale=0.5)
    assert_array_equal(cube.wavelengths, [400, 500, 600])
    assert_array_equal(cube.data, VALUES / 2)
    table.write_text("400\n500\n")
    with pytest.raises(UserError, match=r"3 bands.*2 wavelengths"):
        io.read(path, wavelengths=table)
    with pytest.raises(UserError, match="no option 'scales'"):
        io.read(path, scales=2)


@pytest.mark.parametrize(("name", "save"), [("x.npy", np.save), ("x.npz", np.savez)])
def test_pickles_are_never_loaded(tmp_path, name, save):
    save(tmp_path / name, VALUES.astype(object))
    with pytest.raises(UserError, match="pickled"):
        io.read(tmp_path / name)


def test_an_image_larger_than_memory_is_refused(tmp_path):
    with h5py.File(tmp_path / "x.mat", "w") as file:
        file.create_dataset("cube", (200, 10**6, 10**6), "f4", chunks=(1, 64, 64))
    with pytest.raises(UserError, match="of memory"):
        io.read(tmp_path / "x.mat")

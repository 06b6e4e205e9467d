"""Zarr and NetCDF outputs, as hsijax, xarray and GDAL read them."""

import dataclasses
import itertools
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.crs import CRS

from hsijax import config as configs
from hsijax import io
from hsijax.cube import REFLECTANCE, Cube, Header
from hsijax.errors import UserError
from hsijax.inference import sampling
from hsijax.io.formats.chunks import chunks_for
from hsijax.io.sentinel2.platforms import platform_of
from hsijax.io.sentinel2.stacks import as_sentinel2
from hsijax.io.writing import DTYPES
from tests.scenes import files, sentinel

UTM, GRID = CRS.from_epsg(32633), Affine(10, 0, 364090, 0, -10, 5809960)
RISING = [0, 2, 3, 1]

both = pytest.mark.parametrize("name", ["cube.zarr", "cube.nc"])


def cube(rows=5, columns=7, **changes):
    """Its wavelengths step back, and two are equal."""
    data = np.random.default_rng(0).integers(0, 250, (rows, columns, 4)) * 1e-3
    data[0, 0, 1] = np.nan
    known = {
        "wavelengths": [500, 865, 700, 700],
        "fwhm": [9, 10, 11, 12],
        "band_names": ("green", "très proche", "edge", "edge again"),
        "good_bands": [True, True, False, True],
        "crs": UTM,
        "transform": GRID,
        "quantity": REFLECTANCE,
    }
    return Cube(data, **known | changes)


def opened(path):
    """By each way that xarray has."""
    if path.suffix == ".zarr":
        return [xr.open_zarr(path), xr.open_dataset(path)]
    return [xr.open_dataset(path), xr.open_dataset(path, engine="h5netcdf")]


@both
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_round_trip_keeps_everything(tmp_path, name, dtype):
    given = cube()
    io.write(tmp_path / name, given, dtype=dtype, scale=None if "float" in dtype else 1e-3)
    back = io.read(tmp_path / name)
    assert_allclose(back.data, given.data[..., RISING], rtol=1e-6)
    for field in ("wavelengths", "fwhm", "band_names", "good_bands"):
        assert_array_equal(getattr(back, field), np.array(getattr(given, field))[RISING])
    assert (back.crs, back.transform, back.quantity) == (UTM, GRID, REFLECTANCE)
    assert back.encoding.dtype == dtype


@both
@pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning")
def test_xarray_gives_reflectance_by_wavelength(tmp_path, name):
    given = cube()
    io.write(tmp_path / name, given, dtype="int16", compress="deflate")
    for dataset in opened(tmp_path / name):
        with dataset:
            assert list(dataset.data_vars) == ["reflectance"]
            values = dataset.reflectance
            assert values.dims == ("wavelength", "y", "x")
            assert_allclose(values.sel(wavelength=860, method="nearest"), given.data[..., 1], 1e-6)
            assert (values.rio.crs, values.rio.transform()) == (UTM, GRID)
            assert (values.x[0], values.y[0]) == (364095, 5809955)
            assert dataset.spatial_ref.grid_mapping_name == "transverse_mercator"


def test_gdal_places_netcdf(tmp_path):
    io.write(tmp_path / "cube.nc", given := cube())
    with rasterio.open(tmp_path / "cube.nc") as dataset:
        assert (dataset.crs, dataset.transform) == (UTM, GRID)
        assert_array_equal(dataset.read(4), given.data[..., 1])


@both
@pytest.mark.parametrize(
    ("size", "crs", "transform"),
    [
        ((1, 1), UTM, GRID),
        ((5, 7), UTM, GRID * Affine.rotation(20)),
        ((5, 7), CRS.from_epsg(4326), Affine(1 / 3e4, 0, 13.1, 0, -1 / 7e4, 52.3)),
        ((5, 7), None, GRID),
        ((5, 7), None, None),
    ],
)
def test_any_place_is_kept(tmp_path, name, size, crs, transform):
    io.write(tmp_path / name, cube(*size, crs=crs, transform=transform))
    assert io.read(tmp_path / name).place() == {"crs": crs, "transform": transform}
    with xr.open_dataset(tmp_path / name) as dataset:
        assert dataset.reflectance.rio.crs == crs
        assert not transform or dataset.reflectance.rio.transform().almost_equals(transform, 1e-9)


def test_a_column_cut_out_by_xarray_is_read_at_its_own_place(tmp_path):
    io.write(tmp_path / "cube.zarr", cube())
    part = xr.open_zarr(tmp_path / "cube.zarr").isel(x=[3], y=slice(2, None), wavelength=[0, 3])
    part.to_netcdf(tmp_path / "part.nc")
    back = io.read(tmp_path / "part.nc")
    assert back.transform == GRID * Affine.translation(3, 2)
    assert back.band_names == ("green", "très proche")


@both
def test_side_outputs_have_named_bands_and_are_not_scenes(tmp_path, name):
    side = tmp_path / name.replace(".", ".abundances.")
    io.write(tmp_path / name, cube())
    io.write(side, given := cube(wavelengths=None, fwhm=None, quantity=None))
    with xr.open_dataset(side) as dataset:
        assert_array_equal(dataset["data"].sel(band="edge"), given.data[..., 2])
    back = io.read(side)
    assert (back.band_names, back.wavelengths, back.quantity) == (given.band_names, None, None)
    assert io.find_scenes(tmp_path) == [tmp_path / name]


def test_samples_are_written_as_stores_and_never_into_one(tmp_path):
    given, config = cube(), configs.load("ubf", {"output.extension": ".zarr"})
    outputs = {"cube": Header((5, 7, 4), **given.metadata()), "abundances": Header((5, 7, 4))}
    arrays = itertools.repeat(dict.fromkeys(outputs, given.data), 1)
    samples = sampling.Samples(["first"], outputs, arrays, {})
    sampling.to_files(samples, config, tmp_path, overwrite=False)
    assert_array_equal(io.read(tmp_path / "first.zarr").data, given.data[..., RISING])
    assert_array_equal(io.read(tmp_path / "first.abundances.zarr").data, given.data)
    with pytest.raises(UserError, match="samples go into a folder"):
        sampling.to_files(samples, config, tmp_path / "first.zarr", overwrite=True)


@both
def test_sentinel2_stays_ready_for_use(tmp_path, name):
    given = as_sentinel2(sentinel().as_scene("S2B")).load()
    io.write(tmp_path / name, given)
    back = io.read(tmp_path / name)
    assert (platform_of(back), back.quantity) == ("2B", REFLECTANCE)


@pytest.mark.parametrize("name", ["cube.hdr", "cube.mat", "cube.npz"])
@pytest.mark.parametrize("quantity", [REFLECTANCE, None])
def test_other_formats_keep_the_quantity(tmp_path, name, quantity):
    io.write(tmp_path / name, cube(quantity=quantity), dtype="int16")
    assert io.read(tmp_path / name).quantity == quantity


@pytest.mark.parametrize(("dtype", "about"), [("int16", {}), ("float32", {"units": "%"})])
def test_counts_and_percentages_are_not_taken_for_reflectance(tmp_path, dtype, about):
    values = ("band", "y", "x"), np.ones((2, 3, 3), dtype), about
    xr.Dataset({"reflectance": values}).to_netcdf(tmp_path / "other.nc")
    assert io.read(tmp_path / "other.nc").quantity is None


@both
@pytest.mark.parametrize("side", [128, 45])  # Blocks of 45 straddle chunks.
def test_ragged_blocks_make_the_whole_image(tmp_path, name, side):
    given = cube(200, 140)
    with io.create(tmp_path / name, Header(given.data.shape, **given.metadata())) as put:
        for row, column in itertools.product(range(0, 200, side), range(0, 140, side)):
            block = given.data[row : row + side, column : column + side]
            put(row, column, np.moveaxis(block, -1, 0))
    assert_array_equal(io.read(tmp_path / name).data, given.data[..., RISING])


@pytest.mark.parametrize("block", [384, 256, 178, 211])
def test_blocks_fill_whole_chunks_of_a_handy_size(block):
    bands, height, width = chunks_for((172, 10980, 10980), block, block)
    assert block % height == block % width == 0
    assert 4e5 < bands * height * width < 6e5


@both
def test_a_full_disk_leaves_the_older_output(tmp_path, name):
    io.write(tmp_path / name, cube())
    before = files(tmp_path)
    script = """if True:
        import resource, sys, numpy as np
        from hsijax import cube, errors, io
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        try:
            io.write(sys.argv[1], cube.Cube(np.ones((400, 200, 4))))
        except errors.UserError as error:
            print(error)
    """
    result = subprocess.run(
        [sys.executable, "-c", script, tmp_path / name], capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert "could not be written: File too large" in result.stdout
    assert files(tmp_path) == before


def test_overwriting_replaces_a_store_and_nothing_else(tmp_path):
    store, folder = tmp_path / "cube.zarr", tmp_path / "notes.zarr"
    io.write(store, cube())
    io.write(store, dataclasses.replace(cube(), quantity=None), compress="zstd")
    assert list(xr.open_zarr(store).data_vars) == ["data"]
    with pytest.raises(UserError, match="would replace the input"):
        io.check_output(store, overwrite=True, inputs=[store / "data"])
    with pytest.raises(UserError, match="inside the Zarr store"):
        io.write(store / "new" / "inner.zarr", cube())
    for path, place, cause in (folder, folder, "not a Zarr"), (store, store / "data", "scene.tif"):
        place.mkdir(exist_ok=True)
        (place / "scene.tif").write_text("precious")
        with pytest.raises(UserError, match=cause):
            io.write(path, cube())
        assert (place / "scene.tif").exists()


@pytest.mark.parametrize(("name", "module"), [("cube.zarr", "zarr"), ("cube.nc", "h5netcdf")])
def test_only_writing_needs_an_extra(tmp_path, monkeypatch, name, module):
    io.write(tmp_path / name, cube())
    for missing in (module, "xarray", "pyproj"):
        monkeypatch.setitem(sys.modules, missing, None)
    assert io.read(tmp_path / name).crs == UTM
    with pytest.raises(UserError, match=f"needs {module}.*pip install"):
        io.check_output(tmp_path / name, overwrite=True)


@both
@pytest.mark.parametrize(("shape", "block"), [((384, 384, 172), 384), ((400, 250, 35), 197)])
def test_the_size_is_known_beforehand(tmp_path, name, shape, block):
    header = Header(shape, wavelengths=np.arange(400.0, 400 + shape[2]), crs=UTM, transform=GRID)
    values = np.broadcast_to(np.float32(1), (shape[2], *shape[:2]))
    with io.create(path := tmp_path / name, header) as put:
        for row, column in itertools.product(*(range(0, side, block) for side in shape[:2])):
            put(row, column, values[:, row : row + block, column : column + block])
    size = sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
    assert size <= io.output_bytes(header, block=(block, block)) < 1.02 * size


def test_sentinel2_is_known_to_be_reflectance():
    assert (
        sentinel().quantity is None and as_sentinel2(sentinel().as_scene()).quantity == REFLECTANCE
    )

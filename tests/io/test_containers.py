"""NetCDF, Zarr and VRT, and the files that name other files."""

import contextlib

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file

import hsijax
from hsijax.errors import UserError
from hsijax.io import limits
from tests.io import downloads
from tests.io.products import SHAPE, TRANSFORM, digital_numbers, write_raster
from tests.io.server import serving

NUMBERS = digital_numbers()
STORED = np.arange(3 * 4 * 5, dtype="i2").reshape(3, 4, 5)
EXPECTED = np.where(STORED == 7, np.nan, STORED * 0.5 + 1).transpose(1, 2, 0)
AXES = {"wavelength": np.array([0.5, 0.6, 0.7])} | downloads.centres((4, 5))
SCALING = {"scale_factor": 0.5, "add_offset": 1.0, "_FillValue": 7}


def classic(folder):
    with netcdf_file(folder / "cube.nc", "w") as file:
        for name, values in AXES.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "d", (name,))[:] = values
        variable = file.createVariable("cube", "h", tuple(AXES))
        variable[:] = STORED
        for key, value in SCALING.items():
            setattr(variable, key, value)
    return folder / "cube.nc"


def zarr(folder, version=2):
    downloads.zarr_group(store := folder / "cube.zarr", version, {})
    downloads.zarr_array(store / "cube", STORED, list(AXES), version, **SCALING)
    for name, values in AXES.items():
        downloads.zarr_array(store / name, values, [name], version)
    return store


@pytest.mark.parametrize("make", [classic, zarr, lambda folder: zarr(folder, 3)])
def test_a_cube_with_named_dimensions(make, tmp_path):
    cube = hsijax.read(make(tmp_path))
    assert_array_equal(cube.data, EXPECTED)
    assert_allclose(cube.wavelengths, [500, 600, 700])
    assert cube.transform == TRANSFORM


@pytest.mark.parametrize(
    ("make", "part"),
    [
        (classic, "cube.nc"),
        (lambda folder: downloads.openeo(folder, NUMBERS), "openEO.nc"),
        (zarr, "cube.zarr/cube/0.0.0"),
        (zarr, "cube.zarr/cube/.zarray"),
        (lambda folder: zarr(folder, 3), "cube.zarr/cube/c/0/0/0"),
        (lambda folder: downloads.eopf(folder, NUMBERS), "*/*/*/r20m/b11/0.0"),
        (lambda folder: downloads.eopf(folder, NUMBERS), "*/.zattrs"),
        (lambda folder: downloads.stac_item(folder, NUMBERS), "item.json"),
        (lambda folder: downloads.vrt(folder, NUMBERS), "stack.vrt"),
        (lambda folder: downloads.snap_dimap(folder, NUMBERS), "subset.dim"),
    ],
)
def test_a_truncated_file_gets_status_2(make, part, command, tmp_path):
    path, file = make(tmp_path), next(tmp_path.glob(part))
    assert command("--mode=inspect", f"--input={path}") == 0
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    assert command("--mode=inspect", f"--input={path}") == 2


def test_a_damaged_heap_is_refused_before_hdf5_loops_on_it(tmp_path):
    raw = bytearray((path := downloads.openeo(tmp_path, NUMBERS)).read_bytes())
    first = raw.index(b"GCOL") + 16
    raw[first : first + 16] = bytes(16)
    path.write_bytes(raw)
    with pytest.raises(UserError, match="heap"):
        hsijax.read(path)


def test_hdf5_does_not_reach_into_another_file(tmp_path):
    path, other = (downloads.openeo(tmp_path / name, NUMBERS) for name in "ab")
    with h5py.File(path, "a") as file:
        del file["B02"]
        file["B02"] = h5py.ExternalLink(str(other), "B02")
    with pytest.raises(UserError, match="lacks B02"):
        hsijax.read(path, platform="2A")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("make", [downloads.vrt, downloads.stac_item, downloads.snap_dimap])
def test_documents_are_read_in_any_encoding_up_to_a_size(make, encoding, tmp_path):
    path = make(tmp_path, NUMBERS)
    expected = hsijax.read(path).data
    path.write_text(path.read_text() + "\r\n", encoding=encoding)
    assert_array_equal(hsijax.read(path).data, expected)
    with path.open("ab") as file:
        file.truncate(limits.MAX_TEXT_BYTES + 1)
    with pytest.raises(UserError, match="past the limit"):
        hsijax.read(path)


def test_vrts_nest_up_to_a_limit(tmp_path):
    source = write_raster(tmp_path / "a.tif", NUMBERS["B02"])
    for depth in range(limits.MAX_NESTING):
        source = downloads.vrt_of(tmp_path / f"{depth}.vrt", {source.name: 1}, SHAPE)
    assert_array_equal(hsijax.read(source).data[..., 0], NUMBERS["B02"])
    for name in (source.name, "outer.vrt"):
        with pytest.raises(UserError, match="nested past the limit"):
            hsijax.read(downloads.vrt_of(tmp_path / "outer.vrt", {name: 1}, SHAPE))


def test_a_vrts_code_is_never_run(tmp_path, monkeypatch):
    monkeypatch.setenv("GDAL_VRT_ENABLE_PYTHON", "YES")
    write_raster(tmp_path / "a.tif", NUMBERS["B02"])
    code = f"open({str(tmp_path / 'ran')!r}, 'w')\ndef f(*a, **k): pass"
    extra = "<pixelfunctionlanguage>Python</pixelfunctionlanguage>"
    extra += (
        f"<PixelFunctionType>f</PixelFunctionType><PixelFunctionCode>{code}</PixelFunctionCode>"
    )
    band = 'subClass="VRTDerivedRasterBand"'
    with pytest.raises(UserError, match="never run"):
        hsijax.read(downloads.vrt_of(tmp_path / "a.vrt", {"a.tif": 1}, SHAPE, band, extra))
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path / "served") as running:
        yield running


def test_a_local_file_opens_the_network_only_if_that_is_allowed(server, tmp_path):
    url, folder = server.url, server.folder
    item = downloads.stac_item(folder, NUMBERS, url + "/{key}.tif?sig=SECRET")
    item = item.rename(tmp_path / "item.json")
    stack = downloads.vrt_of(tmp_path / "a.vrt", {f"/vsicurl/{url}/blue.tif": 1}, SHAPE)
    nested = downloads.vrt_of(tmp_path / "b.vrt", {"a.vrt": 1}, SHAPE)
    for path in (item, stack, nested):
        with pytest.raises(UserError, match="allow_network") as refusal:
            hsijax.read(path)
        assert "SECRET" not in str(refusal.value)

    (tmp_path / "disguised.tif").write_text(stack.read_text())
    write_raster(tmp_path / "masked.tif", NUMBERS["B02"])
    (tmp_path / "masked.tif.msk").write_text(stack.read_text())
    for source in ("disguised.tif", "masked.tif", f"vrt://{url}/blue.tif", f"GTIFF_DIR:1:{url}"):
        with pytest.raises(UserError):
            hsijax.read(downloads.vrt_of(tmp_path / "c.vrt", {source: 1}, SHAPE))
    downloads.vrt_of(
        tmp_path / "c.vrt",
        {"served/blue.tif": 1},
        SHAPE,
        extra=f'<SimpleSource SourceFilename="{url}"/>',
    )
    with contextlib.suppress(UserError):
        hsijax.read(tmp_path / "c.vrt")
    assert not server.requests

    blue = hsijax.read(item, allow_network=True).data[..., 1]
    assert_allclose(blue, NUMBERS["B02"] / 1e4, atol=1e-6)
    assert_array_equal(hsijax.read(nested, allow_network=True).data[..., 0], NUMBERS["B02"] + 1000)

"""What is written reads back, and appears whole or not at all."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import spectral
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.crs import CRS

from hsijax import io
from hsijax.cube import Cube, Encoding, Header
from hsijax.errors import UserError
from hsijax.io.formats.gdal import open_quietly
from hsijax.io.writing import DTYPES

SUFFIXES = [".tif", ".hdr", ".bsq", ".bil", ".mat", ".npy", ".npz"]
PLACES = [
    (None, None),
    (None, Affine(2, 0, 5, 0, 2, 7)),
    (CRS.from_epsg(32733), Affine(8, 6, 5e5, 6, -8, 7e6)),
    (CRS.from_epsg(4326), Affine(1e-4, 0, 73.25, 0, -9e-5, 30.5)),
    (CRS.from_epsg(3035), Affine(10, 0, 4e6, 0, -10, 3e6)),
]
NAMES = ("red, deep", "{a}\nlines = 9", "; 50%2C", "<µ&>", "x")
ONES = Cube(np.ones((3, 4, 2)))


def random_cube(seed):
    rng = np.random.default_rng(seed)
    bands = seed % 5 + 1
    data = rng.integers(0, 200, (rng.integers(2, 20), rng.integers(20, 40), bands)).astype("f4")
    data[0, 1] = np.nan
    crs, transform = PLACES[seed % len(PLACES)]
    wavelengths, fwhm = rng.uniform(400, 2500, bands), rng.uniform(5, 15, bands)
    return Cube(
        data,
        wavelengths=wavelengths,
        fwhm=fwhm,
        band_names=NAMES[:bands],
        good_bands=np.arange(bands) % 2 == seed % 2,
        crs=crs,
        transform=transform,
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("seed", "dtype"), list(enumerate(DTYPES)))
def test_write_then_read_is_the_identity(tmp_path, suffix, seed, dtype):
    cube, path = random_cube(seed), tmp_path / "new folder" / f"cube{suffix}"
    io.write(path, cube, dtype=dtype)
    back = io.read(path)
    for field in ("data", "wavelengths", "fwhm", "good_bands"):
        assert_array_equal(getattr(back, field), getattr(cube, field))
    assert (back.band_names, back.crs, back.encoding.dtype) == (cube.band_names, cube.crs, dtype)
    assert back.transform == cube.transform or back.transform.almost_equals(cube.transform, 1e-12)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_unknown_metadata_stays_unknown_and_fractions_are_scaled(tmp_path, suffix):
    io.write(tmp_path / f"x{suffix}", Cube(ONES.data * 0.1234), dtype="int16")
    back = io.read(tmp_path / f"x{suffix}")
    assert_allclose(back.data, 0.1234, rtol=1e-6)
    assert [key for key, value in back.metadata().items() if value is not None] == ["encoding"]


@pytest.mark.parametrize(
    ("suffix", "compress"),
    [
        (".img", None),
        (".bsq", None),
        (".bil", None),
        *((".tif", c) for c in (None, "zstd", "deflate", "lzw")),
    ],
)
@pytest.mark.parametrize("side", [16, 13])
def test_streamed_blocks_are_read_back_by_others(tmp_path, suffix, compress, side):
    stored = np.random.default_rng(0).integers(0, 9999, (3, 35, 50), np.int16)
    crs, transform = PLACES[2 if side == 16 else 4]
    header = Header(
        (35, 50, 3),
        wavelengths=np.array([462.7527, 660, 655]),
        crs=crs,
        transform=transform,
        encoding=Encoding("int16", 1e-4, 0, -9999),
    )
    with io.create(path := tmp_path / f"x{suffix}", header, compress=compress) as put:
        for row, column in np.mgrid[0:35:side, 0:50:side].reshape(2, -1).T[::-1]:
            put(row, column, stored[:, row : row + side, column : column + side])
    assert path.stat().st_size <= io.output_bytes(header)
    with open_quietly(path) as dataset:
        assert_array_equal(dataset.read(), stored)
        assert (dataset.scales[0], dataset.nodata) == (1e-4, -9999)
        assert dataset.crs.to_epsg() == crs.to_epsg()
        assert dataset.transform.almost_equals(transform)
        assert dataset.tags(1)["wavelength"] == "462.7527"
    if suffix != ".tif":
        image = spectral.envi.open(path.with_suffix(".hdr"), path)
        assert_allclose(image[:, :], np.moveaxis(stored, 0, -1) / 1e4, rtol=1e-6)
        assert image.bands.centers == [462.7527, 660, 655]


@pytest.mark.parametrize("suffix", [".tif", ".hdr", ".npz"])
def test_an_unfinished_write_leaves_the_older_file(tmp_path, suffix):
    io.write(path := tmp_path / f"x{suffix}", ONES)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt), io.create(path, Header((9, 8, 1)), overwrite=True):
        raise KeyboardInterrupt
    with (
        pytest.raises(ValueError, match="0 of"),
        io.create(path, Header((9, 8, 1)), overwrite=True),
    ):
        pass
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


FULL_DISK = """
import resource, sys
import numpy as np
from hsijax import cube, errors, io
assert not {"jax", "scipy", "h5py"} & set(sys.modules)
data = np.random.default_rng(0).random((50, 70, 3))
for name, compress in [("x.tif", None), ("x.tif", "zstd"), ("x.img", None), ("x.npy", None),
                       ("x.npz", None), ("x.mat", None)]:
    for limit in (100, 20_000, 34_000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        try:
            io.write(f"{sys.argv[1]}/{name}", cube.Cube(data), compress=compress)
        except errors.UserError:
            continue
        sys.exit(f"{name} was written in {limit} bytes")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_full_disk_leaves_nothing(tmp_path):
    run = subprocess.run(
        [sys.executable, "-Bc", FULL_DISK, tmp_path], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert not list(tmp_path.iterdir())


def test_stale_sidecars_are_removed(tmp_path):
    for name in ("x.tif.aux.xml", "x.tif.ovr"):
        (tmp_path / name).write_text("stale")
    io.write(tmp_path / "x.tif", ONES)
    assert [file.name for file in tmp_path.iterdir()] == ["x.tif"]


def test_another_envi_image_keeps_its_header(tmp_path):
    io.write(tmp_path / "x.img", ONES)
    io.write(tmp_path / "x.bsq", other := random_cube(3))
    assert_array_equal(io.read(tmp_path / "x.hdr").data, ONES.data)
    assert_array_equal(io.read(tmp_path / "x.bsq").data, other.data)


def test_outputs_are_checked(tmp_path):
    io.write(tmp_path / "x.img", ONES)
    with pytest.raises(UserError, match="extension"):
        io.check_output(tmp_path / "x.png", overwrite=True)
    with pytest.raises(UserError, match="--overwrite"):
        io.check_output(tmp_path / "x.hdr", overwrite=False)
    with pytest.raises(UserError, match="replace the input"):
        io.check_output(tmp_path / "x.hdr", overwrite=True, inputs=[tmp_path / "x.img"])
    with pytest.raises(UserError, match="not a writable folder"):
        io.check_output(tmp_path / "x.img" / "y.tif", overwrite=True)
    with pytest.raises(UserError, match="free"):
        io.check_space(tmp_path / "new" / "x.tif", 10**18)


def test_what_a_format_cannot_hold_is_refused(tmp_path):
    with pytest.raises(UserError, match="do not fit int16"):
        io.write(tmp_path / "x.tif", Cube(ONES.data * 4.5), dtype="int16")
    with pytest.raises(UserError, match="sheared"):
        io.write(tmp_path / "x.img", dataclasses.replace(ONES, transform=Affine.shear(10)))
    with pytest.raises(UserError, match="ENVI is not compressed"):
        io.write(tmp_path / "x.img", ONES, compress="zstd")


@pytest.mark.parametrize(
    ("wavelengths", "shown"),
    [([490, 400, 660, 560], ["3", "4", "1"]), ([900, 950, 1e3, 2e3], None)],
)
def test_envi_opens_in_true_colour_where_it_has_those_bands(tmp_path, wavelengths, shown):
    io.write(tmp_path / "x.hdr", Cube(np.ones((3, 4, 4)), wavelengths=wavelengths))
    assert spectral.envi.read_envi_header(tmp_path / "x.hdr").get("default bands") == shown

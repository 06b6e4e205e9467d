"""ENVI headers as other programs write them."""

import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hsijax import io
from hsijax.errors import UserError
from hsijax.io.formats.envi import DATA_TYPES
from hsijax.io.formats.gdal import open_quietly

VALUES = np.arange(60).reshape(4, 5, 3)
LAYOUTS = {"bsq": VALUES.transpose(2, 0, 1), "bil": VALUES.transpose(0, 2, 1), "bip": VALUES}
HEADER = """ENVI
description = {A field near Málaga, size = small}
samples = 5
lines = 4
bands = 3
data type = 2
interleave = bip
byte order = 0
map info = {UTM, 1, 1, 500000, 4000000, 10, 10, 30, North, WGS-84, rotation=30}
wavelength units = Nanometers
wavelength = {670, 660, 900}
fwhm = {10, 10, 12}
"""


def pair(folder, header=HEADER, data=None, names=("x.hdr", "x.img")):
    (folder / names[0]).write_bytes(header.encode() if isinstance(header, str) else header)
    (folder / names[1]).write_bytes(VALUES.astype("<i2").tobytes() if data is None else data)
    return folder / names[0]


def assert_clean(cube):
    assert_array_equal(cube.data, VALUES)
    assert_array_equal([cube.wavelengths, cube.fwhm], [[670, 660, 900], [10, 10, 12]])
    assert_allclose(cube.transform[:6], [8.660254, 5, 500000, 5, -8.660254, 4000000])
    assert cube.crs == "EPSG:32630"


@pytest.mark.parametrize(
    "names", [("x.hdr", "x.img"), ("x.img.hdr", "x.img"), ("x.hdr", "x"), ("X.HDR", "X.DAT")]
)
def test_either_file_opens_the_pair(tmp_path, names):
    pair(tmp_path, names=names)
    for name in names:
        assert_clean(io.read(tmp_path / name))


MICRONS = HEADER.replace("670, 660, 900", ".67, .66, .9").replace("10, 10, 12", ".01, .01, .012")
SPELLINGS = {
    "bom": HEADER.encode("utf-8-sig"),
    "utf-16": HEADER.encode("utf-16"),
    "latin-1": HEADER.encode("latin-1"),
    "crlf": HEADER.replace("\n", "\r\n"),
    "upper case": HEADER.upper(),
    "comments": HEADER.replace("bands = 3", "; bands = 9\nbands = 3 ; three\nsensor type ="),
    "wrapped": HEADER.replace(", ", ",\n  ").replace("fwhm = ", "fwhm =\n"),
    "no byte order": HEADER.replace("byte order = 0\n", ""),
    "um": MICRONS.replace("Nanometers", "um"),
    "no unit": MICRONS.replace("Nanometers", ""),
    "bad bands": HEADER + "bbl = {1.0, 0.0, 1.0}",
    "tie point": HEADER.replace("1, 1, 500000, 4000000", "2, 1, 500008.660254, 4000005"),
    "stray string": HEADER + "coordinate system string = {PROJCS[}",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_result(tmp_path, spelling):
    assert_clean(io.read(pair(tmp_path, SPELLINGS[spelling])))


@pytest.mark.parametrize("interleave", LAYOUTS)
@pytest.mark.parametrize("order", [0, 1])
def test_types_interleaves_byte_orders_and_offsets(tmp_path, interleave, order):
    for code, dtype in DATA_TYPES.items():
        header = (
            f"ENVI\nsamples=5\nlines=4\nbands=3\ndata type={code}\ninterleave={interleave}\n"
            f"byte order={order}\nheader offset=7"
        )
        stored = LAYOUTS[interleave].astype(np.dtype(dtype).newbyteorder("<>"[order]))
        with io.open_scene(pair(tmp_path, header, bytes(7) + stored.tobytes())) as scene:
            assert_array_equal(scene.window(slice(1, 3), slice(2, 5)), VALUES[1:3, 2:])


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ("reflectance scale factor = 100", VALUES / 100),
        ("reflectance scale factor = 100\ndata gain values = {.01, .01, .01}", VALUES / 100),
        ("data gain values = {1, 2, 3}\ndata offset values = {5, 5, 5}", VALUES * [1, 2, 3] + 5),
    ],
)
def test_values_are_masked_then_scaled_once(tmp_path, fields, expected):
    cube = io.read(pair(tmp_path, f"{HEADER}data ignore value = 7.0\n{fields}"))
    assert_allclose(cube.data, np.where(VALUES == 7, np.nan, expected), rtol=1e-6)


def test_the_transform_agrees_with_gdal(tmp_path):
    cube = io.read(pair(tmp_path))
    with open_quietly(tmp_path / "x.img") as dataset:
        assert cube.transform.almost_equals(dataset.transform)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("lines = 4", "lines = 5", "120 bytes.*describes 150"),
        ("lines = 4", "lines = 4000000000", "limits"),
        ("lines = 4", "lines = 4\nlines = 2", "twice"),
        ("interleave = bip", "", "interleave"),
        ("data type = 2", "data type = 6", "real types"),
        ("670, 660", "670", "2 values where 3"),
        ("12}", "12", "never closed"),
        ("Nanometers", "Micrometers", "not those of light"),
        ("ENVI", "NROWS 4", "ESRI"),
    ],
)
def test_faults_are_named(tmp_path, old, new, cause):
    with pytest.raises(UserError, match=cause):
        io.read(pair(tmp_path, HEADER.replace(old, new)))


def test_a_randomly_damaged_header_opens_or_is_a_user_error(tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(150):
        header = bytearray(HEADER.encode())
        start = rng.randrange(len(header))
        junk = rng.choice([b"", b"{", b"}", b"-", b"nan", b"9" * 30, b"\n", rng.randbytes(3)])
        header[start : start + rng.randrange(12)] = junk
        try:
            io.read(pair(tmp_path, bytes(header)))
        except UserError as error:
            assert "x.hdr" in str(error)
            refused += 1
    assert refused > 50


@pytest.mark.parametrize("suffix", [".hyspex", ".pix", ".bin", ".raw", ".CUBE"])
def test_a_makers_extension_is_matched_by_name_and_size(tmp_path, suffix):
    text = HEADER.replace("wavelength =", "wavelengths =")
    header = pair(tmp_path, text, names=("x.hdr", f"x{suffix}"))
    (tmp_path / "x.nav").write_bytes(bytes(500))
    assert io.find_scenes(tmp_path) == [tmp_path / f"x{suffix}"]
    (tmp_path / "x.dat").write_bytes(bytes(7))
    for path in (header, tmp_path / f"x{suffix}"):
        assert_clean(io.read(path))


def test_a_makers_file_that_is_short_or_has_a_twin_is_refused(tmp_path):
    header = pair(tmp_path, data=bytes(100), names=("x.hdr", "x.hyspex"))
    with pytest.raises(UserError, match="cut short"):
        io.read(header)
    for name in ("x.hyspex", "x.pix"):
        (tmp_path / name).write_bytes(bytes(120))
    with pytest.raises(UserError, match=r"x\.hyspex or x\.pix"):
        io.read(header)

"""Compact cubes and overviews, as hsijax and GDAL read them."""

import itertools
import re

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from hsijax import io
from hsijax.cube import REFLECTANCE, Cube, Encoding, Header
from hsijax.errors import UserError
from hsijax.io.formats import compact, vrt
from hsijax.io.formats.compact_writer import COEFFICIENTS
from tests.scenes import PLACE, files

COUNTS = Encoding("int16", 1e-4, 0.0, -32768)
WAVELENGTHS = [865.0, 490, 665, 660, 560]
BASIS = np.linalg.qr(np.random.default_rng(0).random((5, 3)))[0].T * -1
LARGE = (256, 2304)
PAIR = ["cube.coefficients.tif", "cube.vrt"]


def header(size=(9, 14), encoding=COUNTS):
    labels = {"wavelengths": np.array(WAVELENGTHS), "fwhm": np.arange(9.0, 14)}
    return Header((*size, 5), encoding=encoding, quantity=REFLECTANCE, **labels, **PLACE)


def write(path, size=(9, 14), encoding=COUNTS, seed=1, **options):
    """Returns the sums, some of which are negative. A corner and one pixel have no data."""
    values = np.random.default_rng(seed).normal((0.5, 0, 0), 0.15, (*size, 3))
    stored = np.rint(values / COEFFICIENTS.scale).astype(COEFFICIENTS.dtype)
    sums = stored * COEFFICIENTS.scale @ BASIS
    for hole in (np.s_[: size[0] // 2 + 1, : size[1] // 3 + 1], np.s_[-1, -2]):
        stored[hole], sums[hole] = COEFFICIENTS.nodata, np.nan
    with io.create(path, header(size, encoding), basis=BASIS, **options) as put:
        for row, column in itertools.product(*(range(0, side, 384) for side in size)):
            put(row, column, np.moveaxis(stored[row : row + 384, column : column + 384], -1, 0))
    return sums


def by_gdal(path, factor=1, **options):
    with rasterio.open(path, **options) as dataset:
        shape = [side // factor for side in dataset.shape]
        stored = dataset.read(masked=True, out_shape=(dataset.count, *shape))
        values = np.moveaxis(stored.astype(float).filled(np.nan), 0, -1)
        return values * dataset.scales + dataset.offsets


def overviews(path):
    with rasterio.open(path) as dataset:
        return dataset.overviews(dataset.count)


def assert_picked(seen, values, factor, atol):
    """Each pixel is one of the square under it, in all its bands."""
    rows, columns, bands = values.shape
    squares = values.reshape(rows // factor, factor, columns // factor, factor, bands)
    same = np.isclose(squares, seen[:, None, :, None], rtol=0, atol=atol, equal_nan=True)
    assert same.all(axis=-1).any(axis=(1, 3)).all()


def edit(path, pattern, replacement, count=0):
    text, made = re.subn(pattern, replacement, path.read_text(), count=count)
    assert made
    path.write_text(text)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cube.vrt"


@pytest.mark.parametrize("encoding", [COUNTS, Encoding()], ids=["integers", "floats"])
def test_gdal_and_hsijax_give_the_sums_and_the_holes(path, encoding):
    sums = write(path, (30, 400), encoding)
    assert np.nanmin(sums) < -0.01
    expected, error = (np.maximum(sums, 0), 6e-5) if encoding == COUNTS else (sums, 1e-5)
    assert_allclose(io.read(path).data, expected, atol=error)
    assert_allclose(by_gdal(path), expected, atol=error)
    with io.open_scene(path) as scene:
        assert_allclose(scene.window(slice(9, 30), slice(99, 390)), expected[9:, 99:390], 0, error)


def test_wavelengths_and_georeference_are_kept(path):
    write(path)
    back = io.read(path)
    assert (back.place(), back.quantity) == (PLACE, REFLECTANCE)
    assert (back.wavelengths.tolist(), back.fwhm.tolist()) == (WAVELENGTHS, [9, 10, 11, 12, 13])
    with rasterio.open(path) as dataset:
        assert {"crs": dataset.crs, "transform": dataset.transform} == PLACE
        assert [float(dataset.tags(band)["wavelength"]) for band in dataset.indexes] == WAVELENGTHS
        assert dataset.tags(1, ns="IMAGERY")["CENTRAL_WAVELENGTH_UM"] == "0.865"
        colours = [colour.name for colour in dataset.colorinterp]
    assert (colours[0], colours[1], colours[4]) == ("undefined", "blue", "green")


@pytest.mark.parametrize("stem", ["cube", "Müller & Söhne v1.2"])
def test_the_pair_moves_together(tmp_path, stem):
    sums = write(tmp_path / "here" / f"{stem}.vrt", encoding=Encoding())
    moved = (tmp_path / "here").rename(tmp_path / "there") / f"{stem}.vrt"
    assert len(files(tmp_path)) == 2
    assert_allclose(io.read(moved).data, sums, atol=1e-5)
    assert_allclose(by_gdal(moved), sums, atol=1e-5)


def test_the_pair_is_one_scene_of_a_folder(path):
    write(path)
    assert io.find_scenes(path.parent) == [path]


def test_a_geotiff_of_the_same_name_is_left_alone(path):
    for name in ("cube.tif", "cube.tfw", "cube.tif.ovr", "cube.tif.aux.xml"):
        path.with_name(name).write_text("precious")
    before = files(path.parent)
    write(path)
    write(path, overwrite=True)
    after = files(path.parent)
    assert before.items() < after.items()
    assert sorted(file.name for file in after.keys() - before.keys()) == PAIR


@pytest.mark.parametrize("name", PAIR)
def test_either_file_is_replaced_only_on_request(path, name):
    path.with_name(name).write_text("precious")
    with pytest.raises(UserError, match=f"{name} exists. Add --overwrite"):
        write(path)
    assert list(files(path.parent).values()) == [b"precious"]
    with pytest.raises(UserError, match="would replace the input"):
        io.check_output(path, overwrite=True, inputs=[path.with_name(name)])


def test_overwriting_replaces_both_files_and_drops_stale_overviews(path):
    write(path)
    for name in PAIR:
        path.with_name(f"{name}.ovr").write_text("of the older cube")
    sums = write(path, (7, 8), Encoding(), seed=2, overwrite=True)
    assert sorted(file.name for file in files(path.parent)) == PAIR
    assert_allclose(io.read(path).data, sums, atol=1e-5)


def test_a_failure_leaves_the_older_pair(path):
    write(path)
    before = files(path.parent)
    with pytest.raises(KeyboardInterrupt), io.create(path, header(), basis=BASIS, overwrite=True):
        raise KeyboardInterrupt
    assert files(path.parent) == before


def test_a_cube_in_memory_has_no_compact_form(path):
    with pytest.raises(UserError, match=r"cube.vrt: a compact cube.*Write .tif"):
        io.write(path, Cube(np.ones((3, 4, 5))))
    assert not files(path.parent)


@pytest.mark.parametrize("name", ["what?.vrt", " cube.vrt", "two\nlines.vrt"])
def test_a_name_that_a_vrt_cannot_hold_is_refused(tmp_path, name):
    with pytest.raises(UserError, match="Choose another name"):
        write(tmp_path / name)
    assert not files(tmp_path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: file.unlink(),
        lambda file: file.write_text("not a TIFF"),
        lambda file: file.write_bytes(file.read_bytes()[: file.stat().st_size // 2]),
        lambda file: io.write(file, Cube(np.ones((60, 70, 3)))),
        lambda file: (
            write(file.with_name("new") / "cube.vrt").size
            and (file.with_name("new") / file.name).replace(file)
        ),
    ],
    ids=["missing", "no TIFF", "cut short", "another image", "another size"],
)
def test_bad_coefficients_are_refused_by_name(path, damage):
    write(path, (60, 70))
    damage(path.with_name(PAIR[0]))
    with pytest.raises(UserError, match=PAIR[0]):
        io.read(path)


@pytest.mark.parametrize(
    "change",
    [
        ("<ScaleRatio>[^<]*", "<ScaleRatio>7", 1),
        ("<ScaleRatio>", "<ScaleOffset>500</ScaleOffset><ScaleRatio>", 1),
        ("<SourceBand>2", "<SourceBand>3", 1),
        ("<Scale>[^<]*", "<Scale>0.01", 1),
        ("<Scale>[^<]*", "<Scale>0.01", 0),
        ("<Scale>", "<Offset>1</Offset><Scale>", 0),
        ("<NoDataValue>[^<]*", "<NoDataValue>0", 0),
        ("<NoDataValue>[^<]*</NoDataValue>", "", 0),
        ('dataType="UInt16"', 'dataType="Float32"', 0),
    ],
)
def test_an_edited_vrt_reads_as_it_does_in_gdal(path, change):
    write(path)
    before = io.read(path).data
    edit(path, *change)
    after = io.read(path).data
    assert not np.allclose(after, before, equal_nan=True)
    assert_allclose(after, by_gdal(path), rtol=1e-3, atol=1.1e-4)


@pytest.mark.parametrize(
    "change", [("<ScaleRatio>[^<]*", "<ScaleRatio>many", 1), (">sum<", ">exp<"), ("</VRTD.*", "")]
)
def test_a_broken_vrt_is_refused(path, change):
    write(path)
    edit(path, *change)
    with pytest.raises(UserError, match=r"cube\.vrt"):
        io.read(path)


@pytest.mark.parametrize("encoding", [COUNTS, Encoding()], ids=["integers", "floats"])
def test_hsijax_takes_the_sums_itself_even_after_gdal_has_saved_statistics(
    path, monkeypatch, encoding
):
    expand, used = compact.expand, []
    monkeypatch.setattr(compact, "expand", lambda *given: used.append(1) or expand(*given))
    write(path, encoding=encoding)
    before, text = io.read(path), path.read_text()
    with rasterio.open(path) as dataset:
        dataset.stats(indexes=1)
    assert path.read_text() != text
    assert_array_equal(io.read(path).data, before.data)
    assert len(used) == 2


def test_the_coefficients_of_another_place_draw_a_warning(path, caplog):
    write(path)
    io.read(path)
    assert not caplog.text
    edit(path, "399960", "509760")
    io.read(path)
    assert "may be another scene's" in caplog.text


def test_a_mosaic_counts_only_the_sources_that_it_reads(path, monkeypatch):
    write(path)
    source = '<SourceFilename relativeToVRT="1">cube.vrt</SourceFilename>'
    bands = "".join(
        f'<VRTRasterBand dataType="UInt16" band="{band}"><NoDataValue>65535</NoDataValue>'
        f"<Scale>0.0001</Scale><SimpleSource>{source}<SourceBand>{band}</SourceBand>"
        "</SimpleSource></VRTRasterBand>"
        for band in range(1, 6)
    )
    mosaic = path.with_name("mosaic.vrt")
    mosaic.write_text(f'<VRTDataset rasterXSize="14" rasterYSize="9">{bands}</VRTDataset>')
    monkeypatch.setattr(vrt, "MAX_MEMBERS", 2)  # 40 sources, where five whole copies have 80
    assert_allclose(io.read(mosaic).data, io.read(path).data, atol=1.1e-4)
    monkeypatch.setattr(vrt, "MAX_MEMBERS", 1)
    with pytest.raises(UserError, match="has over 20 sources"):
        io.read(mosaic)


def test_a_compact_cube_has_overviews_by_default(path):
    sums = write(path, LARGE, Encoding())
    factors = overviews(path)
    assert factors == overviews(path.with_name(PAIR[0])) == [4, 8]
    for level, factor in enumerate(factors):
        for seen in by_gdal(path, overview_level=level), by_gdal(path, factor):
            assert_picked(seen, sums, factor, atol=1e-5)


def test_a_compact_cube_can_do_without_overviews(path):
    write(path, LARGE, overviews=False)
    assert not overviews(path) and not overviews(path.with_name(PAIR[0]))


@pytest.mark.parametrize(("dtype", "compress"), [("int16", None), ("float32", "zstd")])
def test_a_geotiff_gets_overviews_on_request(tmp_path, dtype, compress):
    data = np.random.default_rng(0).uniform(0.4, 0.6, (*LARGE, 2))
    data[:101, :777], data[-1, -2, 1] = np.nan, np.nan
    io.write(path := tmp_path / "cube.tif", cube := Cube(data, **PLACE), dtype=dtype)
    assert not overviews(path)
    io.write(path, cube, dtype=dtype, compress=compress, overviews=True)
    assert list(files(tmp_path)) == [path] and overviews(path)
    assert_allclose(io.read(path).data, data, atol=1e-4)
    for factor in overviews(path):
        assert_picked(by_gdal(path, factor), data, factor, atol=1e-4)


@pytest.mark.parametrize("name", ["cube.hdr", "cube.zarr", "cube.nc", "cube.npy"])
def test_other_formats_refuse_overviews(tmp_path, name):
    with pytest.raises(UserError, match="has no overviews"):
        io.write(tmp_path / name, Cube(np.ones((3, 4, 5))), overviews=True)

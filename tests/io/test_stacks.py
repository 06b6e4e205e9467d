"""Sentinel-2 bands stacked in one file."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hsijax import io
from hsijax.cube import Cube, Scene
from hsijax.errors import UserError
from hsijax.sensors.sentinel2 import BANDS, curves
from tests.io.products import digital_numbers, on_10m_grid, write_raster

DN = on_10m_grid(digital_numbers())


def stack(path, values, **keywords):
    return write_raster(path / "stack.tif", np.moveaxis(values, -1, 0), **keywords)


def load(path, **options):
    with io.open_sentinel2(path, io.ReadOptions(**options)) as scene:
        return scene.load()


@pytest.mark.parametrize(
    ("values", "tags", "options"),
    [
        (DN, {}, {}),
        (DN.astype("f4"), {}, {}),
        (DN / 1e4, {}, {}),
        (DN + 1000, {}, {"offset": -1000}),
        (DN + 1000, {"scale": 1e-4}, {"offset": -1000}),
        (DN + 1000, {"scale": 1e-4, "offset": -0.1}, {}),
        (DN + 1000, {"scale": 1e-4, "offset": -0.1}, {"scale": 1e-4, "offset": -1000}),
    ],
)
def test_every_scaling_gives_the_same_reflectance(tmp_path, values, tags, options, caplog):
    path = stack(tmp_path, values, **tags)
    assert_allclose(load(path, **options).data, DN / 1e4, atol=1e-7)
    in_memory = io.as_sentinel2(io.read(path, **options).as_scene(), io.ReadOptions(**options))
    assert_allclose(in_memory.load().data, DN / 1e4, atol=1e-7)
    assert "WARNING" not in caplog.text


def test_a_plain_stack_is_read_as_stored(tmp_path):
    cube = io.read(stack(tmp_path, DN))
    assert_array_equal(cube.data, DN)
    assert cube.encoding.dtype == "uint16"
    scaled = dataclasses.replace(cube, data=cube.data / 1e4)
    assert_array_equal(io.as_sentinel2(scaled.as_scene()).load().data, scaled.data)


def test_an_option_cannot_contradict_the_tags(tmp_path):
    with pytest.raises(UserError, match="its own offset, -1000"):
        load(stack(tmp_path, DN, scale=1e-4, offset=-0.1), offset=0)


@pytest.mark.parametrize(
    ("values", "options", "warning"),
    [(DN + 1000, {}, "offset=-1000"), (DN, {"offset": -1000}, "removed already")],
)
def test_the_darkest_values_draw_a_warning(tmp_path, values, options, warning, caplog):
    load(stack(tmp_path, values), **options)
    assert warning in caplog.text


@pytest.mark.parametrize("tags", [{}, {"scale": 1e-4, "offset": -0.1}])
def test_special_values_are_masked_only_in_integer_files(tmp_path, tags):
    values = DN.copy()
    values[0, :4, 0] = 0, 65535, 1, 65534
    gaps = np.isnan(load(stack(tmp_path, values, **tags)).data[0, :4, 0])
    assert_array_equal(gaps, [bool(tags), 1, 0, 0])  # Without an offset, 0 may be dark water.
    assert np.isnan(load(stack(tmp_path, values, nodata=0)).data[0, 0, 0])
    assert np.isnan(load(stack(tmp_path, values), offset=-1000).data[0, 0, 0])
    assert load(stack(tmp_path, values.astype("f4"))).data[0, 0, 0] == 0


def test_zero_is_a_measurement_where_the_file_has_another_mark_for_no_data(tmp_path):
    values = DN.astype("i2")
    values[0, :2, 0], values[0, 2] = (0, -32768), 0
    gaps = np.isnan(load(stack(tmp_path, values, nodata=-32768)).data[0, :3])
    assert_array_equal(gaps.sum(axis=-1), [0, 1, 12])


def test_bands_are_matched_by_name(tmp_path):
    names = ["SCL", "B10", *(band.replace("B0", "b") for band in BANDS[::-1])]
    classes = np.full((*DN.shape[:2], 2), 4, np.uint16)
    classes[0, 0, 0] = 9
    values, expected = np.dstack([classes, DN[..., ::-1]]), DN / 1e4
    assert_allclose(load(stack(tmp_path, values), bands=",".join(names)).data, expected, rtol=1e-6)
    expected[0, 0] = np.nan
    named = stack(tmp_path, values, names=names, scale=1e-4)
    assert_allclose(load(named, mask_clouds=True).data, expected, rtol=1e-6)


@pytest.mark.parametrize("suffix", ["tif", "img", "npz"])
@pytest.mark.parametrize("order", [[11, 10, 8, 7, 6, 5, 4, 3, 2, 1], [3, 2, 1, 7]])
def test_a_stack_may_lack_coarse_bands_and_is_saved_so(tmp_path, order, suffix):
    names = ",".join(BANDS[band] for band in order)
    cube = load(stack(tmp_path, DN[..., order]), bands=names, platform="2B")
    io.write(tmp_path / f"saved.{suffix}", cube)
    for each in (cube, load(tmp_path / f"saved.{suffix}")):
        assert each.band_names == tuple(BANDS[band] for band in sorted(order))
        assert_allclose(each.data, DN[..., sorted(order)] / 1e4, rtol=1e-6)
        assert_array_equal(each.curves.values, curves("2B").values[sorted(order)])


@pytest.mark.parametrize(
    ("count", "options", "cause"),
    [
        (3, {}, "at least B02, B03, B04, B08 are needed"),
        (11, {}, "--config.input.bands"),
        (13, {}, "--config.input.bands"),
        (11, {"bands": ",".join(BANDS[:7] + BANDS[8:])}, "lacks B08"),
        (4, {}, "--config.input.bands"),
        (13, {"bands": ",".join(BANDS)}, "names 12"),
        (13, {"bands": ",".join(BANDS) + ",B2"}, "B02 twice"),
        (12, {"mask_clouds": True}, "no SCL"),
        (12, {"variable": "x"}, "does not apply"),
    ],
)
def test_unusable_stacks_are_refused(tmp_path, count, options, cause):
    with pytest.raises(UserError, match=cause):
        load(stack(tmp_path, np.dstack([DN, DN])[..., :count]), **options)


@pytest.mark.parametrize("suffix", [".tif", ".hdr", ".mat", ".npy", ".npz"])
def test_interpreting_is_idempotent(tmp_path, suffix):
    cube = load(stack(tmp_path, DN + 1000), offset=-1000, platform="2B")
    io.write(tmp_path / f"out{suffix}", cube)
    for scene in (cube.as_scene(), io.read(tmp_path / f"out{suffix}").as_scene()):
        assert io.as_sentinel2(scene) is scene
        assert scene.curves.name == "Sentinel-2B"
        assert_array_equal(scene.load().data, cube.data)


def test_only_a_sample_of_a_large_scene_is_read():
    pixels = []

    def window(rows, columns):
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        pixels.append(np.prod(shape))
        return np.full((*shape, 12), 500, np.float32)

    io.as_sentinel2(Scene((10980, 9000, 12), "tile", window))
    assert sum(pixels) < 200_000


def test_a_cube_without_an_encoding_is_not_modified():
    cube = Cube(DN)
    assert_allclose(io.as_sentinel2(cube.as_scene()).load().data, DN / 1e4, rtol=1e-6)
    assert_array_equal(cube.data, DN)


def test_the_description_states_facts_and_assumptions(tmp_path):
    text = io.describe(stack(tmp_path, DN + 1000))
    for part in ("24 rows x 36 columns", "EPSG:32633", "uint16", "unnamed bands", "offset=-1000"):
        assert part in text

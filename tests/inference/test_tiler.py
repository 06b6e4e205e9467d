import dataclasses
import os
import shutil
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import rasterio.warp
from jax.tree_util import Partial
from PIL import Image
from scipy import ndimage

import hsijax
from hsijax import config as configs
from hsijax import io
from hsijax.cube import Encoding, Header
from hsijax.inference import quicklook, streaming, tiler
from hsijax.inference.blocks import Factored
from hsijax.inference.tiler import MAIN, Plan
from hsijax.sensors.blocks import block_copy, block_mean
from tests.scenes import PLACE, files

WAVELENGTHS = np.array([490.0, 560, 665, 660, 865])
DATA = np.random.default_rng(0).random((37, 50, 5), np.float32)
SCENE = hsijax.Cube(DATA, wavelengths=WAVELENGTHS, **PLACE).as_scene()


def settings(**overrides):
    return configs.override(configs.base("toy"), overrides)


def blur(window):
    rows, columns, _ = window.shape
    shifts = [window[i : rows - 4 + i, j : columns - 4 + j] for i in range(5) for j in range(5)]
    return {MAIN: sum(shifts) / 25}


def plan(compute=blur, scene=SCENE, halo=2, encoding=None, **more):
    header = Header(scene.shape, **scene.metadata() | {"encoding": encoding})
    return Plan({MAIN: header}, Partial(compute), lambda window: window, 12, halo, **more)


@pytest.mark.parametrize("shape", [(37, 50), (24, 12), (5, 1)])
def test_tiles_leave_no_seams_and_edges_are_mirrored(shape):
    scene = hsijax.Cube(DATA[: shape[0], : shape[1]]).as_scene()
    result = streaming.to_memory(plan(scene=scene), scene)[MAIN]
    expected = ndimage.uniform_filter(scene.load().data, (5, 5, 1))
    np.testing.assert_allclose(result.data, expected, atol=1e-6)


def test_a_guide_is_read_in_step_with_the_scene():
    guide = hsijax.Cube(DATA[..., :1]).as_scene()
    guided = dataclasses.replace(plan(), prepare=np.subtract, guide=guide)
    expected = ndimage.uniform_filter(DATA - DATA[..., :1], (5, 5, 1))
    np.testing.assert_allclose(streaming.to_memory(guided, SCENE)[MAIN].data, expected, atol=1e-6)


def test_windows_follow_the_grid_whatever_the_area():
    def means(window):
        known = block_mean(jnp.isfinite(window) * 1.0, 6)
        return {MAIN: block_copy(block_mean(jnp.nan_to_num(window), 6) / known, 6)[6:-6, 6:-6]}

    padded = np.pad(DATA, ((5, 0), (2, 2), (0, 0)), constant_values=np.nan)
    expected = block_copy(np.nanmean(padded.reshape(7, 6, 9, 6, 5), axis=(1, 3)), 6)[5:, 2:-2]
    blocks = plan(means, halo=6, grid=6, phase=(1, 4))
    np.testing.assert_allclose(streaming.to_memory(blocks, SCENE)[MAIN].data, expected, atol=1e-6)
    part = streaming.to_memory(blocks, SCENE, settings(**{"area.pixels": "3,8,30,19"}))[MAIN]
    np.testing.assert_allclose(part.data, expected[3:33, 8:27], atol=1e-6)


def test_an_enlarged_area_lands_in_the_right_place():
    finer = PLACE["transform"] * PLACE["transform"].scale(0.5)
    header = Header((74, 100, 5), transform=finer)
    double = Plan({MAIN: header}, Partial(lambda w: {MAIN: block_copy(w, 2)}), np.array, 12, 0)
    config = settings(**{"area.bounds": "400005,5799800,400200,5799990"})
    part = streaming.to_memory(dataclasses.replace(double, scale=2), SCENE, config)[MAIN]
    np.testing.assert_array_equal(part.data, block_copy(DATA[3:22, 4:24], 2))
    assert part.transform[:6] == (5, 0, 400000, 0, -5, 5799990)


def test_bounds_may_be_longitude_and_latitude():
    bounds = rasterio.warp.transform_bounds(
        PLACE["crs"], "EPSG:4326", 400100, 5799800, 400200, 5799900
    )
    config = settings(**{"area.bounds": bounds, "area.crs": "EPSG:4326"})
    part = streaming.to_memory(plan(), SCENE, config)[MAIN]
    assert part.data.shape == (12, 12, 5) and part.transform * (0, 0) == (400090, 5799910)


def test_a_factored_image_is_narrowed_floored_and_quantised(tmp_path, monkeypatch):
    basis = np.diag([4, 1, 1, 1, -1]).astype(np.float32)
    data = DATA.copy()
    data[20, 30] = np.nan
    scene = hsijax.Cube(data, **SCENE.metadata()).as_scene()
    factored = plan(
        lambda window: {MAIN: Factored(window, basis, floor=-0.5)},
        halo=0,
        encoding=Encoding("int16", 1e-4, 0, -32768),
        spectra={"basis": io.Library(basis[:2], WAVELENGTHS, ("=a", "b, c"))},
    )
    monkeypatch.setattr(quicklook, "LONGEST_SIDE", 10)
    config = settings(**{"output.wavelengths": "862,400-661", "output.quicklook": True})
    streaming.to_files(factored, scene, config, tmp_path / "out.tif", overwrite=False)

    written = hsijax.read(tmp_path / "out.tif")
    expected = np.clip(data @ basis, -0.5, 3.2767)[..., [0, 1, 3, 4]]
    np.testing.assert_allclose(written.data, expected, atol=5.1e-5)
    np.testing.assert_array_equal(written.wavelengths, [490, 560, 660, 865])
    picture = np.asarray(Image.open(tmp_path / "out.quicklook.png"))
    assert picture.shape == (8, 10, 3) and not picture[4, 6].any()
    assert np.corrcoef(picture[:4, :, 1].ravel(), data[:20:5, ::5, 1].ravel())[0, 1] > 0.99
    table = io.read_library(tmp_path / "out.basis.csv")
    assert table.names == ("'=a", "b, c") and (table.spectra == basis[:2]).all()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"area.bounds": "13,52,14,53"}, "EPSG:4326"),
        ({"area.bounds": "1,2,3"}, "west,south,east,north"),
        ({"area.bounds": "13,52,14,53", "area.crs": "mars"}, "coordinate system"),
        ({"area.pixels": "40,0,5,5"}, "holds no pixel"),
        ({"output.wavelengths": "0.45-0.9"}, "no band lies at"),
        ({"output.wavelengths": "red"}, "give nanometres"),
    ],
)
def test_a_wrong_selection_is_refused(overrides, message):
    with pytest.raises(hsijax.UserError, match=message):
        streaming.to_memory(plan(), SCENE, settings(**overrides))


def test_a_failure_halfway_leaves_the_older_output_alone(tmp_path):
    def window(rows, columns):
        if rows.start > 12:
            raise hsijax.UserError("damaged")
        return DATA[rows, columns]

    hsijax.write(tmp_path / "out.tif", SCENE.load())
    before, config = files(tmp_path), settings(**{"output.quicklook": True})
    damaged = dataclasses.replace(SCENE, window=window)
    with pytest.raises(hsijax.UserError, match="damaged"):
        streaming.to_files(plan(), damaged, config, tmp_path / "out.tif", overwrite=True)
    assert files(tmp_path) == before


def test_an_output_that_the_disk_cannot_hold_is_refused_at_once(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=DATA.nbytes - 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(hsijax.UserError, match="its disk has"):
        streaming.to_files(plan(), SCENE, settings(), tmp_path / "out.tif", overwrite=False)
    assert not files(tmp_path)


def spread_over_four_devices():
    used, convert = set(), tiler.compiled

    def watched(*arguments):
        blocks = convert(*arguments)
        used.update(blocks[MAIN].devices())
        return blocks

    tiler.compiled = watched
    result = streaming.to_memory(plan(), SCENE)[MAIN]
    np.testing.assert_allclose(result.data, ndimage.uniform_filter(DATA, (5, 5, 1)), atol=1e-6)
    assert len(used) == 4


def test_tiles_are_spread_over_devices():
    script = "import tests.inference.test_tiler as t; t.spread_over_four_devices()"
    four = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=four, check=True)

import collections
import subprocess
import sys

import dask
import dask.array as da
import distributed
import jax
import numpy as np
import odc.stac
import pytest
import rioxarray
import xarray as xr
from affine import Affine

import hsijax
from hsijax import config as configs
from hsijax.cube import Header
from hsijax.inference.labelled import predict as predict_series
from hsijax.inference.tiler import Plan
from hsijax.io import ReadOptions
from hsijax.io.xarrays import chunks
from hsijax.io.xarrays.series import Series, as_cube
from hsijax.methods.cos2a import subspace
from hsijax.sensors.sentinel2 import BANDS
from tests import items, scenes
from tests.scenes import PLACE

# Each set of outputs and shape of tile is a compilation, so nearly all tests share these.
KEYS = {"predict.uncertainty": True, "predict.blur": "0", "predict.shift": "0"}
TILE = 24
DAYS = np.array(["2021-06-01", "2023-06-01"], "M8[ns]")


@pytest.fixture(scope="module", autouse=True)
def small_tiles():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subspace, "TILE", TILE)
        yield


def predict(array, **keys):
    keys = {key.replace("_", ".", 1): value for key, value in keys.items()}
    return hsijax.load("cos2a", KEYS | keys).predict_all(array)["cube"]


def labelled(values):
    rows, columns, _ = values.shape
    x, y = 399965.0 + 10 * np.arange(columns), 5800015.0 - 10 * np.arange(rows)
    array = xr.DataArray(values, {"y": y, "x": x, "band": list(BANDS)}, ("y", "x", "band"))
    return array.rio.write_crs(PLACE["crs"])


@pytest.fixture(scope="module")
def counts():
    """Some pixels are dark, as in any real scene."""
    values = scenes.pair().sentinel.copy()
    values[:12, :12] *= 0.05
    return labelled(np.rint(values * 1e4).clip(1).astype(np.uint16))


@pytest.fixture(scope="module")
def expected(counts):
    """The result for a Cube, as (wavelength, y, x)."""
    cube = predict(scenes.sentinel(counts.values * 1e-4))
    assert isinstance(cube, hsijax.Cube)
    return np.moveaxis(cube.data[..., np.argsort(cube.wavelengths)], -1, 0)


def check(result, expected):
    assert result.shape[-3:] == expected.shape[-3:]
    np.testing.assert_allclose(result, np.broadcast_to(expected, result.shape), atol=2e-5)


def as_dataset(counts):
    bands = counts.assign_coords(band=items.ASSETS).to_dataset("band")
    return bands[items.ASSETS[::-1]].assign(aot=bands.blue * 0, scl=bands.blue * 0 + 4)


FORMS = {
    "counts": lambda counts: counts.transpose("x", "band", "y"),
    "float counts": lambda counts: counts[..., ::-1].astype(float).rename(band="bands"),
    "reflectance": lambda counts: (counts * 1e-4).assign_coords(time=DAYS[0]),
    "dataset": as_dataset,
    "cf": lambda counts: (counts + 1000).assign_attrs(scale_factor=1e-4, add_offset=-0.1),
    "baseline": lambda counts: (counts + 1000).assign_coords({"s2:processing_baseline": "05.09"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_result_of_a_cube_on_the_same_grid(form, counts, expected, caplog):
    result = predict(FORMS[form](counts))
    check(result, expected)
    assert result.dims == ("wavelength", "y", "x") and result.name == "reflectance"
    assert result.x.equals(FORMS[form](counts).x.drop_vars("band", errors="ignore"))
    assert (result.rio.crs, result.rio.transform()) == tuple(PLACE.values())
    assert abs(result.sel(wavelength=865, method="nearest").wavelength - 865) < 5
    assert not caplog.records


def test_rioxarray_keeps_the_names_of_bands_that_were_reordered(counts, expected, tmp_path):
    hsijax.write(tmp_path / "a.tif", scenes.sentinel(counts.values * 1e-4), dtype="uint16")
    with rioxarray.open_rasterio(tmp_path / "a.tif") as array:
        check(predict(array.isel(band=np.roll(range(12), 3))), expected)


@pytest.mark.parametrize("chunked", [False, True])
def test_rising_rows_and_an_area_keep_their_coordinates(chunked, counts):
    rising = counts.isel(y=slice(None, None, -1))
    part = predict(rising.chunk(y=17) if chunked else rising, area_pixels="0,24,24,48")
    xr.testing.assert_equal(part.y, rising.y[:24])
    xr.testing.assert_equal(
        part.sortby("y"), predict(counts, area_pixels="24,24,24,48").sortby("y")
    )
    assert part.rio.transform() == Affine(10, 0, 400200, 0, 10, 5799540)


def test_odc_stac_across_the_change_of_baseline(counts, expected, tmp_path, caplog):
    reflectance = counts.values * 1e-4
    found = [
        items.item(tmp_path, "2021-06-01", reflectance, "03.00"),
        items.item(tmp_path, "2023-06-01", reflectance, "05.09", clouds=np.s_[:6, :6]),
    ]
    bands = odc.stac.load(found, chunks={"x": 50}, with_properties=["s2:processing_baseline"])
    result = predict(bands)
    assert result.odc.geobox == bands.odc.geobox
    xr.testing.assert_equal(result.time.variable, bands.time.variable)
    check(result, expected)
    assert not caplog.records

    masked = predict(bands, input_mask_clouds=True, input_date="2023").isel(wavelength=0)
    assert masked.isnull().sum(["y", "x"]).values.tolist() == [36]
    predict(bands.drop_vars("s2_processing_baseline"))
    [warning] = caplog.messages
    assert "2023-06-01" in warning and "may still hold the offset" in warning
    predict(bands, input_offset=-1000)
    assert "before and after baseline 04.00" in caplog.text


def test_stackstac_s_corners_objects_and_second_offset(counts, expected, tmp_path, caplog):
    stack = xr.concat([counts * 1e-4, counts * 1e-4 - 0.1], "time").drop_vars("spatial_ref")
    stack = stack.assign_coords(
        {
            "time": DAYS,
            "y": counts.y.values + 5,
            "x": counts.x.values - 5,
            "epsg": 32633,
            "platform": "sentinel-2a",
            "s2:processing_baseline": ("time", ["03.00", "05.09"]),
            "proj:centroid": ("time", np.array([{"lat": 52}, None])),
            "proj:shape": np.array({10980}),
            "raster:bands": ("band", np.full(12, None)),
        }
    )
    stack.attrs = {"transform": PLACE["transform"], "crs": "epsg:32633", "spec": object()}
    result = predict(stack)
    check(result, expected)
    assert "0.1 is added back" in caplog.text
    np.testing.assert_array_equal(result.x, stack.x)
    assert Affine.from_gdal(*map(float, result.spatial_ref.GeoTransform.split())) == stack.transform
    result.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    result.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for name in ("a.zarr", "a.nc"):
        with xr.open_dataarray(tmp_path / name) as saved:
            xr.testing.assert_equal(saved, result)
            assert saved.rio.crs == PLACE["crs"]
    with pytest.raises(hsijax.UserError, match="is from Sentinel-2A"):
        predict(stack, input_platform="2B")


def test_an_offset_that_the_values_cannot_hold_is_not_applied(counts, expected, caplog):
    check(predict(counts.assign_coords({"s2:processing_baseline": "05.09"})), expected)
    assert "too dark to hold the offset" in caplog.text


@pytest.mark.parametrize("chunked", [False, True])
def test_an_empty_date_is_nan_and_the_others_go_on(chunked, counts, expected, caplog):
    series = xr.concat([counts * 0, counts], "time").assign_coords(time=DAYS)
    result = predict(series.chunk() if chunked else series)
    assert result[0].isnull().all() and "2021-06-01T00:00:00 has no data" in caplog.text
    check(result[1], expected)
    assert predict(series[0]).isnull().all()


def test_data_that_the_sample_misses_is_found_and_scaled(counts, expected):
    wide = np.full((48, 1200, 12), np.nan, np.float32)
    wide[:, 120:192] = counts + 1000
    array = labelled(wide).assign_coords({"s2:processing_baseline": "05.09"}).chunk(x=100)
    result = predict(array)[..., 120:192]
    assert abs(result - expected).mean() < 1e-3


@pytest.mark.parametrize("sizes", [{"y": 7, "x": 31}, {"band": 1}, {"y": 3, "band": 5}, -1])
def test_chunks_do_not_change_the_result(sizes, counts):
    array, model = counts[1:-2, 3:], hsijax.load("cos2a", KEYS)
    lazy, loaded = model.predict_all(array.chunk(sizes)), model.predict_all(array)
    assert lazy["cube"].chunks == ((172,), (24, 21), (24, 24, 21))
    assert lazy["uncertainty"].band.values.tolist() == ["expected RMSE", "unlike training"]
    xr.testing.assert_identical(xr.Dataset(lazy).compute(), xr.Dataset(loaded))


def counted(counts, reads, repeats):
    """Two dates of a wide scene, with a band that must not be read."""

    def read(block, block_id):
        reads[block_id] += 1
        return block

    values = np.tile(counts.values[..., [*range(12), 0]], (2, 1, repeats, 1))
    source = da.from_array(values, (1, -1, 72, 1)).map_blocks(read, meta=values[:0, :0, :0, :0])
    labels = {"time": DAYS, "band": [*BANDS, "visual"]}
    return xr.DataArray(source, labels, ("time", "y", "x", "band"))


def test_only_the_survey_and_the_tiles_in_use_read_the_input(counts):
    reads = collections.Counter()
    result = predict(counted(counts, reads, repeats=100))
    assert set(reads.values()) == {1} and len(reads) < 0.3 * 2 * 100 * 12
    assert 12 not in {band for *_, band in reads}
    reads.clear()
    assert result.isel(y=5, x=72 * 50 + 36).notnull().all()
    assert set(reads.values()) == {1}
    assert {(time, x) for time, _, x, _ in reads} <= {(t, x) for t in (0, 1) for x in (49, 50, 51)}


def test_a_survey_forgets_old_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "_CACHE_BYTES", 0)
    values, computed = np.arange(24).reshape(1, 1, 4, 6), []
    sampler = chunks.Sampler([da.from_array(values, (1, 1, 4, 2))])
    with dask.callbacks.Callback(start=lambda _: computed.append(1)):
        for start in (1, 1, 4, 1):
            window = sampler.read(0, range(1, 3), range(start, start + 2))
            np.testing.assert_array_equal(window, values[0, :, 1:3, start : start + 2])
    assert len(computed) == 3


def test_the_graph_runs_on_a_cluster(counts, expected):
    options = {"n_workers": 1, "processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    with distributed.Client(dashboard_address=None, **options):
        check(predict(as_dataset(counts).chunk(x=40)).compute(), expected)


def test_a_result_goes_into_a_method_with_a_finer_grid(counts):
    def plan(scene):
        finer = scene.metadata() | {"transform": scene.transform * Affine.scale(0.5)}
        header = Header((96, 144, scene.shape[2]), **finer)
        double = jax.tree_util.Partial(lambda window: {"cube": window.repeat(2, 0).repeat(2, 1)})
        return Plan({"cube": header}, double, np.asarray, tile=72, halo=0, scale=2), scene

    cube = predict(counts).isel(wavelength=[40, 3, 100])
    series = Series(cube.to_dataset().chunk(), ReadOptions(), sentinel2=False)
    [finer] = predict_series(series, plan, configs.base(""), True).values()
    assert finer.rio.bounds() == cube.rio.bounds() and finer.name == "reflectance"
    xr.testing.assert_allclose(finer.coarsen(y=2, x=2).mean(), cube.sortby("wavelength"))


@pytest.mark.parametrize("name", ["cube.tif", "cube.zarr"])
def test_one_date_of_a_result_can_be_written(name, counts, expected, tmp_path):
    result = predict(counts.expand_dims(time=DAYS).chunk())
    hsijax.write(tmp_path / name, result.isel(time=1))
    cube = hsijax.read(tmp_path / name)
    check(np.moveaxis(cube.data, -1, 0), expected)
    assert cube.place() == PLACE and cube.quantity == "reflectance"
    np.testing.assert_allclose([cube.wavelengths, cube.fwhm], [result.wavelength, result.fwhm])
    with pytest.raises(hsijax.UserError, match="has 2 dates"):
        hsijax.write(tmp_path / name, result)
    with pytest.raises(hsijax.UserError, match="not ndarray"):
        hsijax.write(tmp_path / name, expected)


def test_one_date_becomes_a_cube(counts):
    cube = as_cube(counts.expand_dims(time=DAYS[:1]).isel(y=slice(None, None, -1)))
    np.testing.assert_array_equal(cube.data, counts)
    assert cube.place() == PLACE and cube.band_names == BANDS
    with pytest.raises(hsijax.UserError, match="has 2 dates"):
        as_cube(counts.expand_dims(time=DAYS))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda counts: counts.isel(band=0), r"dimensions \(y, x\)"),
        (lambda counts: counts.expand_dims("member"), "member"),
        (lambda counts: counts.isel(x=slice(0)), "empty along x"),
        (lambda counts: counts.drop_sel(band="B04"), "lacks B04"),
        (lambda counts: xr.Dataset({"a": counts, "b": counts}), "input.variable from: a, b"),
    ],
)
def test_what_is_no_scene_is_refused(change, message, counts):
    with pytest.raises(hsijax.UserError, match=message):
        predict(change(counts))


def test_bands_that_were_stacked_with_text_are_refused(counts):
    with pytest.raises(hsijax.UserError, match="give the Dataset itself"):
        predict(counts.to_dataset("band").assign(platform="sentinel-2a").to_array("band"))


def test_xarray_and_dask_are_not_imported_for_others():
    code = "import sys, hsijax.api; sys.exit(bool({'xarray', 'dask'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)

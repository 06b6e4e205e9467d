"""Sentinel-2 as each source delivers it."""

import functools
import json

import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import hsijax
from hsijax import io
from hsijax.errors import UserError
from hsijax.io.sentinel2.names import band_name
from hsijax.sensors.sentinel2 import BANDS, BLOCKS
from tests.io import downloads
from tests.io.downloads import LAYOUTS
from tests.io.products import (
    CRS,
    TRANSFORM,
    band_folder,
    digital_numbers,
    grid,
    safe_product,
    write_raster,
)
from tests.scenes import pair

NUMBERS = digital_numbers()
TRUTH = np.moveaxis(downloads.cube(NUMBERS), 0, -1) / 1e4
CLOUD = np.arange(TRUTH.shape[1]) < np.full((len(TRUTH), 1), 6)


def load(path, **options):
    with io.open_sentinel2(path, io.ReadOptions(**options)) as scene:
        return scene.load()


def real_looking():
    """The digital numbers of a simulated landscape."""
    counts = np.rint(pair().sentinel * 1e4).clip(1, 9999).astype("u2")
    return {b: counts[::s, ::s, i] for i, (b, s) in enumerate(zip(BANDS, BLOCKS, strict=True))}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_reflectance_and_is_named(layout, tmp_path, caplog):
    make, kind = LAYOUTS[layout]
    cube = load(path := make(tmp_path / "scene", NUMBERS))
    lacking = {"theia": {"B01", "B09"}, "sen2r": {"B8A"}}.get(layout.split()[0], set())
    assert set(BANDS) - set(cube.band_names) == lacking
    assert_allclose(cube.data, TRUTH[..., np.isin(BANDS, cube.band_names)], atol=1e-5)
    assert (cube.crs, cube.transform) == (CRS, TRANSFORM) and not caplog.text
    assert kind in io.describe(path).splitlines()[1]
    with io.open_sentinel2(path) as scene:
        assert_array_equal(scene.window(slice(5, 14), slice(7, 9)), cube.data[5:14, 7:9])


def test_cos2a_makes_the_same_cube_of_every_layout(tmp_path):
    model, numbers = hsijax.load("cos2a"), real_looking()
    expected = model.predict(load(band_folder(tmp_path / "plain", numbers))).data
    for layout in LAYOUTS.keys() - {"theia", "theia zip", "sen2r", "planetary", "aws"}:
        cube = load(LAYOUTS[layout][0](tmp_path / layout, numbers))
        as_2a = hsijax.Cube(cube.data, band_names=cube.band_names)
        assert_allclose(model.predict(as_2a).data, expected, atol=3e-4, err_msg=layout)


@pytest.mark.parametrize(
    ("layout", "parts"),
    [
        ("browser", ["*B05*"]),
        ("stac", [".", "red.tif"]),
        ("aws", ["R10m", "R60m/B09.jp2", "product_metadata.xml"]),
        ("theia", [".", "*/*_MTD_ALL.xml", "*/*SRE_B4.tif"]),
        ("dimap", [".", "subset.data", "subset.data/B4.img"]),
        ("eopf", [".", "*/.zattrs"]),
        ("openeo", ["."]),
    ],
)
def test_any_of_a_products_files_or_its_folder_opens_it(layout, parts, tmp_path):
    whole = load(LAYOUTS[layout][0](tmp_path, NUMBERS)).data
    for part in parts:
        assert_array_equal(load(tmp_path if part == "." else next(tmp_path.glob(part))).data, whole)


def test_a_band_file_is_still_an_image_and_no_output_replaces_a_part(tmp_path):
    item, dimap = (
        downloads.stac_item(tmp_path / "a", NUMBERS),
        downloads.snap_dimap(tmp_path, NUMBERS),
    )
    assert_array_equal(hsijax.read(tmp_path / "a/red.tif").data[..., 0], NUMBERS["B04"] + 1000)
    assert io.find_scenes(tmp_path) == [tmp_path / "a", dimap]
    stack = downloads.vrt(tmp_path / "b", NUMBERS)
    for scene, part in ((item, "a/red.tif"), (dimap, "subset.data/B4.img"), (stack, "b/B04.tif")):
        with pytest.raises(UserError, match="would replace the input"):
            io.check_output(tmp_path / part, overwrite=True, inputs=[scene])


@pytest.mark.parametrize(
    "layout", ["browser", "browser floats", "earth engine", "openeo", "hls", "envi bands", "vrt"]
)
def test_zero_is_no_data_in_every_band_and_a_measurement_in_one(layout, tmp_path):
    numbers = {band: values.copy() for band, values in NUMBERS.items()}
    for band, side in zip(BANDS, BLOCKS, strict=True):
        numbers[band][:, : 6 // side] = 0
    numbers["B04"][3, 20] = 0
    data = load(LAYOUTS[layout][0](tmp_path, numbers)).data
    assert_array_equal(np.isnan(data), np.dstack([CLOUD] * 12))
    assert data[3, 20, 3] == 0


def test_the_browsers_eight_bits_mask_and_white(tmp_path):
    numbers = NUMBERS | {"B08": np.full_like(NUMBERS["B08"], 10000)}
    for dtype, step in (("uint8", 1 / 255), ("uint16", 1e-4)):
        data = load(downloads.browser(tmp_path / dtype, numbers, dtype, mask=~CLOUD)).data
        assert np.isnan(data[CLOUD]).all() and (data[~CLOUD][:, 7] == 1).all()
        assert_allclose(data[~CLOUD][:, :7], TRUTH[~CLOUD][:, :7], atol=0.51 * step)


@pytest.mark.parametrize(
    ("crs", "size", "north", "warning"),
    [
        ("EPSG:4326", 8.983e-5, 65, ""),
        ("EPSG:4326", 5.39e-4, 18, "pixels of 60 m, not Sentinel-2's 10 m"),
        ("EPSG:3857", 20, 8.4e6, ""),
        (CRS, 30, 5.8e6, "pixels of 30 m"),
    ],
)
def test_pixels_are_measured_on_the_ground(crs, size, north, warning, tmp_path, caplog):
    load(
        downloads.browser(tmp_path, NUMBERS, crs=crs, transform=Affine(size, 0, 9, 0, -size, north))
    )
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


@pytest.mark.parametrize(
    "make",
    [
        lambda path: downloads.earth_engine(path, NUMBERS, classes=np.where(CLOUD, 9, 4)),
        lambda path: downloads.theia(path, NUMBERS, clouds=CLOUD * 3),
        lambda path: downloads.hls(path, NUMBERS, fmask=64 + 8 * CLOUD),
    ],
)
def test_each_sources_own_cloud_mask_is_used(make, tmp_path):
    assert_array_equal(np.isnan(load(make(tmp_path), mask_clouds=True).data).any(axis=-1), CLOUD)


@pytest.mark.parametrize("applied", [True, False])
def test_a_stac_offset_that_is_gone_is_not_applied(applied, tmp_path, caplog):
    flag = {"earthsearch:boa_offset_applied": applied}
    item = downloads.stac_item(tmp_path, NUMBERS, stored=dict, **flag)
    assert_allclose(load(item).data, TRUTH, atol=1e-6)
    assert ("input.offset" in caplog.text) != applied
    assert_allclose(load(item, offset=-1000).data, TRUTH - 0.1, atol=1e-6)
    assert load(item).curves.name == "Sentinel-2B"


@pytest.mark.parametrize("layout", ["stac", "planetary", "theia"])
def test_bands_that_were_saved_again_as_reflectance_are_not_scaled_twice(layout, tmp_path):
    expected = load(path := LAYOUTS[layout][0](tmp_path, NUMBERS)).data
    for file in tmp_path.rglob("*.tif"):
        band = band_name(file.stem)
        write_raster(
            file, (NUMBERS[band] / 1e4).astype("f4"), transform=grid(downloads.SIDES[band])
        )
    assert_allclose(load(path).data, expected, atol=1e-6)


def test_loose_bands_that_lack_their_xmls_offset_name_the_option(tmp_path, caplog):
    folder = band_folder(tmp_path, NUMBERS)
    (safe_product(tmp_path / "whole", suffix=".tif") / "MTD_MSIL2A.xml").rename(
        folder / "MTD_MSIL2A.xml"
    )
    load(folder)
    assert "input.offset=0" in caplog.text
    assert_allclose(load(folder, offset=0).data, TRUTH, atol=1e-6)


def test_an_item_converts_with_the_bands_that_were_downloaded(tmp_path, caplog):
    item = downloads.stac_item(tmp_path, NUMBERS)
    (tmp_path / "coastal.tif").unlink()
    assert_allclose(load(item).data, TRUTH[..., 1:], atol=1e-6)
    assert "B01 is left out" in caplog.text
    item.write_text('{"type": "Feature", "stac_version": "1.0.0", "id"')
    with pytest.raises(UserError, match="cannot be used"):
        load(tmp_path)


def test_esas_numbers_without_their_xml_name_the_offset_even_over_dark_water(tmp_path, caplog):
    folder = downloads.planetary(tmp_path, NUMBERS, xml=None)
    write_raster(next(folder.glob("*B08*")), np.full_like(NUMBERS["B08"], 850))
    load(folder)
    assert "input.offset=-1000" in caplog.text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (functools.partial(downloads.sen2r, name="S2B1C_20200223_018__TOA_10.tif"), "Level-1C"),
        (functools.partial(downloads.browser, level="L1C"), "Level-1C"),
        (functools.partial(downloads.eopf, kind="S02MSIL1C"), "Level-1C"),
        (functools.partial(downloads.stac_item, **{"s2:product_type": "S2MSI1C"}), "Level-1C"),
        (lambda path, numbers: band_folder(path / "S2B_MSIL1C_2020", numbers), "Level-1C"),
        (
            lambda path, n: downloads.zip_of(band_folder(path / "S2B_MSIL1C_2020", n)).rename(
                path / "a.zip"
            ),
            "Level-1C",
        ),
        (functools.partial(downloads.hls, sensor="L30"), "Landsat"),
    ],
)
def test_what_is_not_level_2a_is_refused(make, message, tmp_path):
    with pytest.raises(UserError, match=message):
        load(make(tmp_path, NUMBERS))


@pytest.mark.parametrize("key", [str, lambda band: band.replace("B0", "B"), BANDS.index])
def test_unnamed_bands_that_were_sorted_by_name_are_put_back(key, tmp_path, caplog):
    planes, order = downloads.cube(real_looking()), sorted(BANDS, key=key)
    path = write_raster(tmp_path / "stack.tif", planes[[BANDS.index(band) for band in order]])
    assert_allclose(load(path).data, np.moveaxis(planes, 0, -1) / 1e4, atol=1e-6)
    assert ("input.bands" in caplog.text) == (order != list(BANDS))


def two_dates(kind, folder, later):
    if kind == "netcdf":
        return downloads.openeo(folder, NUMBERS, later)
    if kind == "browser":
        return downloads.browser(downloads.browser(folder, NUMBERS), later, date="2020-02-28")
    if kind == "stack":
        names = [f"{day}T032739_T48QUE_{b}" for day in (20200223, 20200228) for b in BANDS]
        planes = np.concatenate([downloads.cube(NUMBERS), downloads.cube(later)])
        return write_raster(folder / "stack.tif", planes, names=names)
    items = [
        downloads.stac_item(folder / day, numbers, day + "/{key}.tif", datetime=f"{day}T03:27:39Z")
        for day, numbers in {"2020-02-23": NUMBERS, "2020-02-28": later}.items()
    ]
    (folder / "all.json").write_text(
        json.dumps({"features": [json.loads(i.read_text()) for i in items]})
    )
    return folder / "all.json"


@pytest.mark.parametrize("kind", ["netcdf", "browser", "stack", "items"])
def test_many_dates_are_listed_and_one_is_chosen(kind, tmp_path):
    path = two_dates(kind, tmp_path, {band: values + 100 for band, values in NUMBERS.items()})
    for date in (None, "2020-02", "2021-01-01"):
        with pytest.raises(UserError, match=r"input.date from: 2020-02-23.*, 2020-02-28"):
            load(path, date=date)
    with pytest.raises(UserError, match="as in 2020-02-23"):
        load(path, date="2020-2-2")
    assert_allclose(load(path, date="2020-02-28").data, TRUTH + 0.01, atol=1e-5)
    assert_allclose(load(path, date="20200223").data, TRUTH, atol=1e-5)


def test_a_date_is_refused_where_there_is_none(tmp_path):
    for path in (downloads.earth_engine(tmp_path, NUMBERS), band_folder(tmp_path / "bands")):
        for read in (load, hsijax.read):
            with pytest.raises(UserError, match=r"input\.date does not apply"):
                read(path, date="2020-02-23")

"""Scenes on a web server, which is on loopback."""

import json
import logging
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import hsijax
from hsijax import io
from hsijax.errors import UserError
from hsijax.io import remote_file, web
from hsijax.io.sentinel2 import stac, stac_items
from hsijax.methods.ipnet import damage
from hsijax.sensors.sentinel2 import BANDS
from tests.io import downloads
from tests.io.products import SHAPE, TRANSFORM, digital_numbers, on_10m_grid, write_raster
from tests.io.server import serving

NUMBERS = digital_numbers()
TRUTH = on_10m_grid(NUMBERS) / 1e4
LARGE = digital_numbers((768, 768))
TILED = {"tiled": True, "blockxsize": 128, "blockysize": 128}


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(web, "PAUSES", (0, 0))
    with serving(tmp_path / "served") as running:
        yield running


def edit(path, change):
    change(item := json.loads(path.read_text()))
    path.write_text(json.dumps(item))
    return item


def large_stack(server):
    write_raster(server.folder / "stack.tif", downloads.cube(LARGE), names=BANDS, **TILED)
    return f"{server.url}/stack.tif"


def large_item(server, href="{key}.tif"):
    item = downloads.stac_item(server.folder, LARGE, href, stored=dict)
    for path in server.folder.glob("*.tif"):
        with rasterio.open(path) as file:
            values, transform = file.read(), file.transform
        write_raster(path, values.astype("f4") / 1e4, transform=transform, **TILED)
    return item


def large_source(kind, server, folder):
    if kind == "stack":
        return large_stack(server)
    if kind == "item":
        return f"{server.url}/{large_item(server).name}"
    item = large_item(server, server.url + "/{key}.tif")
    if kind == "local item":
        return item.rename(folder / item.name)
    urls = [f"{server.url}/{key}.tif" for key in downloads.KEYS.split()]
    sources = {url: downloads.SIDES[band] for url, band in zip(urls, BANDS, strict=True)}
    path = downloads.vrt_of(folder / "stack.vrt", sources, (768, 768))
    path.write_text(path.read_text().replace("UInt16", "Float32"))
    return path


@pytest.mark.parametrize("kind", ["stack", "item", "local item", "vrt"])
def test_only_the_blocks_around_an_area_are_fetched_and_each_once(kind, server, tmp_path):
    source = large_source(kind, server, tmp_path)
    options = io.ReadOptions(
        allow_network=not isinstance(source, str), area=lambda _: (range(290, 300), range(420, 500))
    )
    with io.open_sentinel2(source, options) as scene, ThreadPoolExecutor(1) as thread:
        assert (scene.origin, scene.pixels) == ((258, 384), (32, 36, 10, 80))
        assert scene.transform * (0, 0) == TRANSFORM * (384, 258)
        data = thread.submit(scene.load).result().data
    assert_allclose(data, on_10m_grid(LARGE)[258:384, 384:636] / 1e4, atol=1e-6)
    pages = [(name, at) for name, _, sent in server.requests for at in sent[::4096]]
    assert len(pages) == len(set(pages))
    touched = 128**2 * (2 * 12 * 2 if kind == "stack" else (4 * 2 + 6 * 2 + 2) * 4)
    assert touched < sum(len(request.sent) for request in server.requests) < 1.2 * touched


def test_an_area_converts_as_it_does_locally_and_a_break_leaves_nothing(server, command, tmp_path):
    url, out = large_stack(server), tmp_path / "out"
    west, north = TRANSFORM * (420, 288)
    flags = ["--config=cos2a", "--config.predict.blur=1", "--config.predict.shift=0"]
    flags += [f"--config.area.bounds={west},{north - 240},{west + 360},{north}"]
    assert command(*flags, f"--input={server.folder}/stack.tif", f"--output={out}/a.tif") == 0
    assert command(*flags, f"--input={url}?sig=SECRET", f"--output={out}/b.tif") == 0
    local, remote = (hsijax.read(out / name) for name in ("a.tif", "b.tif"))
    assert_array_equal(remote.data, local.data)
    assert remote.transform == local.transform
    assert b"SECRET" not in (out / "b.tif").read_bytes()
    assert sum(len(request.sent) for request in server.requests) < 1.2 * 128**2 * 12 * 2

    with io.open_scene(url) as scene:
        server.fault = lambda _: "drop"
        for _ in range(2):  # GDAL's cache must not hide the failure.
            with pytest.raises(UserError, match="connection"):
                scene.window(slice(0, 9), slice(0, 9))
            server.fault = lambda _: None
    write_raster(server.folder / "stack.tif", downloads.cube(digital_numbers((24, 3072))), **TILED)
    server.fault = lambda _: "drop" if any(out.glob(".c.*")) else None
    model = hsijax.load("cos2a", {"predict.blur": (1,), "predict.shift": (0,)})
    with pytest.raises(UserError, match="connection"):
        model.convert(url, out / "c.tif")
    assert {path.name[0] for path in out.iterdir()} == {"a", "b"}


@pytest.mark.parametrize(
    ("name", "fault", "message", "tries"),
    [
        ("item.json", 404, "404", 1),
        ("item.json", 429, "429", 3),
        ("item.json", "cut", "cut short", 3),
        ("item.json", "stall", "silent", 3),
        ("item.json", "file:///nowhere/item.json", r"not http\(s\)", 1),
        ("coastal.tif", 403, "403", 1),
        ("red.tif", 503, "503", 3),
        ("red.tif", "cut", "cut short", 3),
        ("red.tif", "drop", "refused or lost", 3),
        ("red.tif", "ftp", r"not http\(s\)", 1),
    ],
)
def test_a_failure_is_named_without_secrets_and_is_not_remembered(
    name, fault, message, tries, server, caplog, monkeypatch
):
    caplog.set_level(logging.DEBUG)
    downloads.stac_item(server.folder, NUMBERS)
    url = server.url.replace("//", "//me:SECRET@") + "/item.json?sig=a SECRET"

    if fault == "ftp":
        fault = server.url.replace("http", "ftp")
    if fault == "stall":
        monkeypatch.setattr(web, "TIMEOUT", 0.3)
    server.fault = lambda asked: fault if asked == name else None
    with pytest.raises(UserError, match=f"{name} cannot be fetched.*{message}") as refusal:
        hsijax.read(url)
    assert sum(request.name == name for request in server.requests) == tries
    assert ("tried 3 times" in str(refusal.value)) == (tries == 3)
    assert refusal.value.__context__ is None
    monkeypatch.setattr(web, "TIMEOUT", 20)
    server.fault = lambda _: None
    assert "SECRET" not in io.describe(url) + caplog.text + str(refusal.value)
    assert {request.query for request in server.requests} == {"sig=a%20SECRET"}


def test_a_passing_failure_is_retried_and_a_url_needs_no_extension(server):
    write_raster(server.folder / "a.tif", NUMBERS["B02"]).rename(server.folder / "download")
    server.fault = lambda _: [500, "cut", None][len(server.requests) % 3]
    assert_array_equal(hsijax.read(f"{server.url}/download").data[..., 0], NUMBERS["B02"])


def test_a_file_that_cannot_be_read_by_ranges_is_refused(server):
    url, file = large_stack(server), server.folder / "stack.tif"
    with io.open_scene(url) as scene:
        file.write_bytes(file.read_bytes()[:-9])
        with pytest.raises(UserError, match="changed while"):
            scene.load()
    file.write_bytes(file.read_bytes()[:1_000_000])
    with pytest.raises(UserError, match="damaged"):
        hsijax.read(url)
    server.fault = lambda _: "whole"
    with pytest.raises(UserError, match="range of bytes"):
        hsijax.read(url)


def test_an_interruption_inside_gdal_is_not_taken_for_damage(server, monkeypatch, request):
    seek = remote_file._Cursor.seek
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return seek(*arguments)

    with io.open_scene(large_stack(server)) as scene, pytest.raises(KeyboardInterrupt):
        monkeypatch.setattr(remote_file._Cursor, "seek", interrupted)
        scene.load()


def test_a_remote_item_leads_to_no_local_file(server, tmp_path, monkeypatch):
    item = downloads.stac_item(server.folder, NUMBERS)
    local = write_raster(tmp_path / "here/B02.tif", NUMBERS["B02"])
    monkeypatch.chdir(local.parent)
    vrt = downloads.vrt_of(server.folder / "disguised.tif", {local: 1}, SHAPE)
    with rasterio.open(write_raster(server.folder / "a.tif", NUMBERS["B02"]), "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=str(local))
    hrefs = [local.as_uri(), f"vrt://{local}", f"/vsisubfile/0,{local}", f"GTIFF_DIR:1:{local}"]
    for href in (*hrefs, str(local), local.name, vrt.name, "a.tif"):
        edit(item, lambda item, href=href: item["assets"]["blue"].update(href=href))
        with pytest.raises(UserError, match=r"not an http|404|not a GeoTIFF|overviews elsewhere"):
            hsijax.read(f"{server.url}/item.json")


def test_planetary_computers_offset_and_the_links_of_assets(server):
    path = downloads.stac_item(server.folder, NUMBERS, server.url + "/{key}.tif?sig={key}")

    def as_planetary(item):
        for asset in item["assets"].values():
            asset.pop("raster:bands", None)
        blue = item["assets"]["blue"]
        blue |= {
            "href": server.url.replace("http", "s3") + "/B02.tif",
            "alternate": {"https": {"href": blue["href"]}},
        }
        item["assets"] |= {key: {"href": f"{key}.tif"} for key in ("SCL", "visual")}

    edit(path, as_planetary)
    for baseline, rest in (("03.01", 0.1), ("04.00", 0), ("05.10", 0)):
        edit(
            path, lambda item, b=baseline: item["properties"].update({"s2:processing_baseline": b})
        )
        assert_allclose(hsijax.read(f"{server.url}/item.json?own").data, TRUTH + rest, atol=1e-6)
    expected = {(f"{key}.tif", f"sig={key}") for key in downloads.KEYS.split()}
    assert {request[:2] for request in server.requests} == {("item.json", "own"), *expected}


def test_a_collection_is_read_once_for_all_of_its_items(server, caplog, monkeypatch):
    one = json.loads(downloads.stac_item(server.folder, NUMBERS).read_text())
    days = {"a": "2024-02-23", "b": "2024-02-23", "c": "2024-03-04"}
    items = [one | {"id": key, "properties": {"datetime": day}} for key, day in days.items()]
    root = {"features": items, "links": [{"rel": "next"}], "padding": " " * 9 * 2**20}
    (local := server.folder / "all.json").write_text(json.dumps(root))
    for source in (local, url := f"{server.url}/all.json"):
        caplog.clear()
        assert stac.item_ids(source, io.ReadOptions()) == list(days)
        assert stac.item_ids(source, io.ReadOptions(date="2024-02")) == ["a", "b"]
        assert_allclose(hsijax.read(source, item="b").data, TRUTH, atol=1e-6)
        for options in ({"date": "2024-02"}, {"item": "d"}):
            with pytest.raises(UserError, match=r"input\.item from: a, b"):
                hsijax.read(source, **options)
        assert caplog.text.count("next page") == 1
    assert sum(request.name == "all.json" for request in server.requests) == 1
    for name in ("item.json", "red.tif"):
        assert stac.item_ids(f"{server.url}/{name}", io.ReadOptions()) == []
    with pytest.raises(UserError, match=r"input\.item does not apply"):
        hsijax.read(f"{server.url}/red.tif", item="a")
    monkeypatch.setattr(stac_items, "MAX_TEXT_BYTES", 2**20)
    with pytest.raises(UserError, match="past the limit"):
        hsijax.read(f"{url}?again")


def test_a_mask_of_the_whole_image_fits_the_part_that_is_fetched(server, tmp_path):
    marks = np.random.default_rng(0).random((768, 768, 1)) < 0.1
    options = io.ReadOptions(area=lambda _: (range(290, 300), range(420, 500)))
    with io.open_scene(large_stack(server), options) as scene:
        io.write(mask := tmp_path / "mask.npy", hsijax.Cube(marks))
        found = damage.from_file(mask, scene)(*map(slice, scene.shape[:2]))
        assert_array_equal(found, marks[258:384, 384:636])
        io.write(mask, hsijax.Cube(found))
        with pytest.raises(UserError, match="is 768 x 768 x 12"):
            damage.from_file(mask, scene)

"""Prepared datasets stand in for their folders."""

import json
import logging
import resource
import shutil
import subprocess
import sys

import numpy as np
import pytest

import hsijax
from hsijax import config as configs
from hsijax import io, methods
from hsijax.data import folders
from hsijax.data.pipeline import endless
from hsijax.errors import UserError
from hsijax.io.formats import dataset, dataset_writer
from hsijax.methods.cos2a import pairs
from hsijax.sensors import aviris
from tests import scenes
from tests.io import products

PLAIN = io.ReadOptions()


def noise(*shape):
    return np.random.default_rng(shape).random(shape, np.float32)


@pytest.fixture
def folder(tmp_path):
    """Scenes of every kind. One spans several blocks, and ends in zero bytes."""
    large, root = noise(400, 790, 5), tmp_path / "scenes"
    large[3, 4, 1], large[-20:] = np.nan, 0
    bands = {
        "wavelengths": [500, 400, 600, 700, 800.5],
        "fwhm": [9] * 5,
        "band_names": "abcd\u00e9",
        "good_bands": [True, False, True, True, False],
    }
    io.write(root / "large.tif", hsijax.Cube(large, **bands, **scenes.PLACE))
    io.write(root / "for\u00eat" / "deep.img", hsijax.Cube(noise(21, 37, 90)), dtype="int16")
    io.write(root / "for\u00eat" / "thin.mat", hsijax.Cube(noise(1, 130, 3)))
    products.band_folder(root / "water" / "bands")
    products.safe_product(root / "water")
    return root


@pytest.fixture
def prepared(tmp_path):
    io.write(tmp_path / "in" / "a.tif", hsijax.Cube(noise(40, 50, 70)))
    folders.prepare(tmp_path / "in", tmp_path / "set", PLAIN)
    return tmp_path / "set"


def test_scenes_keep_their_names_values_and_metadata(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(dataset_writer, "_RECORDS_PER_SHARD", 50)
    folders.prepare(folder, output := tmp_path / "set", PLAIN)
    names = [path.relative_to(folder) for path in folders.find(folder)]
    assert len(names) == 5 and folders.find(output) == [output / name for name in names]
    assert folders.find(output / "water") == [output / name for name in names[3:]]
    rng = np.random.default_rng(0)
    for name in names:
        expected, scene = io.read(folder / name), io.open_scene(output / name)
        np.testing.assert_array_equal(scene.load().data, expected.data)
        for _ in range(20):
            spans = [slice(*sorted(rng.choice(n + 1, 2, False))) for n in scene.shape[:2]]
            np.testing.assert_array_equal(scene.window(*spans), expected.data[*spans])
        for field, value in expected.metadata().items():
            if field in ("curves", "encoding") and value is not None:
                np.testing.assert_equal(vars(getattr(scene, field)), vars(value))
            else:
                assert np.all(getattr(scene, field) == value), field


def test_format_version_1_opens_whole(tmp_path, monkeypatch):
    cube = hsijax.Cube(noise(20, 30, 3), wavelengths=[500, 400, 600], **scenes.PLACE)
    io.write(tmp_path / "in" / "a.tif", cube)
    with monkeypatch.context() as patch:
        patch.setattr(dataset, "FORMAT_VERSION", 1)
        folders.prepare(tmp_path / "in", tmp_path / "set", PLAIN)
    index = json.loads((file := tmp_path / "set" / dataset.INDEX_FILE).read_text())
    del index["scenes"][0]["good_bands"]
    file.write_text(json.dumps(index))
    back = io.read(tmp_path / "set" / "a.tif")
    np.testing.assert_array_equal(back.data, cube.data)
    np.testing.assert_array_equal(back.wavelengths, cube.wavelengths)
    assert back.good_bands is None and back.place() == scenes.PLACE


def test_a_window_reads_only_its_chunks(prepared, monkeypatch):
    scene, read = io.open_scene(prepared / "a.tif"), []
    record = dataset.Chunks.record
    monkeypatch.setattr(dataset.Chunks, "record", lambda *a: read.append(a[1:]) or record(*a))
    scene.window(slice(16, 32), slice(30, 34))
    assert read == [(16, 16), (16, 32)]


@pytest.mark.parametrize("budget", [folders.MEMORY_BUDGET, 1])
@pytest.mark.parametrize("kind", ["cubes", "pairs"])
def test_training_sees_the_same_examples(tmp_path, monkeypatch, caplog, kind, budget):
    for seed in (1, 2):
        sentinel, _, cube, _ = scenes.pair(seed=seed)
        place = tmp_path / "in" / str(seed)
        if kind == "cubes":
            io.write(place / "c.npz", hsijax.Cube(np.rint(cube * 1e4)))
        else:
            io.write(place / "hyperspectral.tif", hsijax.Cube(cube, wavelengths=aviris.WAVELENGTHS))
            io.write(place / "sentinel2.tif", hsijax.Cube(np.rint(sentinel * 1e4) + 1000))
    given = {"input.scale": 1e-4} if kind == "cubes" else {"input.offset": -1000.0}
    config, bare = configs.load("cos2a", given), configs.load("cos2a")
    folders.prepare(
        tmp_path / "in", tmp_path / "set", io.ReadOptions(**config.input), exempt=methods.truths
    )
    folders.prepare(tmp_path / "in", tmp_path / "raw", PLAIN)
    monkeypatch.setattr(folders, "MEMORY_BUDGET", budget)

    def examples(config, name):
        sources = pairs.from_folder(config, tmp_path / name)
        stream = endless(sources, lambda source, rng: source.crop(rng, 18), seed=3)
        caplog.clear()
        with caplog.at_level(logging.INFO, "hsijax"):
            drawn = [source.name for source in sources], [stream[i] for i in range(6)]
        assert not caplog.records  # no assumption is repeated for each crop
        return drawn

    expected = examples(config, "in")
    shutil.rmtree(tmp_path / "in")
    for settings, name in ((config, "set"), (bare, "set"), (config, "raw")):
        np.testing.assert_equal(examples(settings, name), expected)


def test_options_that_come_too_late_are_refused(folder, tmp_path):
    folders.prepare(folder / "water" / "bands", tmp_path / "set", io.ReadOptions(offset=-100))
    (path,) = folders.find(tmp_path / "set")
    np.testing.assert_array_equal(
        io.read(path, offset=-100).data, io.read(folder / "water" / "bands", offset=-100).data
    )
    with pytest.raises(UserError, match="prepare has settled it"):
        io.read(path, offset=-1000)
    with pytest.raises(UserError, match=r"dataset of 1 scene.*set/bands"):
        io.read(tmp_path / "set")


def test_tfds_alone_opens_it_without_tensorflow_or_network(prepared):
    script = """
import sys
def offline(event, _):
    assert event not in ("socket.connect", "socket.getaddrinfo"), event
sys.addaudithook(offline)
from pathlib import Path
from hsijax import io
from hsijax.data import folders
source, output = map(Path, sys.argv[1:])
io.read(source / "a.tif")
assert "tensorflow_datasets" not in sys.modules
folders.prepare(source, output, io.ReadOptions(), overwrite=True)
import tensorflow_datasets as tfds
builder = tfds.builder_from_directory(output)
records = builder.as_data_source()["train"]
print(len(records), records[11]["values"].shape, builder.info.metadata["scenes"][0]["name"])
assert "tensorflow" not in sys.modules
"""
    command = [sys.executable, "-c", script, prepared.with_name("in"), prepared]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("12 (8, 2, 70) a.tif\n", "")


def test_only_a_dataset_is_replaced_and_only_when_asked(prepared, tmp_path):
    source = tmp_path / "in"
    assert len(folders.find(prepared)) == 1
    io.write(source / "b.tif", hsijax.Cube(noise(4, 5, 6)))
    io.write(tmp_path / "mine" / "c.tif", hsijax.Cube(noise(4, 5, 6)))
    (shutil.copytree(prepared, tmp_path / "mixed") / "notes.txt").write_text("keep")
    before = scenes.files(tmp_path)
    for output, overwrite, cause in [
        (prepared, False, "Add --overwrite"),
        (tmp_path / "mine", True, "not a prepared dataset"),
        (tmp_path / "mine" / "c.tif", True, "not a prepared dataset"),
        (tmp_path / "mixed", True, "notes.txt"),
        (source, True, "overlap"),
        (source / "set", True, "overlap"),
        (tmp_path, True, "overlap"),
    ]:
        with pytest.raises(UserError, match=cause):
            folders.prepare(source, output, PLAIN, overwrite)
    assert scenes.files(tmp_path) == before
    folders.prepare(source, prepared, PLAIN, overwrite=True)
    assert len(folders.find(prepared)) == 2 and not list(tmp_path.glob(".*"))


def test_a_bad_scene_or_a_full_disk_leaves_the_older_dataset(prepared, tmp_path):
    (tmp_path / "in" / "b.tif").write_text("not an image")
    before = scenes.files(tmp_path)
    with pytest.raises(UserError, match=r"b\.tif is damaged"):
        folders.prepare(tmp_path / "in", prepared, PLAIN, overwrite=True)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(UserError, match=r"could not be written.*too large"):
            folders.prepare(tmp_path / "in" / "a.tif", prepared, PLAIN, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert scenes.files(tmp_path) == before and not list(tmp_path.glob(".*"))


def flip_a_byte(content):
    return content[:5000] + bytes([content[5000] ^ 1]) + content[5001:]


def with_index(**changes):
    return lambda content: json.dumps(json.loads(content) | changes).encode()


@pytest.mark.parametrize(
    ("pattern", "change", "cause"),
    [
        ("metadata.json", with_index(hsijax_format=3), "format version 3"),
        ("metadata.json", lambda _: b"{}", "hsijax did not make"),
        ("metadata.json", lambda content: content[:50], "damaged"),
        ("metadata.json", lambda c: c.replace(b"[40, 50,", b"[50, 40,"), "does not match"),
        ("metadata.json", with_index(scenes=[]), "does not match"),
        ("metadata.json", None, "damaged.*metadata.json"),
        ("dataset_info.json", None, "damaged.*dataset_info.json"),
        ("*-00000", None, "damaged.*-00000"),
        ("*-00000", lambda content: content[:-100], r"has [\d,]+ bytes, not"),
        ("*-00000", flip_a_byte, "damaged"),
    ],
)
def test_damage_is_refused_with_its_cause(prepared, pattern, change, cause):
    (file,) = prepared.glob(pattern)
    file.write_bytes(change(file.read_bytes())) if change else file.unlink()
    with pytest.raises(UserError, match=cause):
        folders.hold(folders.find(prepared), io.open_scene)

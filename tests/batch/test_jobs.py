import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hsijax
from hsijax import config as configs
from hsijax.api import Model
from hsijax.batch import jobs
from hsijax.inference import streaming
from tests.scenes import files, sentinel

FOLDER = "--config=cos2a", "--input=scenes", "--output=cubes"


def collection(*ids):
    """Items of a day each, whose bands are in folders named 0, 1 and so on."""
    features = [
        {
            "type": "Feature",
            "stac_version": "1.0.0",
            "id": name,
            "properties": {
                "datetime": f"2023-06-0{index + 1}T10:00:00Z",
                "platform": "sentinel-2a",
            },
            "assets": {band: {"href": f"{index}/{band}.tif"} for band in sentinel().band_names},
        }
        for index, name in enumerate(ids)
    ]
    Path("items.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return Path("items.json")


def test_each_item_of_a_collection_becomes_its_own_cube(tmp_path, monkeypatch, command, capsys):
    monkeypatch.chdir(tmp_path)
    scene = sentinel()
    for index, gain in enumerate((1, 0.5)):
        for band, plane in zip(scene.band_names, np.moveaxis(scene.data, -1, 0), strict=True):
            hsijax.write(
                f"{index}/{band}.tif", hsijax.Cube(gain * plane[..., None], **scene.place())
            )
    flags = "--config=cos2a", f"--input={collection('S2A_bright', '../dark', 'absent')}"
    assert command(*flags, "--output=cubes") == 2
    assert "1 of 3 scenes were refused: absent." in capsys.readouterr().err
    bright, dark = (hsijax.read(f"cubes/{name}.tif").data for name in ("S2A_bright", "_._dark"))
    assert dark.mean() == pytest.approx(bright.mean() / 2, rel=0.1)

    assert command(*flags, "--output=one.tif") == 2
    assert "--config.input.item" in capsys.readouterr().err
    for choice in ("item=../dark", "date=2023-06-02"):
        assert command(*flags, "--output=one.tif", "--overwrite", f"--config.input.{choice}") == 0
        np.testing.assert_array_equal(hsijax.read("one.tif").data, dark)


def test_no_id_leaves_the_folder_or_hides_its_file(converted):
    ids = "/etc/x", "..", "", "a\\..\\b", "C:x", "-rf", "new\nline\0", "é" * 300, "HLS.S30.v2.0"
    outputs = [job.output for job in jobs.find(collection(*ids), Path("o"), configs.load("cos2a"))]
    assert {output.parent for output in outputs} == {Path("o")}
    assert [output.name.removesuffix(".tif") for output in outputs] == [
        *("_etc_x", "_.", "_", "a_.._b", "C_x", "_rf", "new_line_", "é" * 100, "HLS.S30.v2.0")
    ]


@pytest.mark.parametrize("ids", [("a", "a"), ("a/b", "a:b"), ("a", "A"), ("a", "a.uncertainty")])
def test_ids_that_would_share_a_file_are_refused(ids, converted):
    config = configs.load("cos2a", {"predict.uncertainty": True})
    with pytest.raises(hsijax.UserError, match=r"would both become|same id|twice"):
        jobs.find(collection(*ids), Path("cubes"), config)


def test_a_zarr_store_is_an_output_and_not_a_folder_of_them(converted):
    Path("cube.zarr").mkdir()
    [job] = jobs.find(Path("scenes/a.tif"), Path("cube.zarr"), configs.load("cos2a"))
    assert job.output == Path("cube.zarr")
    with pytest.raises(hsijax.UserError, match="must be a folder"):
        jobs.find(Path("scenes"), Path("cube.zarr"), configs.load("cos2a"))


def test_a_rerun_keeps_what_is_finished_and_gets_past_what_is_not(converted, command, capsys):
    flags = *FOLDER, "--config.output.extension=img"
    Path("cubes").mkdir()
    for name in ("a.img", "a.hdr", "a.quicklook.png", "b.quicklook.png", "c.img"):
        Path("cubes", name).write_text("old")
    before = files(Path("cubes"))
    assert command(*flags) == 2
    assert "--skip-existing to convert only the 3 of 4" in capsys.readouterr().err
    assert files(Path("cubes")) == before

    assert command(*flags, "--skip-existing", "--hosts=2", "--host=0") == 0
    assert [source.stem for source, _ in converted] == ["c"]  # A host's share stays the same.
    assert command(*flags, "--skip-existing", "--hosts=2", "--host=1") == 0
    old = [file.name for file, text in files(Path("cubes")).items() if text == b"old"]
    assert sorted(old) == ["a.hdr", "a.img", "a.quicklook.png"]


def test_outputs_among_the_scenes_do_not_become_scenes(converted, command, capsys):
    flags = "--config=cos2a", "--input=scenes", "--config.output.extension=npy"
    assert command(*flags, "--output=scenes") == 0
    assert command(*flags, "--output=scenes", "--overwrite") == 2
    assert "Keep outputs out of the folder of scenes" in capsys.readouterr().err

    Path("scenes/cubes").mkdir()
    for band in sentinel().band_names:  # With these names, the folder passes for a scene.
        shutil.copy("scenes/a.tif", f"scenes/cubes/{band}.tif")
    for output in Path("scenes").glob("*.npy"):
        output.unlink()
    assert len(hsijax.io.find_scenes("scenes")) == 5
    assert len(jobs.find(Path("scenes"), Path("scenes/cubes"), configs.load("cos2a"))) == 4


def test_an_unexpected_error_stops_one_scene_only(converted, command, capsys, monkeypatch):
    def convert(model, source, *rest, sound=Model.convert, **options):
        if source.stem == "b":
            raise KeyError("https://example.invalid/b.tif?sig=SECRET")
        sound(model, source, *rest, **options)

    monkeypatch.setattr(Model, "convert", convert)
    assert command(*FOLDER) == 2
    messages = capsys.readouterr().err
    assert "1 of 4 scenes were not converted: b.tif." in messages and "KeyError" in messages
    assert "?sig" not in messages.rpartition("KeyError")[2]
    assert sorted(path.stem for path in Path("cubes").glob("*.tif")) == ["a", "c", "d"]


@pytest.mark.parametrize(
    ("method", "keys", "output", "expected"),
    [
        ("cos2a", {"predict.convex": False, "output.overviews": True}, "a.tif", "quicklook.png"),
        ("ipnet", {"output.filled": True}, "a.img", "filled.hdr filled.img filled.csv"),
        ("inss", {"predict.abundances": "classes"}, "a.tif", "abundances.tif abundances.csv"),
        ("inss", {}, "a.tif", ""),
    ],
)
def test_side_files_are_those_that_the_config_asks_for(method, keys, output, expected, converted):
    found = streaming.side_files(Path(output), configs.load(method, keys))
    assert [file.name.removeprefix("a.") for file in found] == expected.split()


def test_a_chosen_side_output_is_refused_before_any_work(converted):
    for name in ("a.abundances.tif", "a.qml"):
        Path(name).touch()
    places = Path("scenes/a.tif"), Path("a.tif")
    streaming.check_names(configs.load("inss"), *places, False)
    with pytest.raises(hsijax.UserError, match=r"a\.abundances\.tif exists"):
        streaming.check_names(
            configs.load("inss", {"predict.abundances": "classes"}), *places, False
        )


def test_a_compact_pair_is_one_scene(tmp_path):
    hsijax.write(tmp_path / "scene.tif", sentinel())
    hsijax.load("cos2a").convert(tmp_path / "scene.tif", cube := tmp_path / "cubes/cube.vrt")
    assert hsijax.io.find_scenes(cube.parent) == [cube]


def test_a_wrong_compression_is_refused_before_any_scene(converted, command, capsys):
    assert command(*FOLDER, "--config.output.compress=rar") == 2
    assert "no compression 'rar'" in capsys.readouterr().err and not converted

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hsijax
from hsijax import config as configs
from tests.scenes import files, sentinel

ROOT = Path(__file__).parents[1]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hsijax.write("scene.tif", sentinel())
    hsijax.write("rgb.tif", hsijax.Cube(np.ones((8, 9, 3))))
    Path("old.tif").write_text("precious")
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("--input=absent.tif --output=out.tif", "absent.tif does not exist. Check the path"),
        ("--input=rgb.tif --output=out.tif", "or a stack of the bands"),
        ("--input=scene.tif --output=out.tif --config.predict.blur=1,2", "a sigma from 0 to 6"),
        ("--input=scene.tif --output=out.tif --config.predict.shift=1", "down,right within 10"),
        ("--config.edition=3", "from 1 to 2"),
        ("--config.stepz=3", "Did you mean --config.steps?"),
        ("--input=scene.tif --output=old.tif", "old.tif exists. Add --overwrite"),
        ("--input=scene.tif --output=scene.tif --overwrite", "would replace the input"),
        ("--input=scene.tif --output=old.tif --weights=old.tif --overwrite", "would replace"),
        ("--input=scene.tif --output=out.xyz", "the extension picks the format"),
        ("--input=scene.tif", "needs --output"),
        ("--input=. --output=out.tif", "must be a folder"),
        ("--input=scene.tif --output=out.tif --weights=old.tif", "is not hsijax weights"),
        ("--input=scene.tif --output=out.tif --workdir=w", "give --weights=w"),
        ("--input=scene.tif --output=out.tif --config.model.rank=5", "contradicts the shipped"),
        ("--input=scene.tif --output=out.tif --config.output.dtype=int8", "int16, float32"),
        ("--input=scene.tif --output=out.tif --config=cos2a:paper", "No weights ship"),
        ("--weights=old.tif", "does not use --weights"),
        ("--config.steps=many", "give a whole number"),
        ("--config.steps=0", "at least 1"),
        ("--config.data.eval=absent", "a path that exists"),
        ("--config.data.train=rgb.tif", "rgb.tif has no wavelengths"),
        ("--scheduler=unused", "only for predicting an --input"),
        ("--config=ubf --weights=w --output=o --skip-existing", "only for predicting an --input"),
        ("--input=. --output=o --scheduler=", "Give its address"),
        ("--input=. --output=o --scheduler=unused --hosts=2", "Leave out --hosts"),
        ("--input=. --output=o --scheduler=unused --workdir=w", "keep no --workdir"),
        ("--input=. --output=o --skip-existing --overwrite", "Give one"),
        ("--input=. --output=. --skip-existing", "could not be told from its scenes"),
        ("--input=scene.tif --output=scene.tif --skip-existing", "would replace the input"),
        ("--mode=prepare --input=http://127.0.0.1/a.tif?sig=1 --output=o", "a.tif is on the net"),
        ("--hosts=2", "needs --coordinator"),
        ("--hosts=2 --host=2", "Count from 0"),
        ("--config=cos2a:huge", "Use :paper, :paper_cpu, :smoke or none"),
        ("--config=cosa", "one of: cos2a"),
    ],
)
def test_a_mistake_exits_with_2_and_its_remedy_and_changes_nothing(
    arguments, remedy, folder, command, capsys
):
    before = files(folder), sorted(folder.rglob("*"))
    assert command("--config=cos2a", *arguments.split()) == 2
    assert remedy in capsys.readouterr().err
    assert (files(folder), sorted(folder.rglob("*"))) == before


def test_a_folder_of_scenes_is_converted_past_a_bad_one(folder, command, capsys):
    assert command("--config=cos2a", "--input=.", "--output=cubes") == 2
    assert "2 of 3 scenes were refused: old.tif, rgb.tif" in capsys.readouterr().err
    written = sorted(path.name for path in Path("cubes").iterdir())
    assert written == ["scene.qml", "scene.quicklook.png", "scene.tif"]
    assert not Path("runs").exists()


def test_hosts_split_a_folder_of_scenes(folder, command):
    for name in "abc":
        hsijax.write(f"scenes/{name}.tif", sentinel())
    for host, done in ((1, "b"), (0, "abc")):
        flags = "--input=scenes", "--output=cubes", "--hosts=2", f"--host={host}"
        assert command("--config=cos2a", *flags) == 0
        assert "".join(sorted(path.stem for path in Path("cubes").glob("*.tif"))) == done


def test_prepare_needs_no_config(folder, command):
    assert command("--mode=prepare", "--input=scene.tif", "--output=set") == 0
    np.testing.assert_array_equal(hsijax.read("set/scene.tif").data, sentinel().data)
    assert command("--mode=prepare", "--input=scene.tif", "--output=set") == 2


def test_inspect_needs_no_config(folder, command, capsys):
    assert command("--mode=inspect", "--input", "scene.tif") == 0
    assert "EPSG:32633" in capsys.readouterr().out
    assert command("--mode=inspect", "--input=old.tif") == 2


def test_help_and_reading_do_not_import_jax():
    script = (
        "import sys, hsijax, hsijax.main; hsijax.read, hsijax.Cube\n"
        "try: hsijax.main.main(['--help'])\n"
        "finally: assert 'jax' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0 and "--overwrite" in done.stdout and "examples:" in done.stdout


@pytest.mark.parametrize("name", configs.built_in())
@pytest.mark.parametrize("preset", ["", ":paper", ":smoke"])
def test_a_config_is_the_same_by_name_and_by_path(name, preset):
    config = configs.load(name + preset)
    assert config.to_dict() == configs.load(f"{ROOT}/configs/{name}.py{preset}").to_dict()
    assert {"seed", "steps", "data.train", "data.eval"} <= configs.flatten(config).keys()


def test_overrides_take_the_type_of_their_key():
    given = {"input.offset": "-1000", "data.train": "7", "predict.convex": "False", "seed": "3"}
    flat = configs.flatten(configs.load("cos2a", given))
    assert [flat[key] for key in given] == [-1000.0, "7", False, 3]

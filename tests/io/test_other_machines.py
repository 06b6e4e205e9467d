"""What Windows, other programs' settings and spreadsheets do to files."""

import contextlib
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import hsijax
from hsijax import UserError, io
from tests.io.products import band_folder, digital_numbers, safe_product
from tests.scenes import PLACE, files, sentinel

OLD, NEW = (hsijax.Cube(np.full((4, 5, 3), value, np.float32), **PLACE) for value in (1, 2))


def lock(monkeypatch, locked, *moves):
    """As Windows treats a file that another program has open."""
    for name in moves or ("rename", "replace"):

        def move(source, target, real=getattr(Path, name)):  # noqa: B008
            if locked in (source, target):
                raise PermissionError(13, "Access is denied")
            return real(source, target)

        monkeypatch.setattr(Path, name, move)


def kept(message):
    return Path(re.search(r"kept as (.+?)\. Close", str(message))[1])


@pytest.mark.parametrize(
    ("name", "held"),
    [
        *((f"a.{end}", f"a.{end}") for end in ("tif", "hdr", "nc", "zarr", "mat")),
        ("a.hdr", "a.img"),
        ("a.tif", "a.tif.aux.xml"),
    ],
)
def test_a_file_in_use_stays_whole_and_the_new_one_is_kept(name, held, tmp_path, monkeypatch):
    hsijax.write(path := tmp_path / name, OLD)
    (tmp_path / f"{name}.aux.xml").write_text("<PAMDataset/>")
    before = files(tmp_path)
    lock(monkeypatch, tmp_path / held)
    with pytest.raises(UserError, match="Another program") as refusal:
        hsijax.write(path, NEW)
    assert before.items() <= files(tmp_path).items()
    assert_array_equal(hsijax.read(kept(refusal.value)).data, NEW.data)


@pytest.mark.parametrize("output", ["a.hdr", "a.vrt"])
def test_a_failure_at_the_last_rename_undoes_the_others(output, tmp_path, monkeypatch):
    hsijax.write(source := tmp_path / "in.tif", sentinel())
    model = hsijax.load("cos2a", {"output.quicklook": False})
    model.convert(source, tmp_path / output)
    before, cube = files(tmp_path), hsijax.read(tmp_path / output)
    hsijax.write(source, sentinel(sentinel().data / 2))
    before[source] = source.read_bytes()
    lock(monkeypatch, tmp_path / output, "replace")
    with pytest.raises(UserError, match="kept as") as refusal:
        model.convert(source, tmp_path / output, overwrite=True)
    assert before.items() <= files(tmp_path).items()
    assert hsijax.read(kept(refusal.value)).data.mean() < 0.7 * cube.data.mean()


@pytest.mark.parametrize("held", ["a.uncertainty.tif", "a.quicklook.png"])
def test_a_side_output_in_use_does_not_cost_the_cube(held, tmp_path, monkeypatch):
    hsijax.write(source := tmp_path / "in.tif", sentinel())
    lock(monkeypatch, tmp_path / held, "replace")
    model = hsijax.load("cos2a", {"predict.uncertainty": True, "output.quicklook": True})
    with pytest.raises(UserError, match=f"{held} could not be replaced") as refusal:
        model.convert(source, tmp_path / "a.tif")
    assert kept(refusal.value).is_file() and hsijax.read(tmp_path / "a.tif").data.shape[2] == 172


def test_an_output_in_use_is_refused_before_the_work(tmp_path, monkeypatch):
    hsijax.write(source := tmp_path / "in.tif", sentinel())
    hsijax.write(tmp_path / "a.hdr", OLD)
    before = files(tmp_path)
    lock(monkeypatch, tmp_path / "a.img")
    monkeypatch.setattr(hsijax.Model, "_plan", lambda *_: pytest.fail("The work began."))
    with pytest.raises(UserError, match=r"a\.img cannot be replaced"):
        hsijax.load("cos2a").convert(source, tmp_path / "a.hdr", overwrite=True)
    assert files(tmp_path) == before


@pytest.mark.parametrize(("method", "megabytes"), [("rdn_dl", "5.2"), ("ipnet", "0.3")])
def test_a_full_disk_is_refused_before_a_fit(method, megabytes, tmp_path, monkeypatch):
    hsijax.write(tmp_path / "in.tif", hsijax.Cube(np.ones((64, 64, 20), np.float32)))
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr(hsijax.methods, "training", lambda _: pytest.fail("The fit began."))
    with pytest.raises(UserError, match=f"needs {megabytes} MB"):
        hsijax.load(method, {"fit": True}).convert(tmp_path / "in.tif", tmp_path / "out.tif")


@pytest.mark.parametrize("known", [True, False])
def test_a_result_too_large_for_memory_points_to_convert(known, monkeypatch):
    def empty(shape, *rest, real=np.empty, **named):
        if shape == (48, 72, 172):
            raise MemoryError
        return real(shape, *rest, **named)

    monkeypatch.setattr(io.limits, "_memory", lambda: 1e6 if known else np.inf)
    monkeypatch.setattr(np, "empty", empty)
    with pytest.raises(UserError, match=r"need 2.4 MB .*Model.convert.*area.bounds"):
        hsijax.load("cos2a").predict(sentinel())


@pytest.mark.parametrize(
    ("name", "keys", "warns"),
    [
        ("S2B_N0509_R018", {}, True),
        ("S2B_N0509_R018", {"offset": 0}, False),
        ("S2B_N0301", {}, False),
    ],
)
def test_a_new_baseline_in_the_name_warns_however_dark(name, keys, warns, tmp_path, caplog):
    numbers = digital_numbers()
    cube = io.read(band_folder(tmp_path / name, numbers), **keys)
    assert ("N0509" in caplog.text and "input.offset=-1000" in caplog.text) == warns
    assert_allclose(cube.data[..., 1], numbers["B02"] / 1e4, rtol=1e-6)


@pytest.mark.parametrize("outer", ["{}.SAFE", "{}", "{}.SAFE (1)"])
def test_a_product_that_windows_unzipped_is_a_scene(outer, tmp_path):
    product = safe_product(tmp_path / "first", suffix=".tif")
    expected = io.read(product).data
    (folder := tmp_path / "scenes" / outer.format(product.stem)).mkdir(parents=True)
    product.rename(folder / product.name)
    assert io.is_scene(folder) and io.find_scenes(folder.parent) == [folder]
    assert_array_equal(io.read(folder).data, expected)


@pytest.mark.parametrize("packed", [False, True])
def test_a_wrong_matlab_tag_is_refused_before_scipy_crashes_on_it(packed, tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"data": OLD.data})
    raw = bytearray(path.read_bytes())
    raw[184] = 0
    if packed:
        inner = zlib.compress(raw[128:])
        raw[128:] = np.array([15, len(inner)], "<u4").tobytes() + inner
    path.write_bytes(raw)
    with pytest.raises(UserError, match="unknown type 0"):
        io.read(path)


def test_datasets_say_what_to_do_without_array_record(command, tmp_path, monkeypatch, capsys):
    hsijax.write(tmp_path / "in/a.tif", OLD)
    monkeypatch.setitem(sys.modules, "array_record", None)
    assert command("--mode=prepare", f"--input={tmp_path}/in", f"--output={tmp_path}/set") == 2
    assert "use WSL" in capsys.readouterr().err and not (tmp_path / "set").exists()


def test_a_stale_proj_database_and_a_narrow_code_page_stop_nothing(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "proj.db")) as database, database:
        database.execute("create table metadata (key text, value text)")
    hsijax.write(source := tmp_path / "\u6e56.tif", sentinel())
    script = (
        "import sys, hsijax.main as m; from hsijax import config, io\n"
        "from hsijax.inference import selection\n"
        "assert m.main(['--mode=inspect', '--input', sys.argv[1]]) == 0\n"
        "keys = {'area.bounds': '13.531,52.339,13.534,52.34', 'area.crs': 'EPSG:4326'}\n"
        "assert selection.area(config.override(config.base(''), keys), io.open_scene(sys.argv[1]))"
    )
    settings = os.environ | {"PROJ_LIB": str(tmp_path), "PYTHONIOENCODING": "cp1252"}
    settings.pop("PROJ_DATA", None)
    done = subprocess.run([sys.executable, "-c", script, source], env=settings, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert all(text in done.stdout for text in (b"PROJ_LIB", b"\\u6e56", b"32633"))


def test_damaged_compiled_code_is_written_anew(tmp_path):
    script = (
        "import jax, pathlib, sys; from hsijax.batch import process\n"
        "process.cache_compilations()\n"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "run = lambda: (jax.clear_caches(), jax.jit(jax.numpy.sin)(1.0)); run()\n"
        "[entry] = pathlib.Path(sys.argv[1]).rglob('jit_sin*-cache')\n"
        "entry.write_bytes(entry.read_bytes()[:20]); run()\n"
        "assert entry.stat().st_size > 20"
    )
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del settings["JAX_COMPILATION_CACHE_DIR"]
    subprocess.run([sys.executable, "-c", script, tmp_path], env=settings, check=True)


ROWS = ["0.12,0.3,0.5", "0.18,0.2,0.4", "0.24,0.1,0.6"]


def library(folder, titles, starts):
    lines = [titles, *(f"{start},{row}" for start, row in zip(starts, ROWS, strict=True))]
    (folder / "a.csv").write_text("\n".join(lines))
    return io.read_library(folder / "a.csv")


@pytest.mark.parametrize(
    ("titles", "starts", "last"),
    [
        ("id,450,550,850", "123", "3"),
        ("ID,450,550,850", ["401", "402", "403"], "403"),
        ("name,X450,X550,X850", "abc", "c"),
        ("name,0.45 um,0.55 um,0.85 um", "abc", "c"),
        ("sample,wl_450,wl_550,wl_850", "abc", "c"),
        ("name,450,550,850", ["", "", ""], "spectrum 3"),
        (",450,550,850", ["", "", ""], "spectrum 3"),
        (",450,550,850", "012", "spectrum 3"),
    ],
)
def test_numeric_titles_are_the_wavelengths(titles, starts, last, tmp_path):
    found = library(tmp_path, titles, starts)
    assert_array_equal(found.wavelengths, [450, 550, 850])
    assert_allclose(found.spectra, np.loadtxt(ROWS, delimiter=","))
    assert found.names[-1] == last


def test_spectra_in_columns_may_have_numbers_for_names(tmp_path):
    found = library(tmp_path, "x,401,402,403", ["450", "550", "850"])
    assert (list(found.wavelengths), found.names) == ([450, 550, 850], ("401", "402", "403"))


@pytest.mark.parametrize(
    ("titles", "starts", "message"),
    [
        ("name,#DIV/0!,550,850", "abc", "line 1: '#DIV/0!' is not a wavelength"),
        ("name,inf,550,850", "abc", "line 1: 'inf'"),
        ("id,blue,550,850", "123", "line 1: 'blue'"),
        ("name,blue,green,infrared", "abc", "'blue' could be one or could be reflectance"),
        ("wavelength,a,b,c", ["450", "NA", "850"], "band 2 of 3 is missing"),
    ],
)
def test_a_table_that_is_unclear_is_refused_by_its_cell(titles, starts, message, tmp_path):
    with pytest.raises(UserError, match=message):
        library(tmp_path, titles, starts)


def test_an_empty_column_is_named(tmp_path, caplog):
    found = library(tmp_path, "wavelength,lichen,a,b,c", ["450,", "550,", "850,"])
    assert found.names == ("a", "b", "c") and "'lichen' has no values" in caplog.text

import contextlib
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import numpy as np
import pytest

import hsijax
from hsijax.api import Model
from hsijax.batch import cluster, jobs, worker
from hsijax.inference.streaming import side_files
from tests.scenes import sentinel

FOLDER = "--config=cos2a", "--input=scenes", "--output=cubes"
LOOPBACK = "127.0.0.1"

# A worker loads this. It notes each conversion, and once hangs between a quicklook and its cube.
SPY = """
import json, os, pathlib, time
import jax
from hsijax.api import Model

compiled, convert, replace = [], Model.convert, pathlib.Path.replace
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append("backend_compile" in event or "jaxpr_trace" in event)
)

def note(*facts):
    with open(f"{os.getpid()}.notes", "a") as file:
        print(json.dumps(facts), file=file)

def noted(model, *arguments, **options):
    note("begin", id(model), sum(compiled))
    try:
        convert(model, *arguments, **options)
    finally:
        note("end", id(model), sum(compiled))

def hanging(path, target):
    replace(path, target)
    if pathlib.Path(target).name == "a.quicklook.png" and not os.path.lexists("hangs"):
        os.symlink(str(os.getpid()), "hangs")
        time.sleep(600)

Model.convert, pathlib.Path.replace = noted, hanging
"""


@pytest.fixture
def scheduler(monkeypatch):
    """A cluster with no workers yet. Those that it is scaled to live in this process."""
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.1)
    with distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
    ) as local:
        yield local


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def run(command, local, *flags, workers=2):
    local.scale(workers)
    local.wait_for_workers(workers)
    return command(*(flags or FOLDER), f"--scheduler={local.scheduler_address}")


def written():
    return "".join(sorted(path.stem for path in Path("cubes").glob("?.tif")))


def test_two_processes_share_the_scenes_and_one_is_killed(
    scheduler, tmp_path, monkeypatch, command, capsys
):
    monkeypatch.chdir(tmp_path)
    for number, name in enumerate("abcd"):
        hsijax.write(f"scenes/{name}.tif", sentinel(sentinel().data * (1 - number / 8)))
    Path("scenes/bad.tif").write_text("not an image")
    (home := tmp_path / "elsewhere").mkdir()
    (home / "spy.py").write_text(SPY)
    address = scheduler.scheduler_address
    start = [sys.executable, "-m", "distributed.cli.dask_worker", address, f"--host={LOOPBACK}"]
    start += ["--no-nanny", "--no-dashboard", f"--dashboard-address={LOOPBACK}:0"]
    start += ["--nthreads=4", "--memory-limit=0", "--preload=import spy"]

    ended = threading.Event()

    def kill_when_both_work():
        wait_for(lambda: ended.is_set() or len([*home.glob("*.notes"), *home.glob("hang?")]) == 3)
        os.kill(victim := int((home / "hangs").readlink().name), signal.SIGKILL)
        return victim

    with contextlib.ExitStack() as stack:
        killing = stack.enter_context(ThreadPoolExecutor(1)).submit(kill_when_both_work)
        stack.callback(ended.set)
        workers = [stack.enter_context(subprocess.Popen(start, cwd=home)) for _ in range(2)]
        for each in workers:
            stack.callback(each.kill)
        status = command(*FOLDER, f"--scheduler={address}")
    messages = capsys.readouterr().err
    assert status == 2 and "1 of 5 scenes were refused: bad.tif." in messages
    assert "Waiting for workers" in messages and "was lost with a.tif" in messages
    assert "from a write that was killed" in messages  # a worker's own warning
    assert written() == "abcd" and not list(tmp_path.glob(".hsijax*"))
    hsijax.load("cos2a").convert("scenes/a.tif", "here.tif")
    np.testing.assert_allclose(*(hsijax.read(f).data for f in ("cubes/a.tif", "here.tif")), 0, 2e-4)

    [survivor] = {each.pid for each in workers} - {killing.result()}
    notes = map(json.loads, (home / f"{survivor}.notes").read_text().splitlines())
    events, models, compilations = zip(*notes, strict=True)
    assert len(events) >= 8 and events == ("begin", "end") * (len(events) // 2)
    assert len(set(models)) == 1
    assert len(set(compilations)) == 2  # before its first scene, and ever after


def losing(monkeypatch, local, name, *, finishes, times):
    """The worker that converts this scene leaves the cluster, after a quicklook or the whole."""
    sound, left = Model.convert, [times]

    def convert(model, source, output, **options):
        sound(model, source, output, **options)
        if source.stem == name and left[0]:
            left[0] -= 1
            if not finishes:
                output.unlink()
            address = distributed.get_worker().address
            local.sync(local.scheduler.remove_worker, address, stimulus_id="test")

    monkeypatch.setattr(Model, "convert", convert)


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
def test_an_output_that_a_lost_worker_finished_stays(
    flags, scheduler, converted, monkeypatch, command, capsys
):
    losing(monkeypatch, scheduler, "b", finishes=True, times=1)
    assert run(command, scheduler, *FOLDER, *flags) == 0
    assert "was lost with b.tif" in capsys.readouterr().err
    assert written() == "abcd" and len(converted) == 4


@pytest.mark.parametrize(("workers", "losses"), [(2, 2), (4, 3)])
def test_a_scene_that_kills_workers_is_blamed_alone(
    workers, losses, scheduler, converted, monkeypatch, command, capsys
):
    losing(monkeypatch, scheduler, "a", finishes=False, times=99)
    assert run(command, scheduler, workers=workers) == 2
    messages = capsys.readouterr().err
    assert f"a.tif is given up, as {losses} workers" in messages
    assert "1 of 4 scenes were not converted: a.tif." in messages and written() == "bcd"


def test_a_retry_leaves_a_file_from_before_the_run(converted):
    model, job = hsijax.load("cos2a"), jobs.Job(Path("scenes/a.tif"), Path("a.tif"))
    Path("a.quicklook.png").write_text("precious")
    before = {file: worker.stamp(file) for file in side_files(job.output, model.config)}
    assert worker.convert(model, job, before)[0].is_refusal
    assert Path("a.quicklook.png").read_text() == "precious"


def test_workers_get_absolute_paths_and_no_bars(scheduler, converted, monkeypatch, command):
    bars = []

    def convert(*arguments, sound=Model.convert, **options):
        bars.append(hsijax.progress.progress_bar("", "", 1))
        sound(*arguments, **options)

    monkeypatch.setattr(Model, "convert", convert)
    flags = "--config=ipnet", *FOLDER[1:], "--config.mask=scenes/a.tif"
    assert run(command, scheduler, *flags, workers=1) == 0
    source, config = converted[0]
    assert source == Path(config.mask) == Path.cwd() / "scenes/a.tif"
    assert [bar.disable for bar in bars] == [True] * 4


def test_a_signature_is_in_no_key_log_or_name(
    scheduler, converted, monkeypatch, command, capsys, caplog
):
    def convert(model, source, output, **_):
        converted.append((source, output.name))
        logging.getLogger("hsijax.io").warning("%s is slow.", source)
        raise RuntimeError(source)

    monkeypatch.setattr(Model, "convert", convert)
    monkeypatch.setattr(jobs.stac, "item_ids", lambda *_: [])
    monkeypatch.setattr("hsijax.main._Messages.emit", lambda *_: None)  # The worker shares it.
    monkeypatch.setattr(logging.getLogger("distributed"), "handlers", [caplog.handler])
    url = f"http://{LOOPBACK}/my%20scene.tif?sig=SECRET"
    assert run(command, scheduler, "--config=cos2a", f"--input={url}", "--output=.") == 2
    assert converted == [(url, "my_scene.tif")]
    seen = f"{capsys.readouterr().err} {scheduler.scheduler.transition_log}"
    seen += str([record.getMessage() for record in caplog.records if "slow" not in record.msg])
    assert "RuntimeError" in seen and "hsijax-convert" in seen and "SECRET" not in seen


@pytest.mark.parametrize(
    ("hidden", "cause"),
    [("a.tif", "it cannot see"), (".hsijax-", "does not share"), ("?", "cannot load hsijax")],
)
def test_an_unfit_worker_is_explained(
    hidden, cause, scheduler, converted, monkeypatch, command, capsys
):
    def exists(path, sound=Path.exists):
        on_worker = threading.current_thread() is not threading.main_thread()
        return sound(path) and not (on_worker and path.name.startswith(hidden))

    monkeypatch.setattr(Path, "exists", exists)
    if hidden == "?":
        monkeypatch.setitem(sys.modules, "hsijax.batch.worker", None)
        monkeypatch.delattr("hsijax.batch.worker")
    assert run(command, scheduler) == 2
    assert cause in capsys.readouterr().err.partition("No worker can convert")[2]
    assert not converted


def test_ctrl_c_withdraws_what_has_not_begun(scheduler, converted, monkeypatch, command, capsys):
    stopped = threading.Event()

    def convert(*arguments, sound=Model.convert, **options):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
        stopped.wait(60)
        sound(*arguments, **options)

    monkeypatch.setattr(Model, "convert", convert)
    assert run(command, scheduler, workers=1) == 128 + signal.SIGTERM
    assert "--skip-existing" in capsys.readouterr().err
    stopped.set()
    wait_for(lambda: written() and not scheduler.scheduler.tasks)
    assert written() == "a"


def test_a_lost_scheduler_ends_the_run(scheduler, converted, monkeypatch, command, capsys):
    def convert(*_, **__):
        for stream in list(scheduler.scheduler.client_comms.values()):
            scheduler.sync(stream.comm.close)

    monkeypatch.setattr(Model, "convert", convert)
    assert run(command, scheduler) == 2
    assert "was lost after" in capsys.readouterr().err


def test_a_scheduler_that_does_not_answer(converted, monkeypatch, command, capsys):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as closed, socket.create_server((LOOPBACK, 0)) as mute:
        closed.bind((LOOPBACK, 0))
        for port in (closed.getsockname()[1], mute.getsockname()[1], "port"):
            assert command(*FOLDER, f"--scheduler={LOOPBACK}:{port}") == 2
            assert "No Dask scheduler answers" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert command(*FOLDER, "--scheduler=unused") == 2
    assert 'pip install ".[dask]"' in capsys.readouterr().err

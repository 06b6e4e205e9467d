import resource
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import hsijax
from tests.scenes import files, pair, sentinel


@pytest.fixture
def flags(tmp_path):
    """A conversion of several tiles that would replace an older output."""
    hsijax.write(tmp_path / "scene.tif", sentinel(np.tile(pair().sentinel, (8, 22, 1))))
    (tmp_path / "cube.tif").write_text("precious")
    paths = f"--input={tmp_path}/scene.tif", f"--output={tmp_path}/cube.tif"
    return "--config=cos2a", *paths, "--overwrite"


def start(flags, **options):
    command = [sys.executable, "-m", "hsijax.main", *flags]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_stopped_prediction_leaves_the_older_output(number, flags, tmp_path):
    before, run = files(tmp_path), start(flags)
    while not any(part.stat().st_size > 1e6 for part in tmp_path.glob(".cube.*/*")):
        assert run.poll() is None, run.stderr.read()
        time.sleep(0.005)
    run.send_signal(number)
    messages = run.communicate()[1]
    if number == signal.SIGKILL:
        assert run.returncode == -number
        shutil.rmtree(next(tmp_path.glob(".cube.*")))
    else:
        assert run.returncode == 128 + number and "Traceback" not in messages
    assert files(tmp_path) == before


def test_a_disk_that_fills_up_leaves_the_older_output(flags, tmp_path):
    before = files(tmp_path)
    run = start(flags, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**26,) * 2))
    messages = run.communicate()[1]
    assert run.returncode == 2 and "could not be written" in messages
    assert files(tmp_path) == before

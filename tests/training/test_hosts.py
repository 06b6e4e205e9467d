import functools
import os
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import hsijax
from hsijax.inference import weights
from tests.methods.fields import cube, fields

FLAGS = "--config=rdn_dl:smoke", "--config.steps=24", "--config.checkpoint_every=6"


@pytest.fixture
def flags(tmp_path):
    """The method whose step is the quickest to compile, and a small scene."""
    hsijax.write(tmp_path / "scene.tif", cube(fields(64, 64, bands=3)))
    return *FLAGS, f"--config.data.eval={tmp_path}/scene.tif"


@pytest.fixture
def start(flags, tmp_path):
    """Starts two hosts of two devices each on loopback. None outlives the test."""
    started = []

    def both():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        environment = os.environ | {
            "JAX_PLATFORMS": "cpu",
            "JAX_NUM_CPU_DEVICES": "2",
            "JAX_COORDINATOR_BIND_ADDRESS": address,
        }
        command = [sys.executable, "-m", "hsijax.main", *flags, f"--workdir={tmp_path}/two"]
        command += ["--hosts=2", f"--coordinator={address}"]
        started.extend(
            subprocess.Popen(
                [*command, f"--host={host}"], env=environment, stderr=subprocess.PIPE, text=True
            )
            for host in (0, 1)
        )
        return started[-2:]

    yield both
    for process in started:
        process.kill()
        process.communicate()


def await_a_new_checkpoint(workdir, hosts):
    def steps():
        return {path.name for path in workdir.glob("checkpoints/*") if path.name.isdigit()}

    before, deadline = steps(), time.monotonic() + 600
    while steps() <= before:
        assert time.monotonic() < deadline
        for host in hosts:
            assert host.poll() is None, host.stderr.read()
        time.sleep(0.01)


def test_two_hosts_survive_a_kill_and_a_signal_and_end_as_one_would(
    start, flags, command, tmp_path
):
    hosts = start()
    await_a_new_checkpoint(tmp_path / "two", hosts)
    for host in hosts:
        host.kill()
        host.wait()

    hosts = start()
    await_a_new_checkpoint(tmp_path / "two", hosts)
    hosts[1].terminate()
    for host in hosts:
        assert "Saved step" in host.communicate(timeout=600)[1]
        assert host.returncode == 128 + signal.SIGTERM

    hosts = start()
    first, second = (host.communicate(timeout=600)[1] for host in hosts)
    assert [host.returncode for host in hosts] == [0, 0], first + second
    assert "Resuming" in first and "Resuming" in second
    assert "report.html" in first and "report.html" not in second

    assert command(*flags, f"--workdir={tmp_path}/one") == 0
    runs = [weights.load(tmp_path / name).arrays for name in ("one", "two")]
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=2e-4), *runs)

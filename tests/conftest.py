import logging
import os
import signal
import tempfile
from unittest import mock

import pytest

from hsijax.main import main

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
    """All workers and child processes share compiled code, and leave the user's cache alone."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"


@pytest.fixture(scope="session")
def command():
    """Runs `hsijax` in this process and returns its exit status."""

    def run(*arguments):
        log, terminate = logging.getLogger("hsijax"), signal.getsignal(signal.SIGTERM)
        try:
            return main([str(argument) for argument in arguments])
        finally:
            log.handlers, log.propagate = [], True
            log.setLevel(logging.NOTSET)
            signal.signal(signal.SIGTERM, terminate)

    return run


@pytest.fixture(scope="module")
def quick_compilation():
    """For modules that compile many tiny programs, and hardly run them."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    with mock.patch.dict(os.environ, JAX_DISABLE_MOST_OPTIMIZATIONS="1"):  # for child processes
        yield
    jax.config.update("jax_disable_most_optimizations", False)

import gc
import logging
import os
import signal
import tempfile
from importlib import metadata

import pytest

from hsijax.batch.process import tune_process
from hsijax.main import main

tune_process()


def pytest_configure(config):
    """Tests compile many tiny programs and hardly run them, so they compile as fast as JAX can.

    All workers and child processes share the compiled code, and leave the user's cache alone.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.03"
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    os.environ.setdefault("PJRT_NPROC", "1")  # The workers fill the cores already.
    if metadata.version("jaxlib").startswith("0.10."):  # Later ones abort on this flag.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_collection_modifyitems(items):
    """Folders of quick tests go last, so that the workers end together."""
    quick = "data", "evaluation", "inference", "io", "models", "sensors", "solvers"
    items.sort(key=lambda item: item.path.parent.name in quick)


def pytest_collection_finish():
    """Tracing makes millions of objects, and the collector would scan them again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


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

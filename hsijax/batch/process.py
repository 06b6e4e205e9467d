"""Settings for a whole process: the command's or a worker's. The library makes none of them."""

import contextlib
import ctypes
import functools
import gc
import glob
import importlib
import logging
import os
import platform
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")


def tune_process() -> None:
    """For the speed of the tiler. It is best called before NumPy is imported."""
    if "OPENBLAS_NUM_THREADS" not in os.environ:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its idle threads spin, and starve XLA's.
        if "numpy" in sys.modules:  # It has read that variable already.
            from threadpoolctl import threadpool_limits

            threadpool_limits(1, "blas")
    if _has_glibc():
        # Keeps freed memory in one heap. Else XLA's buffers are paged in anew for every tile.
        trim_threshold, mmap_max, arena_max = -1, -4, -8  # from malloc.h
        for parameter, value in {trim_threshold: 2**30, mmap_max: 0, arena_max: 1}.items():
            ctypes.CDLL(None).mallopt(parameter, value)


def preload(module: str) -> None:
    """Imports it out of the garbage collector's sight, which would scan it again and again."""
    if module not in sys.modules:
        gc.disable()
        try:
            importlib.import_module(module)
            gc.freeze()
        finally:
            gc.enable()


def release_memory() -> None:
    """Gives back the freed memory that a tuned process keeps."""
    if _has_glibc():
        ctypes.CDLL(None).malloc_trim(0)


def cache_compilations() -> None:
    """Keeps compiled code for the next run, where JAX's own settings name no other place."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "hsijax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    warnings.showwarning = functools.partial(_mending, warnings.showwarning)


def _mending(show: Callable[..., None], message: Warning | str, *rest: Any, **named: Any) -> None:
    """JAX warns of an entry that it cannot read, and would never write it again.

    The warning names only the function, so all its entries go.
    """
    import jax

    if found := _UNREADABLE.match(str(message)):
        cache = Path(jax.config.values["jax_compilation_cache_dir"])
        with contextlib.suppress(OSError):
            for entry in cache.glob(f"{glob.escape(found[1])}-*-cache"):
                entry.unlink()
            logging.getLogger(__name__).info("Some cached code was damaged, and is compiled anew.")
            return
    show(message, *rest, **named)


def _has_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"

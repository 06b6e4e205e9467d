"""What the experiments share: a command line, Markdown tables, and the cost of a process."""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

RELEASE = "0e48242"


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak resident set


def run_tables(description: str | None, *tables: Callable[[Path], None]) -> None:
    """Makes the tables named on the command line, or all. Each is given the data folder."""
    by_name = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="see experiments/README.md")
    parser.add_argument("table", nargs="?", choices=list(by_name))
    flags = parser.parse_args()
    for name in [flags.table] if flags.table else by_name:
        by_name[name](flags.data)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def python(*arguments: object, cache: Path | None = None, checkout: Path | None = None) -> Cost:
    """Runs a new interpreter. Unless given a cache, it has no compiled code to start from.

    It runs in `checkout`, if given, and so imports the hsijax that is there.
    """
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as log:
        environment = os.environ | {"XDG_CACHE_HOME": str(cache or scratch)}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        # A child's peak starts at its parent's size, so a small process stands in between.
        command = [sys.executable, "-S", "-c", _WATCH, sys.executable, *map(str, arguments)]
        start = time.perf_counter()
        done = subprocess.run(
            command, cwd=checkout, env=environment, stdout=subprocess.PIPE, stderr=log
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            log.seek(0)
            raise RuntimeError(f"{arguments} failed:\n{log.read()}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(seconds, int(done.stdout.split()[-1]) * unit / 1e6)


def hsijax(*arguments: object, cache: Path | None = None, checkout: Path | None = None) -> Cost:
    """Runs the command as a user would."""
    return python("-m", "hsijax.main", *arguments, cache=cache, checkout=checkout)


def release(folder: Path) -> Path:
    """A checkout of the last release. Both it and ours are byte-compiled, as by pip."""
    subprocess.run(["git", "archive", f"--output={folder}/release.zip", RELEASE], check=True)
    shutil.unpack_archive(folder / "release.zip", folder / RELEASE)
    for checkout in folder / RELEASE, Path():
        compileall.compile_dir(checkout / "hsijax", quiet=1)
    return folder / RELEASE


_WATCH = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""

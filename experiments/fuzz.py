"""Reads each reader's test scene after random damage, in a process with capped time and memory.

python -m experiments.fuzz [CASES PER SCENE]
"""

import collections
import logging
import multiprocessing
import resource
import sys
import tempfile
import warnings
from multiprocessing.connection import Connection
from pathlib import Path

from experiments.measure import print_table
from tests.io import damage

SECONDS, BYTES = 20, 4 * 2**30  # for one case
OUTCOMES = "refused", "right", "warned", "changed", "failed"


def read_cases(name: str, seeds: range, scratch: str, results: Connection) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    warnings.simplefilter("ignore")
    logging.getLogger("hsijax").addHandler(logging.NullHandler())
    folder = Path(tempfile.mkdtemp(dir=scratch))
    path = damage.SCENES[name](folder)
    truth = damage.read(name, path).data
    for seed in seeds:
        with damage.damaged(name, folder, seed) as (_, file):
            results.send((damage.outcome(name, path, truth), file.name))


def fuzz(name: str, count: int, scratch: str) -> list[str]:
    """Each case's outcome. After a crash or a hang, a new process takes the rest."""
    outcomes: list[str] = []
    while len(outcomes) < count:
        receiving, sending = multiprocessing.Pipe(duplex=False)
        arguments = name, range(len(outcomes), count), scratch, sending
        child = multiprocessing.get_context("fork").Process(target=read_cases, args=arguments)
        child.start()
        sending.close()
        try:
            while len(outcomes) < count:
                if not receiving.poll(SECONDS):
                    raise TimeoutError
                outcome, file = receiving.recv()
                if outcome == "changed" and damage.DAMAGES[len(outcomes) % 3] is damage.cut:
                    print(f"{name}, case {len(outcomes)}: cutting {file} changed the values")
                outcomes.append(outcome)
        except (EOFError, TimeoutError) as error:
            print(f"{name}, case {len(outcomes)}: {type(error).__name__}", flush=True)
            outcomes.append("failed")
        child.kill()
        child.join()
    return outcomes


def main(count: int = 300) -> None:
    counts = {how.__name__: collections.Counter[str]() for how in damage.DAMAGES}
    with tempfile.TemporaryDirectory() as scratch:
        for name in damage.SCENES:
            for seed, outcome in enumerate(fuzz(name, count, scratch)):
                counts[damage.DAMAGES[seed % 3].__name__][outcome] += 1
    rows = [(how, *(each[outcome] for outcome in OUTCOMES)) for how, each in counts.items()]
    print_table([f"{len(damage.SCENES)} scenes", *OUTCOMES], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

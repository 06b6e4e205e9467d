"""One table of a paper, beside the figures that the paper prints. See docs/reproducing.md.

python -m experiments.reproduce rdn_dl 1 --data=DIR --preset=paper_cpu
"""

import argparse
import importlib
import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.reproduce.run import Run
from hsijax import config as configs
from hsijax.batch.process import cache_compilations
from hsijax.errors import Diverged, UserError

_ROMAN = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")


def parse(arguments: Sequence[str] | None) -> tuple[str, Run]:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.reproduce",
        description=__doc__,
        epilog="--config.KEY=VALUE changes a key of our model, as it does for hsijax.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("method", choices=configs.built_in())
    add("table", help="its number in the paper, as 2 or II")
    add("--data", type=Path, help="the paper's data, as it is distributed")
    add("--preset", choices=[*configs.PRESETS, "default"], help="default: paper, or the weights'")
    add("--weights", type=Path, help="a workdir or exported weights, to score with no training")
    add("--workdir", type=Path, help="default: runs/reproduce/METHOD-TABLE-PRESET")
    flags, rest = parser.parse_known_args(arguments)
    if wrong := [flag for flag in rest if not flag.startswith("--config.") or "=" not in flag]:
        parser.error(f"unknown argument {wrong[0]}")
    keys = dict(flag.removeprefix("--config.").split("=", 1) for flag in rest)
    table = flags.table.upper()
    table = str(_ROMAN.index(table) + 1) if table in _ROMAN else table
    data, weights, workdir = (
        path and path.expanduser() for path in (flags.data, flags.weights, flags.workdir)
    )
    return table, Run.of(flags.method, table, data, flags.preset, weights, workdir, keys)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        table, run = parse(arguments)
        tables = importlib.import_module(f"{__package__}.{run.method}").TABLES
        if table not in tables:
            raise UserError(f"{run.method} has no table {table}. Choose from {', '.join(tables)}.")
        tables[table](run)
    except (UserError, OSError, Diverged) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1 if isinstance(error, Diverged) else 2
    except KeyboardInterrupt as stop:
        print(f"Stopped. {stop}".strip(), file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    logging.getLogger("hsijax").setLevel(logging.INFO)
    logging.getLogger("hsijax").addHandler(logging.StreamHandler())
    logging.getLogger("hsijax").propagate = False
    cache_compilations()
    sys.exit(main())

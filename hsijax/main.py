"""The `hsijax` command: flags, then one call."""

import argparse
import logging
import re
import signal
import sys
from collections.abc import Sequence
from io import TextIOWrapper
from pathlib import Path
from typing import NoReturn

from hsijax.batch.process import preload, tune_process
from hsijax.errors import Diverged, Interrupted, UserError

EXAMPLES = """\
config keys:
  --config.KEY=VALUE    overrides one key; a wrong key lists the right ones

examples:
  hsijax --config=cos2a --input=S2A_MSIL2A_....zip --output=cube.tif
  hsijax --config=cos2a --input=S2A_MSIL2A_....zip --output=cube.vrt     compact, for whole tiles
  hsijax --config=cos2a --input=https://.../item.json --output=field.tif \\
      --config.area.bounds=13.05,52.39,13.08,52.41 --config.area.crs=EPSG:4326
  hsijax --config=cos2a --input=scenes/ --output=cubes/ --config.output.wavelengths=450-900
  hsijax --config=cos2a --input=items.json --output=cubes/ --scheduler=HOST:8786 --skip-existing
  hsijax --config=rdn_dl --input=cube.tif --output=finer.tif --config.scale=2
  hsijax --config=ipnet --input=striped.tif --output=repaired.tif
  hsijax --config=inss --input=photo.png --output=cube.tif
  hsijax --config=cos2a                      train, evaluate and report, in runs/cos2a
  hsijax --config=cos2a:paper --workdir=runs/a --config.data.train=DIR --config.steps=500
  hsijax --config=cos2a --mode=eval --weights=runs/a --config.data.eval=DIR
  hsijax --mode=inspect --input=cube.hdr     describe a file
  hsijax --mode=prepare --input=cubes/ --output=cubes.tfds     build a dataset for data.train
"""


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="hsijax",
        description="Makes hyperspectral cubes from the data you can get.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--config", help="a built-in name or a config file, with :paper, :paper_cpu or :smoke")
    add(
        "--mode",
        choices=["train", "eval", "predict", "inspect", "prepare"],
        help="default: predict with --input, else train (which then evaluates)",
    )
    add("--workdir", type=_path, help="for checkpoints and the report; default: runs/<method>")
    add("--input", help="a scene, its URL, a folder of scenes, or a STAC item collection")
    add("--output", type=_path, help="a file, whose extension picks the format, or a folder")
    add("--weights", type=_path, help="a workdir or exported weights")
    add("--overwrite", action="store_true", help="replace an output that exists")
    add("--skip-existing", action="store_true", help="convert only the scenes not yet finished")
    add("--scheduler", metavar="ADDRESS", help="convert on the workers of this Dask scheduler")
    add("--hosts", type=int, default=1, help="processes that share a training run or a folder")
    add("--host", type=int, default=0, help="which of them this is, from 0")
    add("--coordinator", metavar="ADDRESS:PORT", help="where host 0 listens, for training")

    flags, rest = parser.parse_known_args(arguments)
    flags.overrides = {}
    while rest:
        flag, equals, value = rest.pop(0).partition("=")
        if not flag.startswith("--config."):
            flag = flag.partition("?")[0]  # A stray URL may be signed.
            parser.error(f"unknown argument {flag}; hsijax --help lists the flags")
        if not equals:
            value = rest.pop(0) if rest and not rest[0].startswith("--") else "true"
        flags.overrides[flag.removeprefix("--config.")] = value
    flags.mode = flags.mode or ("predict" if flags.input or flags.output else "train")
    if not flags.config and flags.mode not in ("inspect", "prepare"):
        parser.error("--config is required, for example --config=cos2a")
    return flags


def _path(text: str) -> Path:
    if re.match(r"\w\w+://", text):
        raise argparse.ArgumentTypeError("give a local path. Only --input takes a URL.")
    return Path(text).expanduser()  # Shells leave a ~ after = as it is.


class _Messages(logging.Handler):
    """Plain lines on standard error, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), sys.stderr)


def _terminate(number: int, _: object) -> NoReturn:
    raise Interrupted(number)  # Unwinding removes unfinished outputs.


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit status."""
    flags = parse(arguments)
    log = logging.getLogger("hsijax")
    log.handlers, log.propagate = [_Messages()], False
    log.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, _terminate)
    if isinstance(sys.stdout, TextIOWrapper):  # A file's name need not fit its code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    tune_process()
    try:
        preload("hsijax.commands")
        from hsijax import commands

        commands.run(flags)
    except (UserError, OSError, Diverged) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1 if isinstance(error, Diverged) else 2
    except KeyboardInterrupt as stop:
        print(f"Stopped. {stop}".strip(), file=sys.stderr)
        return 128 + getattr(stop, "signal", signal.SIGINT)
    return 0


if __name__ == "__main__":
    sys.exit(main())

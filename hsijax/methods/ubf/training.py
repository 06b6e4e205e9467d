"""Both stages, in one workdir. Each has its own checkpoints, so a run resumes inside either."""

import copy
import dataclasses
import logging
from pathlib import Path

from ml_collections import ConfigDict

from hsijax.config import flatten, override, require
from hsijax.cube import Cube, Scene
from hsijax.data import folders
from hsijax.errors import UserError
from hsijax.evaluation.report import Report
from hsijax.inference import weights as exported
from hsijax.inference.weights import Weights
from hsijax.methods.ubf import evaluation, generation, generators, sources, unmixing
from hsijax.methods.ubf.evaluation import evaluate
from hsijax.methods.ubf.generators.base import Layout
from hsijax.methods.ubf.modes import Modes
from hsijax.methods.ubf.prediction import as_cube
from hsijax.methods.ubf.sources import ColourTransfer, Pool, Source
from hsijax.methods.ubf.unmixer import Unmixer
from hsijax.training import loop

__all__ = ["evaluate", "train"]

log = logging.getLogger(__name__)

_VALIDATION_SAMPLES = 500  # at most
_MAY_BE_ZERO = "modes", "period", "warmup", "margin", "attention", "betas", "largest_bias"


def train(config: ConfigDict, workdir: Path | None, scene: Scene | None = None) -> Weights:
    _check(config)
    if (config.generator, config.precision) == ("stylegan3", "bfloat16"):
        log.warning("StyleGAN3's own layers stay in float32, whatever --config.precision says.")
    cubes, photographs = sources.cubes(config), sources.photographs(config)
    sources.check_size([*cubes, *photographs], config, "data.crop")
    first = cubes[0].scene
    for key in ("data.eval", "data.validation"):  # before the training, not after it
        scored = override(copy.deepcopy(config), {"data.eval": config[key]})
        _, held_out = sources.held_out(scored, first.shape[2], first.wavelengths)
        matched = bool(photographs) or not held_out
        require(config, key, matched, "cubes alone, unless --config.data.rgb is given too")

    if config.unmixing.weights:
        stage = _borrowed_unmixing(config, first)
    else:
        log.info("Stage 1 of 2: unmixing %s.", sources.describe(cubes, []))
        stage = unmixing.train(config, cubes, workdir and workdir / "unmixing")
    unmixer = Unmixer.of(stage)
    transfer = _transfer(config, unmixer, cubes, photographs) if photographs else None

    trained_on = sources.describe(cubes, photographs)
    log.info("Stage 2 of 2: %s on the abundances of %s.", config.generator, trained_on)
    pool = unmixer.pool(cubes, photographs, transfer)
    if not config.data.get("classes", True):
        pool = Pool([Source(each) for each in pool.scenes])
    task = generation.task(config, pool, config.model.endmembers - 1, _saved_modes(workdir))
    fixed = {"unmixing": unmixer.arrays} | ({"transfer": transfer._asdict()} if transfer else {})
    facts = {"unmixing_history": stage.history} | stage.facts | {"trained_on": trained_on}
    whole = dataclasses.replace(
        task,
        export=lambda state: task.export(state) | fixed,
        facts=facts | task.facts,
        source=trained_on,
    )
    return loop.fit(whole, config, workdir, _validate)


def _validate(config: ConfigDict, weights: Weights) -> tuple[Report, Cube]:
    """With few samples and the fast sampler, or a checkpoint could cost more than its steps."""
    count = min(config.evaluation.samples, _VALIDATION_SAMPLES)
    quick = {"evaluation.samples": count, "predict.sampler": "fast"}
    return evaluate(override(copy.deepcopy(config), quick), weights)


def _saved_modes(workdir: Path | None) -> Modes | None:
    """Those that a resumed generator knows. Clustering again, on another machine, could differ."""
    if (
        workdir
        and any(workdir.glob("checkpoints/[0-9]*"))
        and (workdir / exported.FILE_NAME).exists()
    ):
        return Modes(**exported.load(workdir).arrays["modes"])
    return None


def _check(config: ConfigDict) -> None:
    """Refuses before the first stage what would otherwise fail in the second."""
    for key, value in flatten(config).items():
        if key.startswith(("model.", "unmixing.")) and not isinstance(value, bool | float | str):
            least = 0 if key.endswith(_MAY_BE_ZERO) else 1
            values = value if isinstance(value, tuple) else (value,)
            require(config, key, min(values, default=-1) >= least, f"at least {least}")
    size = config.data.crop
    require(config, "data.crop", size > 0 and size % 16 == 0, "a multiple of 16")
    generators.build(config, Layout(size, config.model.endmembers))
    evaluation.extractor(config)


def _borrowed_unmixing(config: ConfigDict, cube: Scene) -> Weights:
    path = Path(config.unmixing.weights)
    found = exported.load(path)
    if found.method != config.method:
        raise UserError(f"{path} holds weights for {found.method}. Give a workdir of ubf.")
    for key, value in flatten(found.config).items():
        if key.startswith(("model.endmembers", "model.encoder.")):
            require(config, key, config[key] == value, f"{value}, as in {path}")
    arrays = found.arrays["unmixing"]
    chosen = tuple(int(band) + 1 for band in arrays["rgb_bands"])
    require(config, "data.rgb_bands", config.data.rgb_bands in ((), chosen), f"as in {path}")
    bands = as_cube(found, arrays["endmembers"][None])
    folders.check_bands([cube], bands.data.shape[2], bands.wavelengths, f"the unmixing in {path}")
    log.info("Stage 1 of 2: using the unmixing in %s.", path)
    return found


def _transfer(
    config: ConfigDict, unmixer: Unmixer, cubes: list[Source], photographs: list[Source]
) -> ColourTransfer:
    photographed, sensed = (Pool(group).pixels(config.data.crop) for group in (photographs, cubes))
    return ColourTransfer.fit(photographed, unmixer.three_bands(sensed))

"""HSI-IPNet on a scene."""

import dataclasses
import functools
import logging
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from hsijax.config import require
from hsijax.cube import Encoding, Header, Scene
from hsijax.errors import UserError
from hsijax.inference import weights as exported
from hsijax.inference.tiler import MAIN, Plan
from hsijax.inference.weights import Weights
from hsijax.io.band_metadata import band_ranges
from hsijax.methods.ipnet import damage, examples, networks, repair, trust
from hsijax.methods.ipnet import survey as surveys
from hsijax.methods.ipnet.survey import Survey

log = logging.getLogger(__name__)

SHIPPED = Path(__file__).parent / "weights.npz"
KEYS_WITHOUT_FIT = ("mask", "dead_lines", "keep_border", "seed")
PATH_KEYS = ("mask", "warm_start")


def interpret(config: ConfigDict, scene: Scene) -> Scene:
    """The scene with NaN for all of its damage."""
    require(config, "mask", Path(config.mask).exists(), "a file that exists")
    scene = damage.blank(scene, damage.from_file(Path(config.mask), scene) if config.mask else None)
    return damage.blank(scene, damage.dead_lines(scene)) if config.dead_lines else scene


def shipped_weights(config: ConfigDict) -> Weights:
    return exported.load(SHIPPED)


def header(config: ConfigDict, scene: Scene) -> Header:
    return dataclasses.replace(Header(scene.shape, **scene.metadata()), encoding=Encoding())


def plan(config: ConfigDict, weights: Weights, scene: Scene) -> Plan:
    planned, verdict = plan_with_verdict(config, weights, scene)
    _tell(scene, surveys.of(scene, config.keep_border), verdict)
    return planned


def plan_with_verdict(
    config: ConfigDict, weights: Weights, scene: Scene, at_once: bool = False
) -> tuple[Plan, trust.Verdict]:
    """The plan, and what held-out pixels say of it. `at_once` makes the scene a single tile."""
    survey, kind = surveys.of(scene, config.keep_border), networks.KINDS[weights.model["kind"]]
    finish, verdict = _finish(config, weights, scene, survey)
    outputs = {MAIN: header(config, scene)}
    if config.output.filled:
        outputs["filled"] = dataclasses.replace(
            outputs[MAIN],
            encoding=Encoding("uint8", nodata=None),
            curves=None,
            good_bands=None,
            quantity=None,
        )
    prepare = functools.partial(repair.draft, survey, kind.encoder(survey))
    guide = repair.guide(scene, survey)
    tile, halo = (max(scene.shape[:2]), 0) if at_once else (repair.TILE, repair.HALO)
    return Plan(outputs, finish.replace(halo=halo), prepare, tile, halo, guide=guide), verdict


def _finish(
    config: ConfigDict, weights: Weights, scene: Scene, survey: Survey
) -> tuple[repair.Finish, trust.Verdict]:
    """The published network is taken whole, and the default one as far as it is trusted."""
    idle = repair.Finish(None, False, {}, survey.subspace.basis, survey.low, survey.high)
    if not weights.arrays or not survey.holes.any():
        return idle, trust.UNTESTED
    finish = idle.replace(network=networks.build(weights.model), params=weights.arrays["params"])
    if weights.model["kind"] == "published":
        if (bands := weights.facts["channels"]) > scene.shape[2]:
            raise UserError(
                f"The weights were trained on {bands} bands, but {scene.name} has "
                f"{scene.shape[2]}. Give cubes of {bands} bands, or train on this sensor."
            )
        if bands < scene.shape[2]:
            log.warning(
                "The weights were trained on %d bands, and %s has %d, so they fill groups of %d. "
                "Expect a worse fill than from weights of this sensor.",
                *(bands, scene.name, scene.shape[2], bands),
            )
            finish = finish.replace(group=bands)
        basis = networks.extremes(survey)[1] * np.eye(scene.shape[2], dtype=np.float32)
        return finish.replace(basis=basis), trust.UNTESTED

    finish = finish.replace(flips=True)
    draw = examples.from_scene(scene, survey, networks.SUBSPACE, weights.config["data.crop"])
    unseen = weights.facts.get("general", False)
    verdict = trust.verdict(finish, draw, survey, config.seed, unseen) if draw else trust.UNTESTED
    if verdict is trust.UNTESTED:
        log.warning("%s has too few good pixels to test on, so the fill is classical.", scene.name)
    return finish.replace(basis=verdict.trust * finish.basis) if verdict.trust else idle, verdict


def _tell(scene: Scene, survey: Survey, verdict: trust.Verdict) -> None:
    """Says what will be repaired, and how well."""

    def expect(rmse: float) -> str:
        return f" Expect an RMSE of about {rmse:.3g} there." if np.isfinite(rmse) else ""

    if not (survey.holes.any() or survey.partial or survey.absent.any()):
        log.info("%s has nothing to repair, so it comes out unchanged.", scene.name)
    if survey.border.any():
        log.info("%d pixels of border stay empty.", survey.border.sum())
    if survey.holes.any():
        count, share = survey.holes.sum(), 100 * survey.holes.mean()
        log.info("Filling %d pixels (%.1f%%) in all bands.%s", count, share, expect(verdict.rmse))
        if not survey.border.any() and (outside := damage.border(survey.holes).sum()):
            log.warning(
                "%d of those are a border of no-data, where a fill is only a guess. "
                "--config.keep_border leaves it empty.",
                outside,
            )
    if verdict is not trust.UNTESTED:
        log.info(
            "Held-out pixels back %.0f%% of the network's correction, which gains them %.2f dB.",
            100 * verdict.trust,
            verdict.gain,
        )
    if survey.partial:
        error = expect(trust.regression_error(survey))
        log.info("Filling some bands of %d pixels from their others.%s", survey.partial, error)
    if survey.absent.any():
        log.warning(
            "%s has nothing to learn these bands from, so they are interpolated: %s (from 1).",
            scene.name,
            band_ranges(survey.absent),
        )

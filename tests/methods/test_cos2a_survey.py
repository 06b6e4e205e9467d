import numpy as np
import pytest

from hsijax import config as configs
from hsijax.cube import Scene
from hsijax.methods.cos2a.survey import Stated, survey
from hsijax.sensors.optics import GROUPS, Optics
from tests.scenes import delivered, pair, sentinel
from tests.sensors.test_grid import resampled

TYPICAL = tuple(group.typical for group in GROUPS)


def ground():
    """Land whose coarse bands are mixtures of the 10 m ones, so that its own optics are none."""
    fine = pair(96, 96).sharp[..., [1, 2, 3, 7]] * [0.3, 0.5, 0.5, 1] + [0, 0, 0, 0.1]
    sharp = fine @ np.random.default_rng(0).dirichlet(np.ones(4), 12).T
    sharp[..., [1, 2, 3, 7]] = fine
    return sharp.astype(np.float32)


def surveyed(bands, without=(), **keys):
    config = configs.load("cos2a", {f"predict.{key}": value for key, value in keys.items()})
    return survey(sentinel(bands, without).as_scene(), Stated.from_config(config))


@pytest.mark.parametrize(
    ("blurs", "shift"),
    [((0, 0, 0, 0), (0, 0)), ((3, 0.7, 2, 1.2), (0, 0)), ((2.5, 0.9, 1.6, 1), (1, -2.5))],
)
def test_blur_and_shift_are_found(blurs, shift):
    found = surveyed(delivered(ground(), blurs, shift))
    assert not found.typical
    np.testing.assert_allclose([each.blur for each in found.optics], blurs, atol=0.1)
    np.testing.assert_allclose([each.shift for each in found.optics], [shift] * 4, atol=0.1)


def test_a_bilinear_stack_off_the_grid_has_the_same_optics_at_20_m():
    found = surveyed(resampled(delivered(ground(), shift=(0, 1)))[3:, 2:])
    assert found.grid == ((3, 4), True)
    for each, blur in zip(found.optics[1::2], (0.8, 1.1), strict=True):
        np.testing.assert_allclose([each.blur, *each.shift], [blur, 0, 1], atol=0.1)


@pytest.mark.parametrize("case", ["flat", "waves", "cloud", "tiny", "unrelated", "empty"])
def test_without_evidence_the_optics_are_typical(case):
    moving = delivered(ground()[..., 7:8].repeat(12, axis=-1), shift=(1, 1))
    unrelated = delivered(ground())
    unrelated[..., [1, 2, 3, 7]] = ground()[::-1, :, [1, 2, 3, 7]]
    bands = {
        "flat": np.broadcast_to(ground()[0, 0], moving.shape),
        "waves": 0.1 * moving,
        "cloud": 0.3 + moving,
        "tiny": delivered(ground())[:12, :12],
        "unrelated": unrelated,
        "empty": np.nan * moving,
    }
    found = surveyed(bands[case])
    assert found.optics == TYPICAL and len(found.typical) == 4


def test_what_is_stated_is_kept_and_the_rest_is_estimated():
    bands = delivered(ground(), shift=(0, 1))
    assert surveyed(bands, blur=0, shift=0).optics == (Optics(),) * 4
    found = surveyed(bands, blur="3,0.8,2,1.2").optics[3]
    assert found.blur == 1.2 and found.shift == pytest.approx((0, 1), abs=0.1)
    found = surveyed(bands, shift="0,0,0,1,0,0,0,1.1").optics[3]
    assert found.shift == (0, 1.1) and found.blur == pytest.approx(1.1, abs=0.1)


def test_a_band_that_is_empty_is_missing_like_one_that_is_absent():
    bands = delivered(ground())
    bands[..., 4] = np.nan
    found = surveyed(bands, without=["B01", "B09"])
    assert np.flatnonzero(~found.present).tolist() == [0, 4, 9] and not found.typical
    assert found.optics[1].blur == pytest.approx(0.8, abs=0.1)


def test_a_whole_tile_is_only_sampled_and_its_land_is_found():
    land, read = delivered(ground(), shift=(0, 1)), []

    def window(rows, columns):
        down, across = np.r_[rows], np.r_[columns]
        read.append(len(down) * len(across))
        return land[np.ix_(down % 96, across % 96)] * np.where(columns.start > 9000, 1, 0.05)

    found = survey(Scene((10980, 10980, 12), "tile", window))
    assert sum(read) < 1e6 and found.optics[1].shift == pytest.approx((0, 1), abs=0.1)

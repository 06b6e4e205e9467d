import numpy as np
import pytest
from scipy import ndimage

from hsijax.sensors import optics, sentinel2
from hsijax.sensors.blocks import block_mean
from hsijax.sensors.optics import Optics

PLANES = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((2, 36, 48)), (0, 2, 2))


@pytest.mark.parametrize("side", [2, 6])
@pytest.mark.parametrize("seen", [Optics(), Optics(0.8, (1, -2)), Optics(2.5, (-0.4, 1.7))])
def test_a_view_is_a_shift_a_blur_and_a_block_mean(side, seen):
    moved = ndimage.shift(
        np.pad(PLANES, ((0, 0), (18, 18), (18, 18)), "symmetric"), (0, *seen.shift)
    )
    blurred = ndimage.gaussian_filter(moved, (0, seen.blur, seen.blur))[:, 18:-18, 18:-18]
    expected = block_mean(blurred[..., None], side)[..., 0]
    np.testing.assert_allclose(optics.observe(PLANES, side, seen), expected, atol=2e-3)
    np.testing.assert_allclose(optics.view(side, seen, 36, 48).down(PLANES), expected, atol=2e-3)


def test_the_way_back_registers_deblurs_and_keeps_a_constant():
    view = optics.view(2, Optics(1.0, (1, -1)), 36, 48)
    error = view.up(view.down(PLANES + 5)) - (PLANES + 5)
    assert error[:, 4:-4, 4:-4].std() < 0.1 * PLANES.std()


def test_a_mirror_image_is_displaced_the_other_way():
    seen, backwards = Optics(0.8, (0, 1)), np.arange(96) >= 48
    both = optics.view(2, seen, 36, backwards).down(np.dstack([PLANES, PLANES[..., ::-1]]))
    alone = optics.observe(PLANES, 2, seen)
    np.testing.assert_allclose(both, np.dstack([alone, alone[..., ::-1]]), atol=1e-6)


def test_2c_has_curves_of_its_own_at_esas_centres():
    own, first = sentinel2.curves("2C"), sentinel2.curves("2A")
    centres = [444.2, 489, 560.6, 666.5, 707.1, 741.1, 784.7, 834.6, 865.6, 947.2, 1612, 2191.3]
    np.testing.assert_allclose(sentinel2.centres(own), centres, atol=0.06)
    assert np.abs(sentinel2.widths(own) - sentinel2.widths(first)).max() > 3

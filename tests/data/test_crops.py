import numpy as np
import pytest

import hsijax
from hsijax.data.crops import random_crop, sample_pixels


@pytest.mark.parametrize(
    "draw", [lambda s: random_crop(np.random.default_rng(0), s, 4), lambda s: sample_pixels(s, 9)]
)
def test_bands_without_data_are_named(draw):
    data = np.ones((8, 10, 5))
    data[..., [1, 4]] = np.nan
    with pytest.raises(hsijax.UserError, match="these bands: 2, 5"):
        draw(hsijax.Cube(data).as_scene())


@pytest.mark.parametrize(("size", "grid"), [(5, 1), (6, 6)])
def test_the_one_crop_inside_a_wide_border_is_found(size, grid):
    data = np.full((300, 300, 1), np.nan)
    data[12 : 12 + size, 24 : 24 + size] = 1
    scene, rng = hsijax.Cube(data).as_scene(), np.random.default_rng(0)
    np.testing.assert_array_equal(random_crop(rng, scene, size, grid), np.ones((size, size, 1)))
    with pytest.raises(hsijax.UserError, match="no data somewhere in every crop"):
        random_crop(rng, scene, size + 1, grid)

import numpy as np
import pytest

from hsijax.data import masks


def draws(draw, size=64):
    return [draw(np.random.default_rng(seed), size) for seed in range(20)]


def test_the_wide_stripe_takes_an_eighth_in_either_direction():
    stripes = draws(masks.stripe)
    assert {mask.mean() for mask in stripes} == {1 / 8}
    assert {(mask.all(axis=0).sum(), mask.all(axis=1).sum()) for mask in stripes} == {
        (8, 0),
        (0, 8),
    }


def test_several_stripes_cross_the_whole_image():
    lines = [mask.all(axis=0) | mask.all(axis=1) for mask in draws(masks.stripes)]
    assert np.median([np.sum(np.diff(each, prepend=False) & each) for each in lines]) >= 3


def test_clouds_are_patches_and_not_speckle():
    for mask in draws(masks.clouds):
        assert 0.04 < mask.mean() < 0.26
        assert np.diff(mask, axis=0).sum() < 0.6 * mask.sum()


@pytest.mark.parametrize("size", [16, 100])
def test_masks_like_real_damage_keep_its_direction_and_move(size):
    damage = np.zeros((50, 70), bool)
    damage[:, 30:33] = True
    pieces = draws(masks.like(damage, np.zeros_like(damage)), size)
    assert all(piece.any() and (piece == piece[0]).all() for piece in pieces)
    assert len({piece.tobytes() for piece in pieces}) > 5


def test_a_choice_of_one_draws_as_that_one_does():
    """Else a run of one kind of mask would resume with other examples."""
    np.testing.assert_array_equal(draws(masks.any_of([masks.stripes])), draws(masks.stripes))


def test_parts_of_a_fixed_mask_hold_damage_and_keep_its_direction():
    mask = np.zeros((50, 70), bool)
    mask[:, 66] = True
    pieces = draws(masks.Fixed(mask), 16)
    assert all(piece.shape == (16, 16) and piece.all(axis=0).sum() == 1 for piece in pieces)
    assert len({piece.tobytes() for piece in pieces}) > 1

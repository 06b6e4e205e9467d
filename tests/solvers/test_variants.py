"""The solvers agree however they are called, and refuse shapes that would broadcast."""

import chex
import numpy as np
import pytest

from hsijax.solvers.coupled_nmf import coupled_nmf
from hsijax.solvers.minimum_volume import constrained_abundances, minimum_volume, onto_simplex
from hsijax.solvers.response import calibrate_illumination, estimate_response
from hsijax.solvers.reweighting import match_colour
from hsijax.solvers.simplex import project, successive_projection

RNG = np.random.default_rng(0)
PALETTE = RNG.random((4, 3), np.float32)
ABUNDANCES = RNG.dirichlet(np.full(4, 5), (2, 6)).astype(np.float32)
COLOURS = ABUNDANCES @ PALETTE


class TestVariants(chex.TestCase):
    @chex.all_variants
    def test_the_projection_equals_numpys(self):
        points = 5 * ABUNDANCES - 1
        np.testing.assert_allclose(self.variant(onto_simplex)(points), project(points), atol=1e-6)

    @chex.all_variants
    def test_abundances_are_recovered(self):
        found = self.variant(constrained_abundances)(COLOURS, PALETTE)
        np.testing.assert_allclose(found, ABUNDANCES, atol=1e-3)

    @chex.all_variants
    def test_a_colour_is_reached(self):
        solve = self.variant(lambda *arrays: match_colour(*arrays, steps=3))
        found = solve(ABUNDANCES[::-1], PALETTE, COLOURS)
        np.testing.assert_allclose(found @ PALETTE, COLOURS, atol=2e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: match_colour(ABUNDANCES, PALETTE, COLOURS[:1], 1),
        lambda: constrained_abundances(COLOURS[..., :1], PALETTE),
        lambda: calibrate_illumination(ABUNDANCES, COLOURS[..., :1], np.arange(3)),
        lambda: estimate_response(ABUNDANCES, COLOURS[:1]),
        lambda: coupled_nmf(ABUNDANCES, COLOURS[:1], PALETTE.T, count=2),
        lambda: minimum_volume(COLOURS),
        lambda: successive_projection(COLOURS, 2),
    ],
)
def test_shapes_that_do_not_belong_together_are_refused(call):
    with pytest.raises(AssertionError, match=r"\[Chex\]"):
        call()

import flax.linen as nn
import jax
import numpy as np
import pytest

from hsijax.models.patch_discriminator import PatchDiscriminator


@pytest.mark.parametrize("sides", [(8, 6), (7, 5), (1, 2)])
def test_a_halving_layer_is_the_plain_convolution_of_stride_two(sides):
    image = np.random.default_rng(0).normal(size=(2, *sides, 3)).astype(np.float32)
    network = PatchDiscriminator((5,), (2,))
    variables = network.init(jax.random.key(0), image)
    _, found = network.apply(variables, image, capture_intermediates=True)
    expected = nn.Conv(5, (4, 4), 2).apply({"params": variables["params"]["Conv_0"]}, image)
    np.testing.assert_allclose(found["intermediates"]["Conv_0"]["__call__"][0], expected, atol=1e-6)

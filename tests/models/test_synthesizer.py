import jax
import numpy as np
import pytest

from hsijax import config as configs
from hsijax.models.synthesizer import Optics, Synthesizer

RNG = np.random.default_rng(0)
RGB = RNG.uniform(0.1, 0.9, (1, 8, 8, 3)).astype(np.float32)


def optics(materials=12, bands=9):
    spectra = np.random.default_rng(1).random((materials, bands), np.float32)
    sunlight = np.linspace(2, 1, bands, dtype=np.float32)
    return Optics(spectra, sunlight, np.array([4, 2, 0]), np.zeros(3), np.eye(3))


def network(preset="smoke", **changes):
    return Synthesizer(**configs.load(f"inss:{preset}").model.to_dict() | changes)


def random_params(model):
    shapes = jax.eval_shape(model.init, jax.random.key(0), RGB, optics())
    return jax.tree.map(lambda leaf: RNG.normal(0, 0.2, leaf.shape).astype(np.float32), shapes)


@pytest.mark.parametrize("order", [1, 3])
def test_the_cube_is_an_illuminated_mixture_on_the_simplex(order):
    model = network(order=order)
    params, light = random_params(model), RNG.uniform(1, 2, (1, 9)).astype(np.float32)
    made = jax.device_get(jax.jit(model.apply)(params, RGB, optics(), light))

    assert made.abundances.min() >= 0
    np.testing.assert_allclose(made.abundances.sum(axis=-1), 1, atol=1e-5)
    linear = light * (made.abundances @ optics().endmembers)
    departure = np.abs(made.cube / linear - 1).max()
    assert departure < 1e-5 if order == 1 else 1e-3 < departure <= 0.1 + 0.1**2


def test_with_four_views_abundances_turn_with_the_image():
    model = network(order=1)
    params = random_params(model)
    both = np.concatenate([RGB, np.rot90(RGB, 1, (1, 2))])
    plain, turned = jax.jit(lambda: model.apply(params, both, optics(), views=4).abundances)()
    np.testing.assert_allclose(turned, np.rot90(plain), atol=1e-3)


@pytest.mark.parametrize("detach", [False, True])
def test_detaching_keeps_the_hypernetworks_gradient_out_of_the_unet(detach):
    model = network(detach=detach)
    slope = jax.grad(lambda params: model.apply(params, RGB, optics()).generated.sum())
    gradients = jax.jit(slope)(random_params(model))["params"]
    assert np.any(gradients["generate"]["kernel"])
    assert any(map(np.any, jax.tree.leaves(gradients["ResidualUNet_0"]))) != detach


@pytest.mark.parametrize("raw_skips", [False, True])
def test_only_the_authors_stem_lets_brightness_through_instance_norm(raw_skips):
    model = network("paper", widths=(4, 4, 4), blocks=1, order=1, raw_skips=raw_skips)
    both = np.concatenate([RGB, 2 * RGB])
    dim, bright = jax.jit(model.apply)(random_params(model), both, optics()).abundances
    assert (np.abs(dim - bright).max() > 1e-3) == raw_skips


def test_the_paper_preset_has_the_published_size_and_one_set_of_weights_per_tile():
    rgb = np.zeros((1, 256, 256, 3), np.float32)
    start = network("paper").init_with_output
    made, variables = jax.eval_shape(start, jax.random.key(0), rgb, optics(345, 224))
    unet = [variables["params"][name] for name in ("ResidualUNet_0", "head")]
    assert sum(leaf.size for leaf in jax.tree.leaves(unet)) == pytest.approx(147.9e6, abs=1e5)
    assert made.generated.shape == (1, 16, 16, 2, (345 + 16 + 1) * 32 + (32 + 1) * 345)

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import ndimage

from hsijax import config as configs
from hsijax.methods.ubf import downstream, generators
from hsijax.methods.ubf.generators.base import AveragedState, Batch, Layout
from hsijax.methods.ubf.modes import Modes, rings
from hsijax.methods.ubf.unmixer import Encoder
from hsijax.methods.ubf.unmixing import schedule
from hsijax.models.vdvae import gaussian_divergence

KEY = jax.random.key(0)
SPECTRA = np.geomspace(8, 0.1, rings(16).max() + 1, dtype=np.float32)[None, :, None]
LAYOUT = Layout(16, 1, 1, SPECTRA)
MODES, KEYS = np.zeros(32, int), jax.random.split(KEY, 32)


def build(name, layout=LAYOUT, **overrides):
    keys = {key.replace("__", "."): value for key, value in overrides.items()}
    return generators.build(configs.load("ubf:smoke", keys | {"generator": name}), layout)


def size(tree):
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def test_the_published_unmixing_has_its_published_size():
    encoder = Encoder(5, **configs.load("ubf:paper").model.encoder)
    variables = jax.eval_shape(encoder.init, KEY, jnp.ones((1, 4, 4, 3)), {})
    assert size(variables) + 5 * 59 == 2_247_329


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, (2_800_000, 8, 1e-4, (0.9, 0.999), 0, 0)),
        ({"model.endmembers": 15}, (6_900_000, 8, 1e-4, (0.9, 0.999), 0, 0)),
        ({"generator": "stylegan3"}, (781_250, 32, 1e-4, (0, 0.99), 0, 0)),
        ({"generator": "vdvae"}, (1_700_000, 32, 1.5e-4, (0.9, 0.9), 0.01, 100)),
        ({"steps": "7", "generator": "vdvae"}, (7, 32, 1.5e-4, (0.9, 0.9), 0.01, 100)),
        ({"generator": "vdvae", "edition": 1}, (2_800_000, 8, 1e-4, (0.9, 0.999), 0, 0)),
    ],
)
def test_the_published_schedule_follows_the_generator(keys, expected):
    config = configs.load("ubf:paper", keys)
    names = "learning_rate", "betas", "weight_decay", "warmup"
    assert (config.steps, config.batch_size, *(config.optimizer[n] for n in names)) == expected
    first_stage = schedule(config).optimizer
    assert [first_stage[n] for n in names] == [1e-4, (0.9, 0.999), 0, 0]


def published(name, **overrides):
    """The published optimiser and average around a tiny network."""
    tiny = configs.flatten(configs.load("ubf:smoke"))
    sizes = "latent", "layers", "channel_max", "margin", "width", "bottleneck", "_blocks"
    keys = {key: tiny[key] for key in tiny if key.endswith(sizes)} | {"generator": name}
    return generators.build(configs.load("ubf:paper", keys | overrides), Layout(16, 1))


def test_stylegan3_has_the_originals_rates_average_and_magnitudes():
    gan = published("stylegan3")
    state = jax.eval_shape(gan.init, KEY)
    for player, rate in ((state.generator, 0.0025), (state.discriminator, 0.002)):
        move, _ = player.tx.update(1.0, player.tx.init(0.0))
        assert move == pytest.approx(-rate, rel=0.01)  # Adam's first step

    for steps, half_life in ((200, 10), (100_000, 312.5)):
        assert (1 - state.generator.weighting(steps)) ** half_life == pytest.approx(0.5, rel=1e-3)

    silent = optax.tree.zeros_like(state.generator.params)
    variables = {"params": silent, "buffers": optax.tree.ones_like(state.buffers)}
    update = jax.jit(functools.partial(gan.network.apply, mutable="buffers"))
    _, updated = update(variables, *gan._inputs(KEYS[:1], MODES[:1]))
    powers = [layer["power"] for layer in updated["buffers"].values() if "power" in layer]
    np.testing.assert_allclose(np.power(powers, 20_000 / 32), [0.5] * 4, rtol=1e-3)


def test_vdvae_has_the_originals_average():
    state = jax.eval_shape(published("vdvae").init, KEY)
    assert [state.weighting(steps) for steps in (1, 10**6)] == pytest.approx([0.001] * 2)


def test_the_temperature_scales_vdvaes_draws():
    """Untrained, it draws white noise of unit spread."""
    cool = published("vdvae", **{"predict.temperature": 0.5})
    images = cool.sample(cool.export(jax.jit(cool.init)(KEY)), MODES[:8], KEYS[:8])
    assert images.std() == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(("name", "rate"), [("stylegan3", 4e-4), ("vdvae", 1e-2)])
def test_with_no_modes_a_generator_nears_a_simple_target(name, rate):
    """The target is a ramp from top to bottom, under a little noise."""
    keys = {"optimizer.learning_rate": rate, "model.vdvae.average_decay": 0.9}
    generator = published(name, **keys)
    state = jax.jit(generator.init)(KEY)
    ramp = np.linspace(0, 1, 16, dtype=np.float32)[:, None, None]

    def error(state):
        images = generator.sample(generator.export(state), MODES[:8], KEYS[:8])
        return np.abs(images - ramp).mean()

    untrained, step, rng = error(state), jax.jit(generator.step), np.random.default_rng(0)
    for key in jax.random.split(KEY, 200):
        images = ramp + 0.03 * rng.standard_normal((4, 16, 16, 1), np.float32)
        state, _ = step(state, Batch(images, MODES[:4]), key)
    assert error(state) < 0.15 and untrained > 0.4  # No flat image is nearer than 0.26.


@pytest.mark.parametrize(("sampler", "steps"), [("fast", 20), ("ancestral", 10)])
def test_given_the_true_velocity_a_sampler_reaches_data_that_is_not_gaussian(sampler, steps):
    """Every coefficient is plus or minus its amplitude."""
    ddpm = build("ddpm", predict__sampler=sampler, predict__sampler_steps=steps)
    amplitudes = LAYOUT.amplitudes(MODES)

    @jax.jit
    def velocity(_, noisy, sigma, __):
        angle = jnp.arctan2(sigma, amplitudes)
        clean = jnp.tanh(jnp.cos(angle) * noisy / jnp.sin(angle) ** 2)
        return (clean - jnp.cos(angle) * noisy) / jnp.sin(angle)

    ddpm._velocity = velocity
    clean = LAYOUT.coefficients(ddpm.sample({}, MODES, KEYS)) / amplitudes
    assert abs(clean.mean()) < 0.05 and np.mean(np.abs(np.abs(clean) - 1)) < 0.1


@pytest.mark.parametrize("name", ["ddpm", "vdvae"])
def test_an_untrained_generator_draws_its_modes_gaussian(name):
    generator = build(name, predict__sampler_steps=2)
    images = generator.sample(generator.export(jax.jit(generator.init)(KEY)), MODES, KEYS)
    white = LAYOUT.coefficients(images) / LAYOUT.amplitudes(MODES)
    assert white.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("layout", [LAYOUT, Layout(16, 1)], ids=["velocity", "noise"])
def test_ddpm_learns(layout):
    ddpm = build("ddpm", layout, optimizer__learning_rate=1e-2, steps=100)
    batch = Batch(jnp.full((8, 16, 16, 1), 0.7), MODES[:8])
    state, step, losses = jax.jit(ddpm.init)(KEY), jax.jit(ddpm.step), []
    for key in jax.random.split(KEY, 100):
        state, metrics = step(state, batch, key)
        losses.append(metrics["loss"])
    assert np.mean(losses[-10:]) < 0.7 * np.mean(losses[:3])


def test_a_predicted_noise_leads_to_the_image_that_it_implies():
    ddpm = build("ddpm", Layout(16, 1))
    ddpm._predict = lambda _, noisy, sigmas, __: (noisy * jnp.hypot(1, sigmas[0]) - 0.7) / sigmas[0]
    np.testing.assert_allclose(ddpm.sample({}, MODES, KEYS), 0.7, atol=0.02)


def test_harmonics_tell_the_two_diagonals_apart():
    rows, columns = np.indices((1, 16, 16, 1))[1:3]
    for sign in (1, -1):
        wave = np.cos(1.3 * (rows + sign * columns))
        filtered = LAYOUT.harmonics(LAYOUT.coefficients(wave))
        gains = [np.sum(each * wave) / np.sum(wave**2) for each in filtered]
        np.testing.assert_allclose(gains, [1, 0, sign, -1, 0], atol=0.2)


def test_vdvae_skips_an_update_with_a_large_gradient():
    vdvae = build("vdvae")
    state, step = jax.jit(vdvae.init)(KEY), jax.jit(vdvae.step)
    images = LAYOUT.filter(jax.random.normal(KEY, (4, 16, 16, 1)), LAYOUT.amplitudes(MODES[:4]))
    for gain, skipped in ((1, False), (100, True)):
        after, metrics = step(state, Batch(gain * images, MODES[:4]), KEY)
        assert metrics["skipped"] == skipped
        assert jax.tree.all(jax.tree.map(np.array_equal, after, state)) == skipped


def test_the_gaussian_divergence_agrees_with_sampling():
    draws = 1 + 0.5 * np.random.default_rng(0).normal(size=100_000)
    logpdf = jax.scipy.stats.norm.logpdf
    sampled = np.mean(logpdf(draws, 1, 0.5) - logpdf(draws, -1, 2))
    assert abs(gaussian_divergence(1, np.log(0.5), -1, np.log(2)) - sampled) < 0.01


def test_the_average_trails_the_parameters():
    state = AveragedState.start({"x": 0.0}, optax.sgd(1))
    for _ in range(100):
        state = state.apply_gradients(grads={"x": -1.0})
    assert state.params["x"] == 100 and 89 < state.average["x"] < 93


def test_modes_part_smooth_from_rough_and_standardise_reversibly():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(400, 16, 16, 2)).astype(np.float32)
    noise[:200] = 0.1 * ndimage.gaussian_filter(noise[:200], (0, 1, 1, 0))
    crops, classes = noise @ np.float32([[1, 2, 0], [0, 1, 1]]) + 3, np.arange(400) % 2
    modes = Modes.fit(crops, classes, count=4, rank=2)
    assigned = modes.assign(crops, classes)
    assert np.array_equal(modes.classes[assigned], classes)
    assert not set(assigned[:200]) & set(assigned[200:])

    images = modes.standardise(crops, assigned)
    np.testing.assert_allclose(images.var(axis=(1, 2)).mean(axis=0), 1, atol=0.05)
    np.testing.assert_allclose(modes.restore(images, assigned), crops, atol=1e-3)
    drawn = modes.gaussian(assigned, 16, rng)
    for half in np.s_[:200, 200:]:
        assert np.diff(drawn[half], axis=1).std() == pytest.approx(
            np.diff(crops[half], axis=1).std(), rel=0.1
        )


def test_the_published_coordinates_are_twice_the_abundance_less_one():
    crops = np.random.default_rng(0).dirichlet(np.ones(5), (2, 16, 16))
    modes, classes = Modes.plain(np.array([0.5, 0.5]), 5), np.array([1, 0])
    assert np.array_equal(modes.assign(crops, classes), classes)
    np.testing.assert_allclose(modes.standardise(crops, classes), 2 * crops - 1, atol=1e-6)


def test_a_classifier_learns_from_affine_copies():
    labels = np.arange(40) % 2
    crops = np.random.default_rng(0).normal(labels[:, None, None, None], size=(40, 8, 8, 3))
    real = downstream.Labelled(crops.astype(np.float32), labels)
    copies = downstream.affine_copies(downstream.Labelled(real.crops[:4], labels[:4]), labels, 0)
    config = configs.load("ubf:smoke", {"steps": 200, "optimizer.learning_rate": 5e-3})
    assert downstream.accuracy(config, downstream.NETWORKS["AlexNet"](2, 4), copies, real) > 0.9


@pytest.mark.parametrize(("name", "layers"), [("AlexNet", 8), ("VGG-16", 16), ("ResNet-18", 21)])
def test_the_classifiers_have_their_depths(name, layers):
    """ResNet-18 has three more, on its shortcuts."""
    network = downstream.NETWORKS[name](4, 8)
    logits, variables = jax.eval_shape(
        lambda: network.init_with_output(KEY, jnp.ones((2, 16, 16, 3)), False)
    )
    assert logits.shape == (2, 4)
    assert sum("kernel" in layer for layer in variables["params"].values()) == layers

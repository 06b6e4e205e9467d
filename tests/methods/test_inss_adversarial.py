"""The game of Eqs. 16 and 17, and the runs that began before the paper preset's second edition."""

import jax
import numpy as np
import pytest

from hsijax import config as configs
from hsijax.methods.inss import cubes, training
from hsijax.models.synthesizer import Optics
from tests.methods.test_inss import radiance

KEY = jax.random.key(0)
SMALL = {
    "library": "embedded",
    "steps": 60,
    "optimizer.period": 12,
    "data.crop": 8,
    "model.widths": (4, 4),
    "model.blocks": 1,
    "model.tile": 2,
    "model.order": 1,
    "discriminators.spatial": (4, 4),
    "discriminators.spectral": (4, 4),
    "discriminators.spacing": 2,
}


def task_of(config):
    return training.task(config, cubes.Collection([radiance().as_scene()], "a cube"))


@pytest.fixture(scope="module")
def game():
    """The step, a batch, and each state of a run whose only loss is the adversarial one."""
    others = {f"loss.{name}": 0.0 for name in ("pixel", "cosine", "hsv", "nonlinear")}
    task = task_of(configs.load("inss:paper", SMALL | others))
    step, batch, states = (
        jax.jit(task.step),
        task.examples[:2].batch(2)[0],
        [jax.device_get(jax.jit(task.init)(KEY))],
    )
    for _ in range(SMALL["steps"]):
        states.append(step(states[-1], batch, KEY)[0])
    return step, batch, jax.device_get(states)


def test_the_generators_term_on_known_logits(game):
    step, batch, (state, *_) = game
    params = jax.tree.map(np.zeros_like, state.discriminators.params)
    params["PatchDiscriminator_0"]["Conv_2"]["bias"] += np.log(3)  # real, with a chance of 3/4
    params["SpectralDiscriminator_0"]["Dense_2"]["bias"] -= np.log(4)  # and of 1/5
    known = state._replace(discriminators=state.discriminators.replace(params=params))
    metrics = jax.device_get(step(known, batch, KEY)[1])
    assert metrics["adversarial"] == pytest.approx(-np.log(3 / 4) - np.log(1 / 5), rel=1e-5)
    assert metrics["loss"] == pytest.approx(0.01 * metrics["adversarial"], rel=1e-5)


def test_each_players_step_lowers_its_own_loss(game):
    _, batch, states = game
    optics, truth = Optics(**states[0].constants["optics"]), batch.crop / 4095
    rgb = truth[..., optics.rgb]

    @jax.jit
    def chances(generator, critic):
        fake = generator.apply_fn({"params": generator.params}, rgb, optics).cube
        logits = [critic.apply_fn({"params": critic.params}, rgb, cube) for cube in (truth, fake)]
        return jax.tree.map(jax.nn.sigmoid, logits)

    def losses(generator, critic):
        """The generator's, and then each discriminator's."""
        reals, fakes = chances(states[generator].generator, states[critic].discriminators)
        reals, fakes = ([np.float64(each) for each in pair] for pair in (reals, fakes))
        judges = [
            -np.log(r).mean() - np.log(1 - f).mean() for r, f in zip(reals, fakes, strict=True)
        ]
        return -sum(np.log(fake).mean() for fake in fakes), *judges

    assert losses(1, 0)[0] < losses(0, 0)[0]
    assert np.less(losses(2, 3)[1:], losses(2, 2)[1:]).all()


def test_the_discriminators_step_once_in_three_at_a_rate_that_ends_near_zero(game):
    *_, states = game
    params = [np.hstack([*map(np.ravel, jax.tree.leaves(s.discriminators.params))]) for s in states]
    moves = np.abs(np.diff(params, axis=0)).max(axis=1)  # Adam's largest move is about its rate.
    assert np.flatnonzero(moves).tolist() == list(range(2, 60, 3))
    assert moves[[2, 11, 35]] == pytest.approx([1e-5, 1e-5, 0.6e-5], rel=0.25)
    assert moves[-1] < 0.03e-5


def test_the_first_edition_is_the_config_that_lacks_the_new_keys():
    earlier, lacking = (configs.load("inss:paper", SMALL | keys) for keys in ({"edition": 1}, {}))
    lacking.unlock()
    del lacking.model.raw_skips, lacking.discriminators.in_step, lacking.data.water_bands
    del lacking.data.headroom
    for config in (earlier, lacking):
        state = jax.eval_shape(task_of(config).init, KEY)
        assert set(state.generator.params["ResidualUNet_0"]["Conv_0"]) == {"kernel"}
        optimizer = state.discriminators.tx
        adam, schedule = optimizer.init(np.float32(0))
        last = adam, schedule._replace(count=np.int32(12))  # Here the cosine has yet to start.
        assert optimizer.update(np.float32(1), last)[0] == pytest.approx(-1e-5, rel=1e-3)


@pytest.mark.parametrize(("edition", "headroom"), [(1, 1), (2, 2.5)])
def test_the_first_illumination_leaves_room_above_the_mean_cube(edition, headroom):
    config = configs.load("inss:paper", SMALL | {"edition": edition})
    task = task_of(config)
    optics = jax.jit(lambda: task.init(KEY).constants["optics"])()
    even = 4095 * optics["sunlight"] * optics["endmembers"].mean(axis=0)
    np.testing.assert_allclose(even, headroom * radiance().data.mean(axis=(0, 1)), rtol=1e-4)

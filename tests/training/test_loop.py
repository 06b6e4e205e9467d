import dataclasses
import functools
import json
import re
import signal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax.training.train_state import TrainState

from hsijax import Cube, UserError, io
from hsijax import config as configs
from hsijax.data.pipeline import endless
from hsijax.errors import Diverged, Interrupted
from hsijax.evaluation.report import OURS, Report
from hsijax.inference import weights
from hsijax.training import checkpoints, loop, optimizers, workdir


def settings(**overrides):
    defaults = {"steps": 12, "checkpoint_every": 4, "optimizer.learning_rate": 0.05}
    return configs.override(configs.base("toy"), defaults | overrides)


def gan(config, spoil=lambda step, batch: batch):
    """Two players with an optimiser each, and randomness in both the data and the step."""

    def init(key):
        return tuple(
            TrainState.create(apply_fn=None, params={"w": w}, tx=optimizers.from_config(config, g))
            for w, g in zip(jax.random.normal(key, (2, 3)), (1, 2), strict=True)
        )

    def step(state, batch, key):
        maker, judge = state
        real, noise = spoil(maker.step, batch), jax.random.normal(key, batch.shape)

        def gap(made, judged):
            return jnp.tanh((real - noise - made["w"]) @ judged["w"]).mean()

        judge, _ = optimizers.descend(judge, lambda p: (-gap(maker.params, p), {}))
        maker, metrics = optimizers.descend(maker, lambda p: (gap(p, judge.params), {}))
        return (maker, judge), metrics

    examples = endless(range(5), lambda item, rng: item + rng.random(3, np.float32), config.seed)
    return loop.Task(examples, init, step, lambda s: {"maker": s[0].params, "judge": s[1].params})


@pytest.fixture(scope="module")
def unbroken():
    return loop.fit(gan(settings()), settings(), None)


def assert_same(found, expected):
    jax.tree.map(np.testing.assert_array_equal, found.arrays, expected.arrays)
    assert found.history["loss"][1] == expected.history["loss"][1]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_the_resumed_run_ends_as_an_unbroken_one(
    number, tmp_path, unbroken, monkeypatch
):
    add = loop._Curves.add

    def add_then_signal(self, step, metrics):
        add(self, step, metrics)
        if step == 6:
            signal.raise_signal(number)

    monkeypatch.setattr(loop._Curves, "add", add_then_signal)
    with pytest.raises(Interrupted, match="Saved step 6"):
        loop.fit(gan(settings()), settings(), tmp_path)
    assert weights.load(tmp_path).facts["steps"] == 6
    assert_same(loop.fit(gan(settings()), settings(), tmp_path), unbroken)
    assert_same(weights.load(tmp_path), unbroken)
    assert any(file.stat().st_size > 200 for file in tmp_path.glob("events/*tfevents*"))


def test_the_result_does_not_depend_on_the_number_of_readers(unbroken):
    assert_same(loop.fit(gan(settings()), settings(readers=4), None), unbroken)


def test_a_run_does_not_resume_on_other_data(tmp_path):
    loop.fit(dataclasses.replace(gan(settings()), source="2 cubes"), settings(steps=4), tmp_path)
    with pytest.raises(UserError, match="learned from 2 cubes, and would now learn from 3 cubes"):
        loop.fit(dataclasses.replace(gan(settings()), source="3 cubes"), settings(), tmp_path)
    assert weights.load(tmp_path).facts["steps"] == 4


def test_a_refused_start_leaves_the_workdir_as_it_was(tmp_path):
    def refused(config):
        with pytest.raises(UserError, match="late"), workdir.locked(tmp_path / "w", config):
            workdir.record(tmp_path / "w", config)
            (tmp_path / "w/checkpoints").mkdir(exist_ok=True)
            raise UserError("late")

    refused(settings())
    assert not (tmp_path / "w").exists()
    workdir.record(tmp_path / "w", settings())
    before = (tmp_path / "w/config.json").read_bytes()
    refused(settings(steps=5))
    assert (tmp_path / "w/config.json").read_bytes() == before


def test_a_non_finite_loss_stops_the_run_and_keeps_the_last_good_checkpoint(tmp_path, unbroken):
    spoilt = gan(settings(), lambda step, batch: jnp.where(step == 7, jnp.nan, batch))
    with pytest.raises(Diverged, match="'loss' is not finite at step 8"):
        loop.fit(spoilt, settings(), tmp_path)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["4"]
    assert_same(loop.fit(gan(settings()), settings(), tmp_path), unbroken)


def test_parameters_that_a_finite_loss_hides_are_not_saved(tmp_path):
    task = gan(settings())

    def step(state, batch, key):
        state, _ = task.step(state, batch * jnp.nan, key)
        return state, {"loss": jnp.zeros(())}

    with pytest.raises(Diverged, match="A parameter"):
        loop.fit(dataclasses.replace(task, step=step), settings(), tmp_path)
    assert not list(tmp_path.glob("checkpoints/*"))


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(checkpoints, "_PAUSES", (0, 0))


def test_one_failed_read_costs_no_checkpoint(tmp_path, unbroken, no_pauses, monkeypatch, caplog):
    def restore(self, *arguments, real=checkpoints.ocp.CheckpointManager.restore, **named):
        if next(failures, False):
            raise OSError("The drive is away.")
        return real(self, *arguments, **named)

    loop.fit(gan(settings()), settings(), tmp_path)
    failures = iter([True, False, True])
    monkeypatch.setattr(checkpoints.ocp.CheckpointManager, "restore", restore)
    assert_same(loop.fit(gan(settings()), settings(), tmp_path), unbroken)
    assert "damaged" not in caplog.text and not (tmp_path / "unreadable_checkpoints").exists()


@pytest.mark.parametrize("given", ["data", "data/a.hdr", "data/a.img"])
def test_a_run_does_not_resume_on_changed_contents(given, tmp_path):
    io.write(tmp_path / "data/a.hdr", Cube(np.ones((4, 4, 2))))
    config, run = settings(**{"data.train": tmp_path / given}), tmp_path / "data/run"
    workdir.record(run, config)
    (run / "checkpoints/4").mkdir(parents=True)
    (tmp_path / "data/a.img.aux.xml").write_text("as QGIS leaves it")
    workdir.record(run, config)
    io.write(tmp_path / "data/a.hdr", Cube(np.full((4, 4, 2), 2)))
    with pytest.raises(UserError, match="has changed since"):
        workdir.record(run, config)


def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, unbroken, no_pauses, caplog):
    def damage(step):
        for file in (tmp_path / "checkpoints" / step / "state").rglob("*"):
            if file.is_file():
                file.write_bytes(file.read_bytes()[:10])

    loop.fit(gan(settings()), settings(), tmp_path)
    damage("12")
    assert_same(loop.fit(gan(settings()), settings(), tmp_path), unbroken)
    assert "12 is damaged" in caplog.text
    assert list(tmp_path.glob("unreadable_checkpoints/12-*/state"))
    damage("8"), damage("12")
    with pytest.raises(UserError, match="No checkpoint"):
        loop.fit(gan(settings()), settings(), tmp_path)


def regression(config):
    network = nn.Sequential([nn.Sequential([nn.Conv(8, (3,)), nn.relu]), nn.Dense(1)])

    def init(key):
        params = network.init(key, jnp.zeros((1, 4, 2)))
        return TrainState.create(apply_fn=None, params=params, tx=optimizers.from_config(config))

    def step(state, batch, _):
        truth = batch @ jnp.array([[1.0], [-2.0]])
        return optimizers.descend(
            state, lambda p: (((network.apply(p, batch) - truth) ** 2).mean(), {})
        )

    examples = endless(range(5), lambda _, rng: rng.random((4, 2), np.float32), 0)
    return loop.Task(examples, init, step, lambda state: state.params)


def test_accumulated_batches_equal_larger_ones():
    large = settings(
        steps=6, batch_size=3, **{"optimizer.schedule": "halving", "optimizer.period": 2}
    )
    small = settings(
        steps=18, batch_size=1, **{"optimizer.schedule": "halving", "optimizer.period": 6}
    )
    small.optimizer.accumulation = 3
    runs = [loop.fit(regression(config), config, None).arrays for config in (large, small)]
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-5), *runs)


def lowered(config):
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("data",))
    init, update = loop.jitted(regression(config), config, mesh)
    return update.lower(jax.eval_shape(init), np.zeros((8, 4, 2), np.float32), 0).as_text()


def test_rematerialising_repeats_work_and_changes_no_result():
    plain, sparing = settings(), settings(remat=True)
    assert lowered(sparing).count("convolution") > lowered(plain).count("convolution")
    runs = [loop.fit(regression(config), config, None).arrays for config in (plain, sparing)]
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-5), *runs)


def test_bfloat16_reaches_the_layers_alone_and_still_learns():
    config = settings(precision="bfloat16", steps=60)
    products = [
        line for line in lowered(config).splitlines() if re.search("dot_general|convolution", line)
    ]
    [outside] = [line for line in products if "bf16" not in line]
    assert len(products) > 3 and "HIGHEST" in outside

    trained = loop.fit(regression(config), config, None)
    losses = trained.history["loss"][1]
    assert losses[-1] < losses[0] / 10
    assert {leaf.dtype.name for leaf in jax.tree.leaves(trained.arrays)} == {"float32"}


def test_a_workdir_refuses_what_would_spoil_its_run(tmp_path):
    scene = Cube(np.ones((2, 3, 1))).as_scene()
    workdir.record(tmp_path, settings(seed=5))
    workdir.record(tmp_path, settings(), scene)  # Nothing was trained, so nothing is lost.
    (tmp_path / "checkpoints/4").mkdir(parents=True)
    workdir.record(tmp_path, settings(steps=20), scene)
    with pytest.raises(UserError, match="seed was 0 and is 1"):
        workdir.record(tmp_path, settings(seed=1), scene)
    with pytest.raises(UserError, match="scene was"):
        workdir.record(tmp_path, settings(), Cube(np.zeros((2, 3, 1))).as_scene())

    def claim(config):
        with workdir.locked(tmp_path, config):
            pass

    with pytest.raises(UserError, match="workdir of toy"):
        claim(configs.base("other"))
    with workdir.locked(tmp_path, settings()), pytest.raises(UserError, match="Another run"):
        claim(settings())
    (tmp_path / "config.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(UserError, match="format version 99"):
        claim(settings())


def test_validation_scores_its_folder_at_checkpoints_and_leaves_training_alone(tmp_path, unbroken):
    def evaluate(config, trained):
        assert config.data.eval == "third"
        ours = {"size": trained.arrays["maker"]["w"].sum(), "psnr": np.inf}
        return Report("", "", {"a": {OURS: ours, "baseline": {"size": 99}}}, []), None

    config = settings(**{"data.validation": "third", "data.eval": "test"})
    trained = loop.fit(gan(config), config, tmp_path, evaluate)
    assert_same(trained, unbroken)
    assert list(trained.history) == ["loss", "validation size"]
    steps, values = weights.load(tmp_path).history["validation size"]
    assert steps == [4, 8, 12] and len(set(values)) == 3
    assert values[-1] == pytest.approx(unbroken.arrays["maker"]["w"].sum())
    with pytest.raises(UserError, match=r"data\.validation=third: it must be empty"):
        loop.fit(gan(config), config, None)


def test_warm_up_and_weight_decay_shape_adams_steps():
    def moves(gradient, **keys):
        adam = optimizers.from_config(settings(**{f"optimizer.{k}": v for k, v in keys.items()}))
        state, found = adam.init(value := jnp.full(1, 2.0)), []
        for _ in range(5):
            move, state = adam.update(jnp.full(1, gradient), state, value)
            found.append(-move[0] / 0.05)
        return found

    np.testing.assert_allclose(moves(3.0, warmup=4), [0.25, 0.5, 0.75, 1, 1], rtol=1e-4)
    np.testing.assert_allclose(moves(0.0, weight_decay=0.1), 0.2, rtol=1e-4)

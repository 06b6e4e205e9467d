"""What every method promises, at smoke size."""

import multiprocessing
import os
import re
import signal
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import chex
import jax
import numpy as np
import pytest

import hsijax
from hsijax import config as configs
from hsijax import methods
from hsijax.cube import Encoding
from hsijax.data.samples import indian_pines
from hsijax.inference import blocks, tiler
from hsijax.inference.tiler import MAIN
from hsijax.methods.ubf.generation import Sampler
from hsijax.methods.ubf.prediction import as_trained
from hsijax.sensors import aviris
from hsijax.training import loop
from tests.scenes import PLACE, pair, sentinel


def pines(rows, columns, bands=slice(None), stripe=slice(0)):
    cube, _ = indian_pines()
    data = cube.data[:rows, :columns, bands].copy()
    data[:, stripe] = np.nan
    return hsijax.Cube(data, wavelengths=cube.wavelengths[bands], **PLACE)


INPUTS = {
    "cos2a": sentinel,
    "inss": lambda: pines(20, 28, [29, 14, 4]),
    "ipnet": lambda: pines(40, 56, stripe=slice(20, 23)),
    "rdn_dl": lambda: pines(20, 28),
    "ubf": None,  # It takes no input.
}


def result(model):
    make = INPUTS[model.config.method]
    return model.predict(make()) if make else next(model.sample(1))[MAIN]


def settings(run):
    """Those of the run in this folder. The notebooks' tests score the embedded scenes whole."""
    scored = run.with_name("scored.tif")
    if not scored.exists():
        simulated = hsijax.Cube(pair().cube, wavelengths=aviris.WAVELENGTHS)
        hsijax.write(scored, simulated if run.name == "cos2a" else pines(64, 64))
    return {"batch_size": 4, "data.eval": scored}


def train_until(step, run, workdir):
    """Repeats a run's last stage up to a step, and stops it as Ctrl-C would."""
    method, add = run.name, loop._Curves.add
    config = configs.load(f"{method}:smoke", settings(run))

    def add_then_signal(curves, done, metrics):
        add(curves, done, metrics)
        if done == step and (workdir / "checkpoints").exists():
            signal.raise_signal(signal.SIGINT)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop._Curves, "add", add_then_signal)
        methods.training(method).train(config, workdir)


def call(function, *arguments):
    assert jax.device_count() == 4
    globals()[function](*arguments)


@pytest.fixture(scope="module")
def on_four_devices():
    """Calls a function of this module in another process, which all its tests share."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with mock.patch.dict(os.environ, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu"):
            pool.submit(os.getpid).result()
        yield lambda *arguments: pool.submit(call, *arguments).result()


@pytest.fixture(scope="module", params=configs.built_in())
def workdir(request, command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / request.param
    keys = (f"--config.{key}={value}" for key, value in settings(folder).items())
    assert command(f"--config={request.param}:smoke", *keys, f"--workdir={folder}") == 0
    return folder


def test_a_run_is_exported_loaded_and_predicts(workdir, tmp_path):
    assert {"metrics.json", "report.html", "cube.tif"} <= {path.name for path in workdir.iterdir()}
    model = hsijax.load(workdir)
    model.export(tmp_path / "weights.npz")
    cube = result(model)
    assert np.isfinite(cube.data).all() and cube.data.std() > 0
    assert len(cube.wavelengths) == cube.data.shape[2] > 100
    assert cube.crs == (INPUTS[workdir.name] and PLACE["crs"])
    np.testing.assert_array_equal(result(hsijax.load(tmp_path / "weights.npz")).data, cube.data)


def test_a_run_passed_from_one_device_to_four_and_back_ends_alike(
    workdir, on_four_devices, tmp_path
):
    method = workdir.name
    train_until(2, workdir, tmp_path)
    on_four_devices("train_until", 4, workdir, tmp_path)
    halfway = hsijax.load(tmp_path).weights
    config = configs.load(f"{method}:smoke", settings(workdir) | {"readers": 3})
    resumed = methods.training(method).train(config, tmp_path)

    def distance(weights):
        pairs = zip(*map(jax.tree.leaves, (weights.arrays, unbroken.arrays)), strict=True)
        return sum(np.abs(np.float32(a) - np.float32(b)).sum() for a, b in pairs)

    unbroken = hsijax.load(workdir).weights
    assert halfway.facts["steps"] == 4
    assert distance(resumed) < 0.01 * distance(halfway)


@pytest.mark.parametrize("method", configs.built_in())
def test_a_prepared_dataset_trains_in_bfloat16_with_remat(method, command, tmp_path):
    data = np.tile(pair().cube, (3, 3, 1))[:72, :80]
    hsijax.write(tmp_path / "cubes/a.tif", hsijax.Cube(data, wavelengths=aviris.WAVELENGTHS))
    assert command("--mode=prepare", f"--input={tmp_path}/cubes", f"--output={tmp_path}/set") == 0
    keys = {"data.train": tmp_path / "set", "steps": 2, "precision": "bfloat16", "remat": True}
    config = configs.load(f"{method}:smoke", keys)
    trained = methods.training(method).train(config, None)
    assert re.search(r"/set\b|cubes from files", trained.facts["trained_on"])
    assert np.isfinite(trained.history["loss"][1]).all()
    assert not any(np.asarray(leaf).dtype == "bfloat16" for leaf in jax.tree.leaves(trained.arrays))


def test_keys_that_training_settled_are_refused(workdir):
    key = next(k for k, v in hsijax.load(workdir).weights.model.items() if type(v) is int)
    with pytest.raises(hsijax.UserError, match=f"model.{key} contradicts"):
        hsijax.load(workdir, {f"model.{key}": 77})


def pure_function(model):
    """What converts a tile or draws a sample, and two inputs for it."""
    if methods.generates(model.config):
        sampler = Sampler.of(as_trained(model.config, model.weights), model.weights.arrays)

        def sample(seed):
            keys = jax.random.key(seed)[None]
            return sampler.generator.sample(sampler.variables, np.zeros(1, int), keys)

        return sample, [0, 1]
    method = methods.prediction(model.config.method)
    scene = method.interpret(model.config, INPUTS[model.config.method]().as_scene())
    plan = method.plan(model.config, model.weights, scene)
    side = 2 * plan.halo + 2 * plan.grid
    windows = [
        (range(at, at + side), range(side)) for at in (0, -side // 2 // plan.grid * plan.grid)
    ]
    inputs = [tiler.prepared(plan, scene, window) for window in windows]
    forms = ((MAIN, (0, 1), Encoding()),)
    crop = ((0, 2 * plan.grid * plan.scale),) * 2
    return lambda each: blocks.convert(plan.compute, each, crop, forms)[MAIN], inputs


def under_each_transform(workdir, output):
    """Saves the results for two inputs. It needs several devices."""
    compute, inputs = pure_function(hsijax.load(workdir))
    chex.clear_trace_counter()  # It counts by source code, which the methods share here.
    both = jax.tree.map(lambda *parts: np.stack(parts), *inputs)
    alone = np.stack([*map(jax.jit(chex.assert_max_traces(compute, n=1)), inputs)])
    np.savez(output, jit=alone, vmap=jax.jit(jax.vmap(compute))(both), pmap=jax.pmap(compute)(both))


def test_the_network_gives_the_same_under_jit_vmap_and_pmap(workdir, on_four_devices, tmp_path):
    on_four_devices("under_each_transform", workdir, tmp_path / "results.npz")
    alone, *others = np.load(tmp_path / "results.npz").values()
    assert not np.allclose(*alone)
    for together in others:
        chex.assert_trees_all_close(together, alone, atol=1e-3 * np.abs(alone).max())

import json
import shutil
from unittest import mock

import jax
import numpy as np
import pytest

import hsijax
from hsijax import config as configs
from hsijax.evaluation import metrics
from hsijax.inference import weights
from hsijax.methods.cos2a import delivery, evaluation, pairs, published, task, training
from hsijax.methods.cos2a.survey import survey
from hsijax.sensors import aviris, optics
from hsijax.sensors.blocks import block_copy, block_mean
from tests.scenes import delivered, pair, sentinel


def truth(data=None):
    return hsijax.Cube(pair().cube if data is None else data, wavelengths=aviris.WAVELENGTHS)


@pytest.fixture(scope="module")
def run(command, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("run")
    assert command("--config=cos2a:smoke", f"--workdir={workdir}") == 0
    return workdir


@pytest.fixture
def folder(tmp_path):
    """One pair, cropped off the 60 m grid."""
    hsijax.write(tmp_path / "pairs/a/hyperspectral.tif", truth(pair().cube[2:, 5:]))
    hsijax.write(tmp_path / "pairs/a/sentinel2.tif", sentinel(pair().sentinel[2:, 5:]))
    return tmp_path / "pairs"


def test_a_run_leaves_a_cube_scores_and_a_report(run):
    scores = json.loads((run / "metrics.json").read_text())
    assert scores["psnr"] > scores["baselines"]["ridge"]["psnr"] + 3
    assert "simulated" in scores["summary"]
    assert (run / "report.html").read_text().count("data:image/png") == 4
    assert hsijax.read(run / "cube.tif").data.shape == (96, 96, 172)


def test_a_resumed_run_ends_with_the_parameters_of_an_unbroken_one(run, tmp_path):
    shutil.copytree(run / "checkpoints/5", tmp_path / "checkpoints/5")
    resumed = training.train(configs.load("cos2a:smoke"), tmp_path)
    jax.tree.map(np.testing.assert_array_equal, resumed.arrays, weights.load(run).arrays)
    assert np.abs(resumed.arrays["params"]["lift"]["Dense_3"]["kernel"]).max() > 0


def test_eval_scores_a_workdirs_weights_on_pairs(run, folder, command, tmp_path, capsys):
    shutil.copy(run / "weights.npz", tmp_path)
    flags = "--mode=eval", f"--workdir={tmp_path}", f"--config.data.eval={folder}"
    assert command("--config=cos2a", *flags) == 0
    assert f"the weights in {tmp_path} (10 steps" in capsys.readouterr().err
    scores = json.loads((tmp_path / "metrics.json").read_text())
    assert list(scores["scenes"]) == ["a"] and scores["psnr"] > 30


def test_crops_of_pairs_stay_on_the_grid_and_in_register(folder):
    (source,) = pairs.from_folder(configs.load("cos2a"), folder)
    for seed in range(5):
        observed, sharp, *_ = source.crop(np.random.default_rng(seed), 12)
        expected = block_copy(block_mean(sharp, 6), 6)
        np.testing.assert_allclose(observed[..., 9], expected[..., 9], atol=1e-5)
        np.testing.assert_allclose(observed[..., 7], sharp[..., 7], atol=1e-5)


def test_calibration_brings_a_reference_to_the_sensors_light(folder):
    hsijax.write(folder / "a/hyperspectral.tif", truth(1.5 * pair().cube[2:, 5:]))
    (source,) = pairs.from_folder(configs.load("cos2a", {"data.calibrate": True}), folder)
    assert np.median(source.whole().cube / pair().cube[6:, 6:]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("kind", ["pair", "cube"])
def test_scores_can_be_calibrated_while_training_is_not(kind, folder, monkeypatch):
    hsijax.write(folder / "a/hyperspectral.tif", truth(1.5 * pair().cube[2:, 5:]))
    if kind == "cube":
        (folder / "a/sentinel2.tif").unlink()
    config = configs.load("cos2a", {"evaluation.calibrate": True, "data.eval": folder})
    [source], [plain] = (pairs.from_folder(c, folder) for c in (config, configs.load("cos2a")))
    crops = (each.crop(np.random.default_rng(0), 12).cube for each in (source, plain))
    np.testing.assert_array_equal(*crops)

    observed, _, cube, _ = plain.whole()
    monkeypatch.setattr(evaluation, "convert", lambda *_: cube)
    monkeypatch.setattr(evaluation, "figures", mock.Mock())
    report, _ = evaluation.evaluate(config, hsijax.load("cos2a").weights)
    nearest = cube[..., [0, 3, 10, 22, 27, 31, 35, 40, 44, 52, 109, 152]]
    gain = (nearest * observed).sum(-1, keepdims=True) / (nearest**2).sum(-1, keepdims=True)
    [scores] = report.scores.values()
    expected = pytest.approx(metrics.rmse(gain * cube, cube), rel=1e-3)
    assert (scores["hsijax"]["rmse"], scores["hsijax"]["calibrated_rmse"]) == (0, expected)


def test_the_paper_simulates_from_the_172_bands_and_scores_every_pixel(tmp_path):
    cube = np.full((16, 10, 224), 0.9, np.float32)
    cube[..., aviris.KEPT] = pair().cube[:16, :10]
    hsijax.write(tmp_path / "a.tif", hsijax.Cube(cube))

    def whole(keys):
        return pairs.from_folder(configs.load("cos2a:paper", keys), tmp_path)[0].whole()

    observed, sharp, kept, _ = whole({})
    np.testing.assert_allclose(kept, pair().cube[:16, :10], atol=1e-6)
    np.testing.assert_allclose(sharp[..., 0], kept[..., 0], atol=1e-6)
    blocks = block_copy(block_mean(sharp, 2), 2)
    np.testing.assert_allclose(observed[..., 5], blocks[..., 5], atol=1e-6)
    assert all(np.isfinite(each + kept).all() for each in evaluation.baselines(observed).values())
    np.testing.assert_allclose(whole({"edition": 2}).sharp[..., 0], 0.9, atol=1e-6)
    assert whole({"edition": 2, "data.bands": "11-103,117-151,171-214"}).sharp[..., 0].max() < 0.8


def test_a_published_run_of_edition_2_resumes_on_the_bands_that_it_had(command, tmp_path):
    stored = configs.load("cos2a:paper", {"edition": 2}).to_dict()
    del stored["data"]["full_range"], stored["model"]["width"], stored["evaluation"]
    (tmp_path / "checkpoints/1").mkdir(parents=True)
    (tmp_path / "config.json").write_text(json.dumps({"format_version": 2, "config": stored}))
    with mock.patch.object(training, "train", side_effect=hsijax.UserError("reached")) as train:
        command("--config=cos2a:paper", f"--workdir={tmp_path}")
    assert train.call_args.args[0].data.full_range
    assert published.network(stored["model"]).width is None


def test_the_response_is_known_for_simulated_input_alone(folder):
    config = configs.load("cos2a:paper")
    arrays = {"params": {}, "response": np.zeros((12, 172))}
    trained = weights.Weights("cos2a", configs.flatten(config), arrays, {})

    def response(source):
        return published.Converter.build(
            *evaluation.informed(config, trained, source), None
        ).response

    for source in (
        *pairs.simulated(config),
        *pairs.from_folder(config, folder / "a/hyperspectral.tif"),
    ):
        clean = source.whole()
        seen = clean.cube @ response(source).T
        np.testing.assert_allclose(seen[..., 1:], clean.sentinel[..., [2, 3, 7]], atol=1e-5)
    assert response(*pairs.from_folder(config, folder)) is None
    assert not config.predict.known_response  # Weights store it, and would take it to real scenes.


@pytest.mark.parametrize(("response", "other"), [("average", "curves"), ("curves", "average")])
def test_the_baselines_ridge_is_fitted_to_the_response_of_its_input(response, other):
    [source] = pairs.simulated(configs.load("cos2a:paper", {"data.response": response}))
    crops = [source.crop(np.random.default_rng(seed), 6) for seed in range(60)]
    sharp, cube = (np.vstack([crop[part] for crop in crops]) for part in (1, 2))

    def bias(name):
        return np.abs((evaluation.baselines(sharp, name)["ridge"] - cube).mean(axis=(0, 1)))[
            22:34
        ].mean()

    assert bias(source.response) < bias(other) / 2


def test_real_scenes_are_registered_at_half_their_resolution(tmp_path):
    sharp = pair(96, 96).sharp
    hsijax.write(tmp_path / "scene.tif", sentinel(delivered(sharp, shift=(1, -1))))
    [scene] = delivery.real_scenes(tmp_path)
    expected = block_mean(delivered(sharp, (0.8,) * 4), 2)
    moved = block_mean(delivered(sharp, shift=(1, -1)), 2)
    errors = [(each - expected)[2:-2, 2:-2, 4:7].std() for each in (scene.load().data, moved)]
    assert errors[0] < 0.25 * errors[1]

    whole = sentinel(delivered(sharp, shift=(1, -1))).as_scene()
    part = delivery.at_20_m(whole, survey(whole)).window(slice(20, 31), slice(7, 30))
    np.testing.assert_allclose(part[..., 1:9], scene.load().data[20:31, 7:30, 1:9], atol=1e-4)


def test_real_scenes_and_real_pixels_join_the_training(tmp_path):
    hsijax.write(tmp_path / "real/scene.tif", sentinel())
    pixels = pair().cube[0, :20]
    np.savez(tmp_path / "pixels.npz", spectra=pixels, wavelengths=aviris.WAVELENGTHS)
    keys = {"data.sentinel2": tmp_path / "real", "data.spectra": tmp_path / "pixels.npz"}
    config = configs.load("cos2a:smoke", keys)
    built = task.subspace_task(config, pairs.simulated(config))
    assert "20 real pixels; 1 real Sentinel-2" in built.facts["trained_on"]
    batch = built.examples.batch(40)[0]
    assert 0 < batch.known.mean() < 1 and batch.given[..., [1, 2, 3, 7]].all()
    assert not batch.given[batch.known == 0].all(axis=(0, 1))[[0, 4, 5, 6, 8, 9, 10, 11]].any()
    assert not np.moveaxis(batch.seen.bands, -1, 1)[~batch.seen.present].any()


def test_a_turned_crop_of_a_pair_knows_where_its_bands_now_lie(tmp_path):
    hsijax.write(tmp_path / "a/hyperspectral.tif", truth())
    hsijax.write(tmp_path / "a/sentinel2.tif", sentinel(delivered(pair().sharp, shift=(1, 2))))
    (source,) = pairs.from_folder(configs.load("cos2a"), tmp_path)
    for seed in range(12):
        observed, sharp, _, found = source.crop(np.random.default_rng(seed), 36)
        error = optics.observe(sharp[..., 5], 2, found[1]) - observed[::2, ::2, 5]
        assert error[3:-3, 3:-3].std() < 0.05 * observed[..., 5].std()


def test_simulated_optics_range_from_none_to_beyond_real():
    sharp, rng = pair().sharp[:12, :12], np.random.default_rng(0)
    found = [delivery.simulate(rng, sharp, 0.8).optics[1] for _ in range(200)]
    blurs, shifts = np.array([o.blur for o in found]), np.array([o.shift for o in found])
    assert blurs.min() == 0 and blurs.max() > 1.1 and np.abs(shifts).max() > 1
    flawless = delivery.simulate(rng, sharp, 0).sentinel
    np.testing.assert_allclose(flawless, pair().sentinel[:12, :12], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "cube", "message"),
    [
        ("x.tif", hsijax.Cube(np.ones((6, 7, 100))), "has no wavelengths"),
        ("x.tif", hsijax.Cube(np.ones((6, 7, 2)), wavelengths=[460, 500]), "no band near 2397"),
        ("x.tif", hsijax.Cube(np.full((6, 7, 224), 900)), "needs reflectance"),
        ("a/sentinel2.tif", hsijax.Cube(np.ones((6, 7, 12))), "half a pair"),
    ],
)
def test_unsuitable_training_data_is_refused(name, cube, message, tmp_path):
    hsijax.write(tmp_path / name, cube)
    with pytest.raises(hsijax.UserError, match=message):
        pairs.from_folder(configs.load("cos2a"), tmp_path)


def test_the_paper_preset_has_the_published_size_and_schedule():
    config = configs.load("cos2a:paper")
    built = training.published_task(config, pairs.simulated(config))
    key, batch = jax.random.key(0), built.examples.batch(config.batch_size)[0]
    state = jax.eval_shape(built.init, key)
    assert sum(leaf.size for leaf in jax.tree.leaves(state.params)) == 746_662
    assert [part.shape for part in batch] == [(8, 64, 64, 12), (8, 64, 64, 172)]
    assert config.steps * config.batch_size == 30 * 20_000


@pytest.mark.parametrize(("key", "value"), [("width", 30), ("groups", 3), ("stages", 0)])
def test_an_impossible_published_network_is_refused(key, value):
    with pytest.raises(hsijax.UserError, match=f"model.{key}={value}"):
        training.train(configs.load("cos2a:paper_cpu", {f"model.{key}": value}), None)


def test_the_published_pipeline_trains_on_cubes_and_predicts(tmp_path, monkeypatch):
    hsijax.write(tmp_path / "cubes/a.tif", truth())
    small = {"steps": 2, "batch_size": 1, "data.crop": 8, "model.stages": 2, "model.blocks": 0}
    config = configs.load("cos2a:paper", small | {"data.train": tmp_path / "cubes"})
    training.train(config, tmp_path / "run")

    monkeypatch.setattr(published, "TILE", 24)
    scene = sentinel(pair().sentinel[:24, :35].copy())
    scene.data[3, 4] = np.nan
    result = hsijax.load(tmp_path / "run").predict(scene).data
    assert np.argwhere(np.isnan(result).any(axis=-1)).tolist() == [[3, 4]]
    assert np.nanmin(result) >= 0
    assert np.linalg.matrix_rank(result[4:, :24].reshape(-1, 172), tol=1e-3) <= 10
    assert np.nanmean(result) == pytest.approx(scene.data[4:].mean(), rel=0.3)

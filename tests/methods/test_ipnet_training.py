import json
import shutil

import jax
import numpy as np
import pytest
from PIL import Image
from skimage import feature
from skimage.metrics import structural_similarity

import hsijax
from hsijax import config as configs
from hsijax.inference import weights
from hsijax.methods.ipnet import benchmark, evaluation, examples, losses, networks, training
from tests.methods.fields import HOLES, cube, damaged, fields

SMALL_PAPER = {
    "steps": 2,
    "batch_size": 1,
    "data.crop": 24,
    "model.width": 4,
    "model.blocks": 0,
    "loss.adversarial": 0.0,
    "loss.gradient": 0.0,
}


@pytest.fixture(scope="module")
def run(command, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("run")
    assert command("--config=ipnet:smoke", f"--workdir={workdir}") == 0
    return workdir


@pytest.fixture
def folder(tmp_path):
    for seed in range(3):
        hsijax.write(tmp_path / f"cubes/{seed}.tif", cube(fields(seed=seed)))
    return tmp_path / "cubes"


def test_with_no_input_indian_pines_is_repaired_by_the_papers_protocol(run):
    scores = json.loads((run / "metrics.json").read_text())
    zeros, biharmonic = (scores["baselines"][name] for name in ("zeros", "biharmonic"))
    assert zeros["psnr"] == pytest.approx(17.75, abs=0.01)  # the paper's Table III
    assert zeros["ssim"] == pytest.approx(0.722, abs=0.002)
    assert scores["baselines"]["mean spectrum"]["psnr"] == pytest.approx(32.0, abs=0.05)
    assert scores["psnr"] > biharmonic["psnr"] == pytest.approx(38.14, abs=0.02)
    assert (run / "report.html").read_text().count("data:image/png") == 4
    assert np.isfinite(hsijax.read(run / "cube.tif").data).all()


def test_a_resumed_run_ends_with_the_parameters_of_an_unbroken_one(run, tmp_path):
    shutil.copytree(run / "checkpoints/5", tmp_path / "checkpoints/5")
    resumed = training.train(configs.load("ipnet:smoke"), tmp_path)
    jax.tree.map(np.testing.assert_array_equal, resumed.arrays, weights.load(run).arrays)


def test_eval_damages_and_scores_clean_cubes(run, folder, command, tmp_path):
    flags = f"--weights={run}", f"--workdir={tmp_path}/eval", f"--config.data.eval={folder}/0.tif"
    assert command("--config=ipnet", "--mode=eval", *flags, "--config.data.masks=clouds") == 0
    scores = json.loads((tmp_path / "eval/metrics.json").read_text())
    assert scores["psnr"] > scores["baselines"]["zeros"]["psnr"] + 6
    assert "simulated masks (clouds)" in scores["summary"]


def test_the_published_model_starts_from_photographs_without_attention(folder, tmp_path):
    Image.fromarray((fields(bands=3) / 30).astype(np.uint8)).save(tmp_path / "photograph.png")
    first = SMALL_PAPER | {"data.train": tmp_path / "photograph.png", "model.attention": ""}
    before = training.train(configs.load("ipnet:paper", first), tmp_path / "rgb")
    second = {"data.train": folder, "warm_start": tmp_path / "rgb", "seed": 1}
    after = training.train(configs.load("ipnet:paper", SMALL_PAPER | second), tmp_path / "run")
    old, new = (each.arrays["params"]["generator"] for each in (before, after))
    assert 0 < np.abs(old["stage2"]["kernel"] - new["stage2"]["kernel"]).max() < 0.004
    assert new["head"]["kernel"].shape == (7, 7, 4, 12) and "stage1_attention" in new
    assert after.facts["trained_on"].startswith("2 of the cubes")

    model, truth = hsijax.load(tmp_path / "run"), fields()
    whole = model.predict(cube(damaged(truth))).data
    np.testing.assert_array_equal(whole[~HOLES], truth[~HOLES])
    grey = np.clip((truth.min() + truth.max()) / 2, truth.min((0, 1)), truth.max((0, 1)))
    np.testing.assert_allclose(np.median(whole[HOLES], 0), grey, rtol=0.25)  # It is untrained.
    with pytest.raises(hsijax.UserError, match="trained on 12 bands"):
        model.predict(cube(damaged(fields(bands=5))))
    with pytest.raises(hsijax.UserError, match="holds another network"):
        training.train(configs.load("ipnet:smoke", second), None)


def test_only_the_published_model_needs_one_sensor(folder):
    hsijax.write(folder / "3.tif", cube(fields(bands=5)))
    config = configs.load("ipnet", {"data.train": folder})
    scenes = examples.clean_scenes(config, benchmark.split(config)[0])
    batch = examples.dataset(examples.from_clean(config, scenes, networks.SUBSPACE), 0, True)
    assert batch.batch(12)[0].start.shape == (12, 48, 48, 8)
    with pytest.raises(hsijax.UserError, match="has 5 bands"):
        training.train(configs.load("ipnet:paper", {"data.train": folder}), None)


def test_a_mask_is_refused_where_there_is_no_input():
    with pytest.raises(hsijax.UserError, match="unless there is an --input"):
        training.train(configs.load("ipnet", {"mask": "mask.png"}), None)


def test_the_paper_preset_has_the_published_size():
    config = configs.load("ipnet:paper")
    draw = examples.from_clean(config, [cube(fields(256, 256, 63)).as_scene()], networks.PUBLISHED)
    task, key = training.task(config, draw, ""), jax.random.key(0)
    state, batch = jax.eval_shape(task.init, key), task.examples.batch(config.batch_size)[0]

    def count(params):
        return sum(leaf.size for leaf in jax.tree.leaves(params))

    assert count(state.generator.params) == 11_158_591
    assert {view: count(p) for view, p in state.discriminators.params.items()} == {
        "global": 2_826_177,
        "local": 2_826_177,
    }
    assert batch.truth.shape == (8, 256, 256, 63) and batch.truth.max() == pytest.approx(1)
    assert not batch.start[batch.holes].any()


def test_soft_edges_lie_on_cannys_and_have_a_gradient():
    image = np.zeros((1, 40, 40, 1), np.float32)
    image[:, 12:28, 12:28] = 0.5
    soft, hard = (
        jax.jit(losses.edges)(image)[0, ..., 0],
        feature.canny(image[0, ..., 0])[3:-3, 3:-3],
    )
    assert soft[hard].min() > 0.95 and soft[:4].max() < 0.1
    assert np.abs(jax.jit(jax.grad(losses.gradient))(0.2 * image, image)).max() > 1e-4


def test_l1_is_per_hidden_pixel_and_variation_is_squared():
    truth, hidden = np.zeros((1, 48, 56, 2)), HOLES[None]
    assert losses.l1(truth + 0.5 * hidden[..., None], truth, hidden) == pytest.approx(0.5)
    assert losses.variation(truth + 3.0 * np.arange(56)[:, None]) == pytest.approx(9)


def test_volumetric_ssim_is_scikit_images_away_from_the_edges():
    truth = benchmark.unit(fields(bands=30))
    estimate = np.nan_to_num(damaged(truth))
    options = {"gaussian_weights": True, "use_sample_covariance": False, "full": True}
    _, expected = structural_similarity(truth, estimate, data_range=1, **options)
    ssim = evaluation.score(truth, damaged(truth), estimate)["ssim"]
    assert ssim == pytest.approx(expected.mean(), abs=0.005)

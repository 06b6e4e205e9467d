"""The published network: that it learns, and how it is trained and scored."""

from unittest import mock

import jax
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import hsijax
from hsijax import config as configs
from hsijax.inference.weights import Weights
from hsijax.methods.ipnet import benchmark, evaluation, examples, networks, repair, training
from hsijax.models.patch_discriminator import PatchDiscriminator
from tests.methods.fields import HOLES, cube, damaged, fields, rmse

TRUTH = fields(bands=4)
SMALL = {"data.crop": 24, "model.width": 4, "model.blocks": 0, "batch_size": 2}
QUICK = SMALL | {"loss.adversarial": 0.0, "loss.gradient": 0.0}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(evaluation, "figures", mock.Mock())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ipnet")
    for seed in range(2):
        hsijax.write(folder / f"cubes/{seed}.tif", cube(fields(bands=6, seed=seed)))
    for name, mask in {"mask": HOLES, "small": HOLES[:32, :32], "blank": 0 * HOLES}.items():
        Image.fromarray(255 * mask.astype(np.uint8)).save(folder / f"{name}.png")
    return folder


@pytest.fixture(scope="module")
def fitted():
    """A fit to the good pixels of the damaged cube."""
    keys = {"steps": 400, "data.crop": 40, "model.width": 8, "optimizer.learning_rate": 3e-3}
    config = configs.load("ipnet:paper_cpu", QUICK | keys)
    return config, training.train(config, None, cube(damaged(TRUTH)).as_scene())


def test_the_narrow_preset_changes_only_sizes_and_rates():
    paper, narrow = (configs.flatten(configs.load(f"ipnet:{p}")) for p in ("paper", "paper_cpu"))
    assert {key for key in paper if paper[key] != narrow[key]} <= {
        *("preset", "steps", "batch_size", "data.crop"),
        *("optimizer.learning_rate", "optimizer.schedule"),
        *("model.width", "model.blocks", "discriminator.widths"),
    }


def test_its_error_in_the_holes_falls_below_the_mean_spectrums(fitted):
    whole = evaluation.repair(*fitted, cube(damaged(TRUTH)))[0].data
    assert rmse(TRUTH, whole) < 0.8 * rmse(TRUTH, evaluation.mean_spectrum(damaged(TRUTH)))


def test_scoring_shows_the_network_the_whole_cube_and_nothing_else(fitted, monkeypatch):
    monkeypatch.setattr(repair, "TILE", 32)
    given, weights = benchmark.unit(damaged(TRUTH)), fitted[1]
    apply = jax.jit(networks.build(weights.model).apply)
    direct = np.array(apply(weights.arrays, np.nan_to_num(given)[None], HOLES[None])[0])
    direct = direct.clip(np.nanmin(given, (0, 1)), np.nanmax(given, (0, 1)))
    scored = evaluation.repair(*fitted, cube(given))[0].data
    np.testing.assert_allclose(scored[HOLES], direct[HOLES], atol=1e-4)


def test_more_bands_than_the_weights_have_are_filled_in_groups(fitted, caplog):
    more = TRUTH[..., [0, 1, 2, 3, 0, 1, 2]]  # The groups are bands 1 to 4, and 4 to 7.
    whole, first, last = (
        evaluation.repair(*fitted, cube(damaged(part)))[0].data
        for part in (more, more[..., :4], more[..., 3:])
    )
    shared = (first[..., 3:] + last[..., :1]) / 2
    expected = np.dstack([first[..., :3], shared, last[..., 1:]])
    assert np.median(np.abs(whole - expected)[HOLES], axis=0).max() < 0.01  # Clipping differs.
    assert caplog.text.count("they fill groups of 4") == 1


def test_each_player_has_the_right_loss_and_its_step_lowers_it():
    judges = {"discriminator.widths": (4,), "discriminator.strides": (2,), "model.init_std": 0.2}
    alone = dict.fromkeys(("loss.l1", "loss.gradient", "loss.variation"), 0.0)
    config = configs.load("ipnet:paper", SMALL | judges | alone)
    draw = examples.from_clean(config, [cube(TRUTH).as_scene()], networks.PUBLISHED)
    task, key = training.task(config, draw, ""), jax.random.key(0)
    state, batch, step = jax.jit(task.init)(key), task.examples.batch(2)[0], jax.jit(task.step)

    @jax.jit
    def odds(view_params, norms, images):
        variables = {"params": view_params, "batch_stats": norms}
        return jax.nn.sigmoid(PatchDiscriminator((4,), (2,), True).apply(variables, images))

    generate = jax.jit(state.generator.apply_fn)
    fake = generate({"params": state.generator.params}, batch.start, batch.holes)
    on_real, on_fake = (
        np.array([
            odds(state.discriminators.params[view], state.spectral_norms[view], images * seen)
            for view, seen in (("global", 1), ("local", batch.holes[..., None]))
        ])
        for images in (batch.truth, fake)
    )  # fmt: skip
    after, before = step(state, batch, key)
    assert before["loss"] == pytest.approx(-0.1 * np.log(on_fake).mean(), rel=1e-5)
    expected = -np.log(on_real).mean() - np.log(1 - on_fake).mean()
    assert before["discriminators"] == pytest.approx(expected, rel=1e-5)

    for player, loss in (("generator", "adversarial"), ("discriminators", "discriminators")):
        moved = state._replace(**{player: getattr(after, player)})
        assert step(moved, batch, key)[1][loss] < before[loss]


def test_a_mask_file_stays_where_it_is_and_crops_can_be_blurred(folder):
    def batch(blur):
        keys = {"data.train": folder, "data.masks": folder / "small.png", "data.blur": blur}
        config = configs.load("ipnet:paper", QUICK | keys | {"data.crop": 32})
        draw = examples.from_clean(config, [cube(TRUTH).as_scene()], networks.PUBLISHED)
        return training.task(config, draw, "").examples.batch(6)[0]

    sharp, blurred = batch(1), batch(3)
    assert (sharp.holes == HOLES[:32, :32]).all()
    expected = ndimage.convolve(sharp.truth, np.full((1, 3, 3, 1), 1 / 9))
    np.testing.assert_allclose(blurred.truth, expected, atol=1e-6)


def test_each_mask_is_scored_apart_on_the_chosen_bands(folder):
    keys = {"data.eval": folder / "cubes/0.tif", "data.masks": f"mixed,{folder}/mask.png"}
    config = configs.load("ipnet", keys | {"data.bands": "2-4"})
    weights = Weights("ipnet", configs.flatten(config), {}, {"steps": 0, "trained_on": "nothing"})
    report, result = evaluation.evaluate(config, weights)
    zeros = report.scores[str(folder / "cubes/0.tif")]["zeros"]
    apart = [zeros[f"psnr {name}"] for name in ("stripe", "stripes", "clouds", "mask.png")]
    assert len(set(apart)) == 4 and zeros["psnr"] == pytest.approx(np.mean(apart))
    lost = benchmark.unit(fields(bands=6)[..., 1:4]) * HOLES[..., None]
    assert apart[3] == pytest.approx(-10 * np.log10(np.mean(lost**2)), abs=1e-3)
    assert result.data.shape == (48, 56, 3)


def test_validation_is_scored_at_each_checkpoint(folder):
    data = {"data.train": folder / "cubes", "data.validation": folder / "cubes/0.tif"}
    keys = {"steps": 2, "checkpoint_every": 1, "data.masks": "stripe", "data.bands": "1-4"}
    weights = training.train(configs.load("ipnet:paper", QUICK | data | keys), None)
    assert weights.history["validation psnr"][0] == [1, 2] and weights.facts["channels"] == 4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data.masks": "stripe,fog"}, "or images that exist"),
        ({"data.masks": "{}/blank.png"}, "marks no pixel"),
        ({"data.masks": "{}/small.png"}, "is 32 x 32, but"),
        ({"data.masks": "{}/mask.png", "data.crop": "52"}, "at most 48"),
        ({"data.blur": "2"}, "odd number"),
        ({"data.blur": "3", "data.train": ""}, "1 without"),
        ({"data.bands": "1-3", "data.train": ""}, "scored in all its bands"),
    ],
)
def test_data_keys_that_cannot_be_followed_are_refused_before_training(keys, message, folder):
    keys = {key: value.format(folder) for key, value in ({"data.train": "{}/cubes"} | keys).items()}
    with pytest.raises(hsijax.UserError, match=message):
        training.train(configs.load("ipnet:smoke", keys), None)


def test_a_config_without_the_blur_key_draws_the_same_examples():
    config, older = configs.load("ipnet:paper", SMALL), configs.load("ipnet:paper", SMALL)
    del older.unlock().data["blur"]
    training._checked(older, None)
    scenes = [cube(TRUTH).as_scene()]
    ours, theirs = (examples.from_clean(c, scenes, networks.PUBLISHED) for c in (config, older))
    np.testing.assert_equal(*(draw(np.random.default_rng(0)) for draw in (ours, theirs)))

import copy
import dataclasses
import json

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import hsijax
from hsijax import config as configs
from hsijax.evaluation import metrics
from hsijax.evaluation.report import OURS
from hsijax.methods.ubf import distances, downstream, evaluation, gallery, sources, training
from hsijax.methods.ubf.distances import REFERENCE, Extractor
from hsijax.methods.ubf.sources import Source
from hsijax.methods.ubf.unmixer import Unmixer
from tests.evaluation.tiny_dinov2 import tiny_dinov2

WAVELENGTHS = np.linspace(420, 900, 12)


def cube(seed, shape=(32, 32)):
    noise = np.random.default_rng(seed).normal(size=(*shape, 12))
    data = 1000 + 900 * ndimage.gaussian_filter(noise, (1, 1, 2))
    return hsijax.Cube(data, wavelengths=WAVELENGTHS)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("ubf")
    hsijax.write(root / "cube.tif", cube(0))
    hsijax.write(root / "held_out/cube.tif", cube(1))
    for folder in ("photos", "held_out"):
        (root / folder).mkdir(exist_ok=True)
        values = np.random.default_rng(len(folder)).integers(1, 256, (32, 32, 3), np.uint8)
        Image.fromarray(values).save(root / folder / "photo.png")
    (root / "own.py").write_text("def mean(crops):\n    return crops.mean(axis=(1, 2))\n")
    return root


@pytest.fixture(scope="module")
def trained(root):
    """On 10 of the 12 bands, and with no modes."""
    keys = {"data.train": root / "cube.tif", "data.rgb": root / "photos", "data.bands": "2-11"}
    keys |= {"steps": 1, "unmixing.steps": 1, "model.modes": 0, "generator": "vdvae"}
    return training.train(configs.load("ubf:smoke", keys), root / "run")


def extractor(features):
    return Extractor.of(configs.load("ubf", {"evaluation.features": features}))


def scores(weights, monkeypatch, **keys):
    monkeypatch.setattr(gallery, "draw", lambda *_: [])
    config = configs.load("ubf:smoke", {f"evaluation.{k}": value for k, value in keys.items()})
    return evaluation.evaluate(config, weights)[0].scores["generated and real crops"]


def test_a_users_features_give_a_known_distance_in_the_cubes_units(root):
    real = np.random.default_rng(0).normal(500, 40, (60, 16, 16, 3))
    sets = {REFERENCE: real, "shifted": real + np.array([3, 0, 4])}
    found = distances.compare([sets], extractor(f"{root}/own.py:mean"))
    assert found["shifted"]["frechet"] == pytest.approx(25, rel=1e-3)


@pytest.mark.parametrize("features", ["", "dinov2"])
def test_our_features_and_dinov2_do_not_depend_on_the_cubes_units(features, tmp_path):
    chosen = extractor(features and f"dinov2:{tiny_dinov2(tmp_path)}")
    real = np.random.default_rng(0).uniform(0.1, 1, (40, 16, 16, 3))
    first, second = (
        distances.compare([{REFERENCE: unit * real, "dim": unit * real / 2}], chosen)["dim"]
        for unit in (1, 4000)
    )
    assert first["frechet"] == pytest.approx(second["frechet"], rel=1e-3)
    assert first["frechet"] > 0.1  # The reference's stretch serves both sets.


def test_sets_in_parts_score_as_whole_ones(root):
    real, other = np.random.default_rng(0).normal(size=(2, 50, 4, 4, 3))
    whole, parts = (
        distances.compare(
            ({REFERENCE: real[part], "other": other[part]} for part in split),
            extractor(f"{root}/own.py:mean"),
        )
        for split in (np.s_[:,], np.s_[:20, 20:])
    )
    assert whole == parts
    assert distances.parts(150, 256) == [64, 64, 22]


@pytest.mark.parametrize("result", ["crops[:, 0]", "crops[1:, 0, 0]", "crops[:, 0, 0] * 1e999"])
def test_features_of_the_wrong_form_are_refused(result, tmp_path):
    (tmp_path / "own.py").write_text(f"def f(crops):\n    return {result}\n")
    with pytest.raises(hsijax.UserError, match="one row of finite numbers"):
        distances.compare([{REFERENCE: np.ones((8, 4, 4, 3))}], extractor(f"{tmp_path}/own.py:f"))


def test_the_real_reference_shows_an_error_of_unmixing_that_the_remixed_one_hides(
    root, trained, monkeypatch
):
    arrays = copy.deepcopy(trained.arrays)
    arrays["unmixing"]["endmembers"] = arrays["unmixing"]["endmembers"] + 5000
    wrong, features = dataclasses.replace(trained, arrays=arrays), f"{root}/own.py:mean"
    real, remixed = (
        scores(wrong, monkeypatch, features=features, reference=name)
        for name in ("real", "remixed")
    )
    assert real[distances.TRAINING]["frechet"] == pytest.approx(3 * 5000**2, rel=0.1)
    assert real[evaluation.REAL]["frechet"] < 100**2 > remixed[distances.TRAINING]["frechet"]


def test_evaluation_in_parts_takes_each_sample_once(root, trained, monkeypatch):
    seen = []
    monkeypatch.setattr(distances, "_PART_PIXELS", 24 * 16**2)
    monkeypatch.setattr(distances, "compare", lambda drawn, _: seen.extend(drawn) or {})
    scores(trained, monkeypatch, samples=56)
    assert [len(sets[REFERENCE]) for sets in seen] == [24, 24, 8]
    cubes = np.stack([sample["cube"].data for sample in hsijax.load(root / "run").sample(56)])
    expected = Unmixer.of(trained).three_bands(cubes)
    np.testing.assert_allclose(np.concatenate([sets[OURS] for sets in seen]), expected, rtol=1e-4)


def test_the_command_scores_held_out_images_on_the_trained_bands(root, trained, tmp_path, command):
    flags = f"--weights={root}/run", f"--workdir={tmp_path}", f"--config.data.eval={root}/held_out"
    features = f"--config.evaluation.features=dinov2:{tiny_dinov2(tmp_path / 'model')}"
    assert command("--config=ubf:smoke", "--mode=eval", *flags, features) == 0
    found = json.loads((tmp_path / "metrics.json").read_text())
    assert "DINOv2" in found["details"]["features"] and "held-out cubes" in found["summary"]
    assert found["baselines"][distances.MIXTURE]["frechet"] > 0  # although the model has no modes
    truth = cube(1).data[..., 1:11]
    rmse = metrics.rmse(truth, Unmixer.of(trained).reconstruct(truth))
    assert found["rmse"] == pytest.approx(rmse, rel=1e-4)
    wavelengths = hsijax.read(tmp_path / "cube.tif").wavelengths
    np.testing.assert_allclose(wavelengths, WAVELENGTHS[1:11], atol=0.01)


def test_an_unknown_reference_is_refused():
    with pytest.raises(hsijax.UserError, match="real or remixed"):
        evaluation.extractor(configs.load("ubf", {"evaluation.reference": "raw"}))


def test_bands_are_selected_from_the_embedded_cube_too():
    ((scene, _),) = sources.cubes(configs.load("ubf", {"data.bands": "400-700nm"}))
    assert 25 < scene.shape[2] == len(scene.wavelengths) < 40


def test_every_pixel_of_every_held_out_cube_is_rebuilt(trained, monkeypatch):
    """The stand-in for the network errs in one corner of the last cube alone."""
    truth = cube(2, (40, 50)).data[..., :10]
    odd = truth.copy()
    odd[-5:, -5:] *= 2
    odd[:3, :3] = np.nan
    monkeypatch.setattr(Unmixer, "reconstruct", lambda _, x: np.minimum(x, truth.max()) + 1)
    monkeypatch.setattr(evaluation, "_WINDOW", 30)
    monkeypatch.setattr(evaluation, "_MOST_CUBES", 1)
    unmixer, cubes = Unmixer.of(trained), (truth, odd)
    held_out = [Source(hsijax.Cube(values).as_scene()) for values in cubes]
    found = evaluation.reconstruction(unmixer, held_out, held_out)[OURS]
    expected = [
        [
            metrics.psnr(x, rebuilt := unmixer.reconstruct(x), pooled=True),
            metrics.sam(x, rebuilt),
            metrics.rmse(x, rebuilt),
        ]
        for x in cubes
    ]
    assert list(found.values())[:3] == pytest.approx(np.mean(expected, axis=0), rel=1e-4)

    monkeypatch.setattr(evaluation, "_WINDOW", 50)
    found = evaluation.reconstruction(unmixer, held_out, held_out[1:])[OURS]
    assert found["ssim"] == pytest.approx(metrics.ssim(odd, rebuilt, np.nanmax(odd)))


def test_added_labels_fill_the_smallest_classes_first():
    assert downstream.balancing(np.array([0, 0, 0, 1, 2, 2]), 5).tolist() == [1, 1, 2, 0, 1]


def test_classifiers_see_block_means_of_whitened_components():
    small = cube(0, (64, 64)).data
    reduce = downstream.reduction(small.reshape(-1, 12), 128)
    found = reduce(small.repeat(2, axis=0).repeat(2, axis=1)).reshape(64 * 64, 12)
    np.testing.assert_allclose(np.cov(found[:, -6:].T), np.eye(6), atol=1e-3)

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, special

import hsijax
from hsijax import config as configs
from hsijax import io
from hsijax.data import folders
from hsijax.evaluation import metrics
from hsijax.inference import weights
from hsijax.methods.ubf import gallery, sources, training, unmixing
from hsijax.methods.ubf.sources import ColourTransfer, Source
from hsijax.methods.ubf.unmixer import Unmixer
from hsijax.training import workdir as workdirs
from hsijax.training.checkpoints import Checkpoints
from tests.scenes import files

WAVELENGTHS = np.linspace(420, 900, 12)
ENDMEMBERS = 1000 * (1.2 + np.sin(np.outer([1, 2, 3], np.arange(12) / 4 + 2)))
SMOKE = "--config=ubf:smoke"
NEWER_KEYS = (
    "data.classes",
    "unmixing.free_endmembers",
    "model.stylegan3.discriminator_gain",
    "model.stylegan3.half_life",
    "model.stylegan3.magnitude_decay",
    "model.vdvae.largest_bias",
    "model.vdvae.average_decay",
)


def mixture(seed, lead=(0, 0, 0), side=32, noise=0.0):
    rng = np.random.default_rng(seed)
    logits = 4 * ndimage.gaussian_filter(rng.normal(size=(side, side, 3)), (1, 1, 0)) + lead
    data = special.softmax(logits, axis=-1) @ ENDMEMBERS
    return hsijax.Cube(rng.normal(data, noise), wavelengths=WAVELENGTHS)


@pytest.fixture(scope="module")
def root(tmp_path_factory, command):
    """Two classes of cubes, photographs of a third, and a run on them in `run`."""
    root = tmp_path_factory.mktemp("ubf")
    hsijax.write(root / "cubes/field/a.tif", mixture(0, (3, 0, 0), noise=5))
    holed = mixture(1, (0, 3, 0), noise=5)
    holed.data[:3, :3] = np.nan
    hsijax.write(root / "cubes/town/b.tif", holed)
    (root / "photos/sea").mkdir(parents=True)
    for name, channels in (("c.jpg", 3), ("d.png", 4)):
        values = np.random.default_rng(2).integers(1, 256, (32, 32, channels), np.uint8)
        Image.fromarray(values).save(root / "photos/sea" / name)
    hsijax.write(root / "other/e.tif", hsijax.Cube(mixture(3).data[..., :9]))
    hsijax.write(root / "flat/f.tif", hsijax.Cube(np.ones((32, 32, 12)), wavelengths=WAVELENGTHS))
    shutil.copytree(root / "other", root / "mixed")
    shutil.copy(root / "cubes/field/a.tif", root / "mixed")
    assert command(SMOKE, f"--workdir={root}/run", *data_flags(root)) == 0
    return root


def data_flags(root):
    return [f"--config.data.train={root}/cubes", f"--config.data.rgb={root}/photos"]


def load_config(root, **overrides):
    keys = {"data.train": root / "cubes", "data.rgb": root / "photos"}
    return configs.load("ubf:smoke", keys | overrides)


def draw(source, count, seed=0, **overrides):
    model = hsijax.load(source, {f"predict.{key}": value for key, value in overrides.items()})
    return np.stack([sample["cube"].data for sample in model.sample(count, seed)])


def test_stylegan3_says_that_it_stays_in_float32(caplog):
    keys = {"generator": "stylegan3", "precision": "bfloat16", "data.train": "absent"}
    with pytest.raises(hsijax.UserError, match="absent"):
        training.train(configs.load("ubf:smoke", keys), None)
    assert "stay in float32" in caplog.text


def test_training_reports_scores_beside_baselines(root):
    found = json.loads((root / "run/metrics.json").read_text())
    assert 0 < found["frechet"] < found["baselines"]["white noise"]["frechet"]
    assert 0 < found["sam"] < 2  # Each cube's mean spectrum is over 7 degrees away.
    assert found["details"]["classes"] == ["field", "sea", "town"]
    assert "Nearest training crops" in (root / "run/report.html").read_text()


def test_photographs_become_cubes_of_their_own_shapes(root, tmp_path, command):
    flags = "--config=ubf", f"--weights={root}/run", f"--output={tmp_path}/out"
    assert command(*flags, f"--input={root}/photos") == 0
    cube, abundances = (
        hsijax.read(tmp_path / f"out/sea/c{end}.tif") for end in ("", ".abundances")
    )
    endmembers = io.read_library(tmp_path / "out/sea/c.endmembers.csv", reflectance=False).spectra
    np.testing.assert_allclose(cube.data, abundances.data @ endmembers, rtol=1e-4)
    np.testing.assert_allclose(cube.wavelengths, WAVELENGTHS, atol=1e-3)

    halves = np.full((32, 32, 3), 0.2)
    halves[:, 16:, 0] = 0.9
    made = hsijax.load(root / "run").predict(hsijax.Cube(halves)).data
    steps = np.abs(np.diff(made, axis=1)).sum(axis=(0, 2))
    assert steps.argmax() == 15
    assert command(*flags, f"--input={root}/cubes/field/a.tif") == 2


def test_prediction_writes_cubes_that_are_their_abundances_mixed(root, tmp_path, command):
    flags = "--config=ubf", "--mode=predict", f"--weights={root}/run", f"--output={tmp_path}"
    assert command(*flags, "--config.num_samples=3", "--config.seed=1") == 0
    endmembers = io.read_library(tmp_path / "endmembers.csv").spectra
    paths = sorted(tmp_path.glob("*.abundances.tif"))
    assert len(paths) == 3 and len(files(tmp_path)) == 7 and endmembers.min() > 0
    for path, expected in zip(paths, draw(root / "run", 3, seed=1), strict=True):
        abundances, cube = hsijax.read(path).data, hsijax.read(str(path).replace(".abundances", ""))
        assert abundances.min() >= 0 and np.allclose(abundances.sum(axis=-1), 1, atol=1e-5)
        np.testing.assert_allclose(cube.data, abundances @ endmembers, rtol=1e-4)
        np.testing.assert_allclose(cube.wavelengths, WAVELENGTHS, atol=0.01)
        np.testing.assert_array_equal(cube.data, expected)

    before = files(tmp_path)
    assert command(*flags, "--config.seed=2") == 2 and files(tmp_path) == before
    narrowing = "--config.output.wavelengths=400-500", "--config.output.quicklook"
    assert command(*flags, "--config.seed=1", "--overwrite", *narrowing) == 0
    assert hsijax.read(str(paths[0]).replace(".abundances", "")).data.shape == (16, 16, 2)
    assert len(list(tmp_path.glob("*.png"))) == 16


def test_a_sample_depends_on_the_seed_and_its_number_alone(root):
    many = draw(root / "run", 40)
    np.testing.assert_array_equal(draw(root / "run", 2), many[:2])
    assert len(np.unique([*many, *draw(root / "run", 2, seed=1)], axis=0)) == 42


def test_a_class_resembles_its_sub_folder_and_noise_the_sensors(root):
    model = Unmixer.of(weights.load(root / "run"))
    means = {
        path.parent.name: np.nanmean(model.reconstruct(hsijax.read(path).data), axis=(0, 1))
        for path in root.glob("cubes/*/*")
    }
    for name in means:
        drawn = draw(root / "run", 16, class_name=name).mean(axis=(0, 1, 2))
        assert min(means, key=lambda other: np.abs(means[other] - drawn).sum()) == name
    assert 4 < np.std(draw(root / "run", 4, noise=True) - draw(root / "run", 4)) < 7


@pytest.mark.parametrize("stage", ["unmixing", "run"])
def test_a_run_broken_off_in_either_stage_ends_the_same(stage, root, tmp_path, monkeypatch):
    save, saved = Checkpoints.save, []

    def failing(self, step, *rest):
        save(self, step, *rest)
        saved.append((self._folder.parent.name, step))
        if saved[-1] == (stage, 3):
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "save", failing)
    if stage == "run":
        shutil.copytree(root / "run/unmixing", tmp_path / "run/unmixing")
    with pytest.raises(KeyboardInterrupt):
        training.train(load_config(root), tmp_path / "run")
    training.train(load_config(root), tmp_path / "run")
    assert len(saved) == len(set(saved))
    np.testing.assert_array_equal(draw(tmp_path / "run", 2), draw(root / "run", 2))


@pytest.mark.parametrize("name", ["stylegan3", "vdvae"])
def test_the_other_generators_train_on_a_borrowed_unmixing_with_classes_or_none(
    name, root, tmp_path
):
    keys = {"generator": name, "unmixing.weights": root / "run", "data.classes": name != "vdvae"}
    trained = training.train(load_config(root, **keys), tmp_path)
    assert not (tmp_path / "unmixing").exists()
    own, lent = (weights.load(path).arrays["unmixing"] for path in (tmp_path, root / "run"))
    np.testing.assert_array_equal(own["endmembers"], lent["endmembers"])
    assert np.isfinite(draw(tmp_path, 2)).all()
    assert trained.facts["class_names"] == ([""] if name == "vdvae" else ["field", "sea", "town"])
    if name == "stylegan3":
        assert min(trained.history["r1"][1]) > 0
        signs, probabilities = (trained.history[key][1] for key in ("real sign", "augmentation"))
        assert [p > q for p, q in zip(probabilities, [0, *probabilities], strict=False)] == [
            sign > 0.6 for sign in signs
        ]


def test_validation_scores_the_generators_checkpoints_cheaply(root, monkeypatch):
    evaluate, asked = training.evaluate, []

    def watched(config, trained):
        asked.append((config.data.eval, config.evaluation.samples, config.predict.sampler))
        return evaluate(config, trained)

    monkeypatch.setattr(training, "evaluate", watched)
    monkeypatch.setattr(training, "_VALIDATION_SAMPLES", 16)
    keys = {"data.validation": root / "photos", "predict.sampler": "ancestral"}
    trained = training.train(load_config(root, **keys), None)
    assert asked == [(f"{root}/photos", 16, "fast")] * 2
    assert trained.history["validation frechet"][0] == [3, 6]


def test_a_published_run_of_edition_1_resumes_and_samples_as_it_began(root, tmp_path, command):
    """It names no edition, and has none of the keys that came with the second."""
    small = configs.flatten(load_config(root, **{"unmixing.weights": root / "run"}))
    kept = "model.encoder.", "model.vdvae.", "data.", "unmixing.weights", "evaluation.samples"
    keys = {key: small[key] for key in small if key.startswith(kept) and key not in NEWER_KEYS}
    keys |= {"generator": "vdvae", "steps": 2}
    config = configs.load("ubf:paper", keys | {"edition": 1})
    for key in ("edition", *NEWER_KEYS):
        del config.unlock()[key]
    workdirs.record(tmp_path, config)
    training.train(config, tmp_path)
    before = draw(tmp_path, 2)

    flags = [f"--config.{key}={value}" for key, value in keys.items()]
    assert command("--config=ubf:paper", f"--workdir={tmp_path}", *flags) == 0
    resumed = weights.load(tmp_path)
    assert resumed.config["batch_size"] == 8 and resumed.config["optimizer.weight_decay"] == 0
    assert resumed.facts["class_names"] == ["field", "sea", "town"]
    defaults = configs.load("ubf")
    assert all(resumed.config[key] == defaults[key] for key in NEWER_KEYS)
    np.testing.assert_array_equal(draw(tmp_path, 2), before)


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("--input=other/e.tif --output=out.tif --weights=run", "a photograph has red"),
        ("--output=out", "needs --weights"),
        ("--output=out.tif --weights=run", "samples go into a folder"),
        ("--output=out --weights=run --config.num_samples=0", "at least 1"),
        ("--output=out --weights=run --config.generator=vdvae", "contradicts"),
        ("--output=out --weights=run --config.predict.class_name=x", "one of field, sea, town"),
        ("--output=out --weights=run --config.predict.sampler=slow", "one of fast, ancestral"),
        ("--output=out --weights=run --config.area.pixels=0,0,4,4", "no area"),
        ("--config.generator=gan", "one of ddpm, stylegan3, vdvae"),
        ("--config.data.crop=20", "a multiple of 16"),
        ("--config.data.crop=48 --config.generator=stylegan3", "16, 32, 64"),
        ("--config.data.crop=48 --config.data.train=cubes", "Lower --config.data.crop"),
        ("--config.data.train=photos", "Give photographs as --config.data.rgb"),
        ("--config.data.train=mixed", "cubes of one sensor"),
        ("--config.data.train=flat", "must vary"),
        ("--config.data.train=cubes --config.data.eval=other", "cubes of one sensor"),
        ("--config.data.train=cubes --config.data.eval=photos", "cubes alone"),
        ("--config.data.train=cubes --config.data.validation=other", "cubes of one sensor"),
        ("--config.data.train=cubes --config.data.validation=photos", "validation=photos: it"),
        ("--config.generator=vdvae --config.model.vdvae.average_decay=1", "to below 1"),
        ("--config.generator=stylegan3 --config.model.stylegan3.half_life=-1", "at least 0"),
        ("--config.data.train=cubes --config.data.rgb=cubes", "a photograph has red"),
        ("--config.data.train=cubes --config.data.rgb=absent", "absent does not exist"),
        ("--config.data.train=cubes --config.data.rgb_bands=1,2,13", "from 1 to 12"),
        ("--config.data.train=cubes --config.model.endmembers=13", "from 2 to 12"),
        ("--config.data.train=other --config.unmixing.weights=run", "cubes of one sensor"),
        ("--config.model.endmembers=4 --config.unmixing.weights=run", "5, as in run"),
        ("--config.unmixing.steps=0", "at least 1"),
        ("--config.evaluation.features=absent.py:f", "FILE.py:FUNCTION"),
    ],
)
def test_a_mistake_is_refused_before_any_training(
    arguments, remedy, root, tmp_path, monkeypatch, command, capsys
):
    monkeypatch.chdir(root)
    workdir = [] if "--output" in arguments else [f"--workdir={tmp_path}"]
    assert command(SMOKE, *workdir, *arguments.split()) == 2
    assert remedy in capsys.readouterr().err
    assert not Path("out").exists() and not list(tmp_path.glob("**/checkpoints"))


def test_models_say_whether_they_predict_or_sample(root):
    with pytest.raises(hsijax.UserError, match="a photograph has red, green and blue"):
        hsijax.load(root / "run").predict(mixture(0))
    with pytest.raises(hsijax.UserError, match="Use predict"):
        hsijax.load("cos2a").sample(1)
    with pytest.raises(hsijax.UserError, match="No weights ship"):
        hsijax.load("ubf")


def test_with_no_data_the_cube_is_indian_pines():
    ((scene, _),) = sources.cubes(config := configs.load("ubf:smoke"))
    np.testing.assert_allclose(
        scene.wavelengths[sources.rgb_bands(config, scene)], (665, 560, 490), atol=6
    )


def test_unmixing_rebuilds_an_unseen_mixture_from_three_bands():
    keys = {"unmixing.steps": 300, "model.endmembers": 4}  # three materials, and shade
    trained = unmixing.train(configs.load("ubf:smoke", keys), [Source(mixture(0).as_scene())], None)
    truth = mixture(1).data
    assert metrics.sam(truth, Unmixer.of(trained).reconstruct(truth)) < 1.5


def test_free_endmembers_learn_from_a_random_start_and_stay_non_negative(tmp_path):
    def darkened(seed):
        cube = mixture(seed)
        cube.data[..., -1] = -20  # as noise leaves a band in which the air absorbs all
        return cube

    keys = {"unmixing.steps": 400, "unmixing.crop": 8, "unmixing.optimizer.learning_rate": 1e-2}
    config = configs.load("ubf:paper_cpu", keys | {"model.encoder.widths": 8})
    unmixing.train(config, [Source(darkened(0).as_scene())], tmp_path)
    unmixer, truth = Unmixer.of(weights.load(tmp_path)), darkened(1).data
    assert "start" not in unmixer.arrays and unmixer.arrays["endmembers"].min() == 0
    flat = np.broadcast_to(truth.mean(axis=(0, 1)), truth.shape)
    assert metrics.sam(truth, unmixer.reconstruct(truth)) < 0.25 * metrics.sam(truth, flat)


def test_the_loss_is_equation_4():
    truth, other = np.random.default_rng(0).random((2, 1, 4, 4, 6))
    expected = np.abs(truth - other).mean() + 0.1 * np.radians(metrics.sam(truth[0], other[0]))
    assert unmixing.reconstruction_loss(truth, other, 0.1)[0] == pytest.approx(expected, rel=1e-5)
    assert unmixing.variation(np.array([[0, 2, 1], [5, 5, 4]])) == 2


def test_images_beyond_the_memory_budget_are_unmixed_on_demand(root, monkeypatch):
    unmixer, cubes = (
        Unmixer.of(weights.load(root / "run")),
        [Source(mixture(0).as_scene())],
    )
    held = unmixer.pool(cubes, [], None).scenes[0].load().data
    monkeypatch.setattr(folders, "MEMORY_BUDGET", 0)
    np.testing.assert_array_equal(unmixer.pool(cubes, [], None).scenes[0].load().data, held)


def test_photographs_take_on_the_sensors_colours():
    rng = np.random.default_rng(0)
    photographed = rng.random((5000, 3)) @ rng.random((3, 3))
    roots = 30 + rng.normal(size=(5000, 3)) @ [[2, 1, 1], [0, 1, 0], [0, 0, 3]]
    matched = np.sqrt(ColourTransfer.fit(photographed, roots**2).apply(photographed))
    np.testing.assert_allclose(matched.mean(axis=0), roots.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(np.cov(matched.T), np.cov(roots.T), atol=0.1)


def test_a_turned_or_flipped_copy_is_found_anywhere_in_the_training_images():
    first, second = np.random.default_rng(0).random((2, 30, 41, 3), np.float32)
    first[0, 0] = np.nan
    crops = np.rot90(first[3:11, 5:13]), np.rot90(second[-8:, -8:][::-1], 3), second[:8, 9:17][::-1]
    np.testing.assert_array_equal(gallery.nearest(np.stack(crops), [first, second[:, 2:]]), crops)

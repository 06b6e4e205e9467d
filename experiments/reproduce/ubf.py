"""Tables 1 to 3 of Unmixing before Fusion."""

import collections
import copy
import dataclasses
import itertools
import time
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from experiments.reproduce import ubf_data
from experiments.reproduce.run import Keys, Run
from hsijax import config as configs
from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.evaluation.report import OURS, Scores
from hsijax.inference.tiler import MAIN
from hsijax.inference.weights import Weights
from hsijax.methods.ubf import distances, downstream, evaluation, prediction, sources, unmixing
from hsijax.methods.ubf.downstream import Labelled
from hsijax.methods.ubf.generation import Sampler
from hsijax.methods.ubf.unmixer import Unmixer
from hsijax.training import workdir as workdirs

Models = Mapping[str, tuple[ConfigDict, Weights]]

GENERATORS = {"vdvae": "UBF+VDVAE", "stylegan3": "UBF+StyleGAN3", "ddpm": "UBF+DDPM"}
DISTANCES = {"frechet": "Distance (FID in the paper)", "recall": "Recall", "precision": "Precision"}
REBUILT = {"rmse": "RMSE", "pooled_psnr": "PSNR (dB)", "ssim": "SSIM", "sam": "SAD (°)"}
GROWN = 4000, 8000  # Table 3's sets, from its 761 scenes
_LARGEST_VALUE = 2  # that cubes in the tables' units could have had

# The paper's figures, as it prints them.
TABLE_1 = {
    "UBF+VDVAE": "39.13 0.209 0.184 178.78 0.15",
    "UBF+StyleGAN3": "7.69 0.556 0.502 58.4 0.03",
    "UBF+DDPM": "8.23 0.509 0.484 99.7 90",
}
TABLE_2 = {
    "Abundance(15)": "0.022 36.48 0.944 4.56 49.15 0.11 0.08 100.85 6,900,000",
    "Abundance(8)": "0.027 35.89 0.938 4.81 15.19 0.36 0.31 99.78 4,500,000",
    "Abundance(5)": "0.034 34.26 0.931 5.47 8.23 0.50 0.48 99.76 2,800,000",
    "Abundance(3)": "0.041 30.95 0.927 9.04 8.77 0.50 0.41 99.75 2,000,000",
}
TABLE_3 = {
    "No augmentation": "761 89.51 87.30 37.14",
    "Affine": "4000 91.11 88.84 41.75",
    "UBF": "4000 92.70 93.97 44.33",
    "UBF, twice as many": "8000 94.29 94.60 45.76",
}


def generators(run: Run) -> None:
    """The three generators, on one unmixing."""
    keys = _protocol(run)[0]
    names = _variants(run, "generator", GENERATORS)
    if not (run.weights or "unmixing.weights" in run.keys):
        config = configs.override(
            run.config(keys), {"generator": "ddpm"}
        )  # whichever was asked for
        keys["unmixing.weights"] = folder = run.workdir / "unmixing"
        cubes = sources.cubes(config)
        sources.check_size(cubes, config, "data.crop")
        with workdirs.locked(folder, config):
            workdirs.record(folder, config)
            unmixing.train(config, cubes, folder)
    models = {GENERATORS[name]: _model(run, keys | {"generator": name}, name) for name in names}
    scores, seconds = score(run, models)
    rows = {name: [*_cells(row, DISTANCES), None, None] for name, row in scores.items()}
    for name, (_, weights) in models.items():
        rows[name][-2:] = evaluation.parameters(weights) / 1e6, seconds[name]
    run.differs("Our parameters are the generator's alone, without a discriminator.")
    headings = *DISTANCES.values(), "Parameters (M)", "Seconds a sample"
    run.show("Table 1: generators", headings, rows, _printed(TABLE_1))


def endmembers(run: Run) -> None:
    """An unmixing and a DDPM for each number of endmembers."""
    (keys, held_out), models, rebuilt = _protocol(run), {}, {}
    for count in _variants(run, "model.endmembers", (15, 8, 5, 3)):
        name = f"Abundance({count})"
        models[name] = _model(run, keys | {"model.endmembers": count}, f"endmembers-{count}")
        config, weights = models[name]
        scored = configs.override(copy.deepcopy(config), {"data.eval": held_out})
        (training, _), (test, _) = evaluation.images(scored, weights)
        found = evaluation.reconstruction(Unmixer.of(weights), training, test)
        rebuilt |= {name: found[OURS], evaluation.LINEAR: found[evaluation.LINEAR]}
        if config.generator != "ddpm":
            run.differs(f"The generator is {config.generator}, not DDPM.")
    scores, rows = score(run, models)[0], {}
    for name in [*scores, evaluation.LINEAR]:
        rows[name] = [*_cells(rebuilt.get(name), REBUILT), *_cells(scores.get(name), DISTANCES)]
        rows[name] += None, None
    for name, (_, weights) in models.items():
        rows[name][-2:] = evaluation.parameters(weights) / 1e6, f"{weights.facts['steps']:,}"
    headings = *REBUILT.values(), *DISTANCES.values(), "Parameters (M)", "Steps"
    run.show("Table 2: the number of endmembers", headings, rows, _printed(TABLE_2))


def classification(run: Run) -> None:
    """Accuracy in percent. Both kinds of augmentation add to the smallest classes first."""
    folder, run = ubf_data.labelled(run), ubf_data.prepared(run)
    training, test = (
        sources.cubes(configs.load("ubf", {"data.train": folder / part}))
        for part in ("train", "test")
    )
    names, side = sources.Pool(training).class_names, training[0].scene.shape[0]
    keys = {"data.train": folder / "train", "data.crop": side, "data.classes": True}
    config, weights = run.model(keys | {"predict.noise": True})
    _check_generator(weights, names, training[0].scene)
    reduce = downstream.reduction(sources.Pool(training).pixels(16), side)

    def reduced(found: list[sources.Source]) -> Labelled:
        crops = np.stack([reduce(scene.load().data) for scene, _ in found])
        return Labelled(crops, np.array([names.index(name) for _, name in found]))

    real, tested = reduced(training), reduced(test)
    few, many = ((size * len(training)) // ubf_data.TRAINING_SCENES for size in GROWN)
    labels = downstream.balancing(real.labels, many - len(training))
    drawn = np.empty((len(labels), *real.crops.shape[1:]), np.float32)
    for label, count in collections.Counter(labels.tolist()).items():
        own = {"predict.class_name": names[label], "num_samples": count, "seed": label}
        samples = prediction.samples(configs.override(config, own), weights)
        drawn[labels == label] = [reduce(sample[MAIN]) for sample in samples.arrays]
    added = few - len(training)
    sets = (
        real,
        real.join(downstream.affine_copies(real, labels[:added], 0)),
        real.join(Labelled(drawn[:added], labels[:added])),
        real.join(Labelled(drawn, labels)),
    )

    width, passes = (64, 30) if side >= 128 else (8, 2)  # over the largest set, for every row
    schedule = {"steps": -(-passes * many // 32), "batch_size": 32, "optimizer.name": "adam"}
    classifier = configs.load("ubf", schedule | {"optimizer.learning_rate": 0.016 / width})
    rows: dict[str, list[Any]] = {}
    for title, found in zip(TABLE_3, sets, strict=True):
        rows[title] = [str(len(found.labels))]
        for name, kind in downstream.NETWORKS.items():
            workdir = run.workdir / f"classifiers/{name}-{zlib.crc32(found.crops):08x}"
            share = downstream.accuracy(classifier, kind(len(names), width), found, tested, workdir)
            rows[title].append(100 * share)
    nearest = 100 * downstream.nearest_mean(real, tested)
    rows["The nearest class mean"] = [str(len(training)), *[nearest] * len(downstream.NETWORKS)]

    if abs(len(training) - ubf_data.TRAINING_SCENES) > len(names) or side != ubf_data.SIDE:
        run.differs(
            f"The data is not HSRS-SC: {len(training)} cubes of {side} x {side} pixels train, and "
            f"{len(test)} test, in the classes {', '.join(names)}."
        )
    run.differs(
        "The paper states neither its split nor how its classifiers train. Ours have a width of "
        f"{width}, and see {real.crops.shape[-1]} principal components of {real.crops.shape[1]} x "
        f"{real.crops.shape[1]} pixels for {classifier.steps} steps."
    )
    headings = "Training cubes", *downstream.NETWORKS
    run.show("Table 3: scene classification (%)", headings, rows, _printed(TABLE_3))


def score(run: Run, models: Models) -> tuple[Scores, dict[str, float]]:
    """The models and the baselines against one reference, and each model's seconds a sample."""
    config, weights = next(iter(models.values()))
    features, count, size = (
        evaluation.extractor(config),
        config.evaluation.samples,
        config.data.crop,
    )
    training, reference = (
        evaluation.reference(config, weights, *each) for each in evaluation.images(config, weights)
    )
    streams, seconds = {}, dict.fromkeys(models, 0.0)
    for name, (own, trained) in models.items():
        sampler, unmixer = Sampler.of(own, trained.arrays), Unmixer.of(trained)
        sampler.draw(1, config.seed)  # so that compiling is not timed
        colours = unmixer.three_bands(unmixer.arrays["endmembers"])
        streams[name] = evaluation.stream(sampler, count, config.seed), colours
    modes, rng = distances.mixture(training, size, 3), np.random.default_rng(0)

    def draw(part: int) -> dict[str, np.ndarray]:
        found = {}
        for name, (samples, colours) in streams.items():
            start = time.perf_counter()
            found[name] = np.stack(list(itertools.islice(samples, part))) @ colours
            seconds[name] += (time.perf_counter() - start) / count
        found[distances.REFERENCE] = reference.crops(rng, part, size)[0]
        return found | distances.anchors(training, modes, part, size, rng)

    run.differs(
        f"Our distance compares {count:,} samples of {size} x {size} pixels with as many "
        f"{config.evaluation.reference} crops of held-out photographs. Its features: "
        f"{features.name}."
    )
    return distances.compare(map(draw, distances.parts(count, size)), features), seconds


def _model(run: Run, keys: Keys, name: str) -> tuple[ConfigDict, Weights]:
    """With the config that scores it on the table's cubes, however its own were read."""
    config, weights = run.model(keys, name)
    if (scale := weights.arrays["unmixing"]["scale"]) > _LARGEST_VALUE:
        raise UserError(
            f"The weights learned from values up to {scale:.4g}, and this table's cubes run from 0 "
            f"to 1. Train on {config.data.train}, or leave out --weights."
        )
    stored = {k: v for k, v in weights.config.items() if not k.startswith(ubf_data.READING)}
    return evaluation.settings(config, dataclasses.replace(weights, config=stored)), weights


def _protocol(run: Run) -> tuple[dict[str, Any], Path]:
    """Real crops must be the size of the samples, and only `paper` can draw 256 pixels."""
    keys, held_out = ubf_data.unpaired(run)
    return keys | ({} if run.preset == "paper" else {"data.crop": 32}), held_out


def _variants(run: Run, key: str, every: Iterable[Any]) -> Iterable[Any]:
    """The values of a key that get a row: that of the weights or the user, or else all."""
    if run.weights:
        return [run.weights.config[key]]
    if key == "generator":
        configs.choice(run.config(), key, GENERATORS)
    return [run.config()[key]] if key in run.keys else every


def _check_generator(weights: Weights, names: list[str], cube: Scene) -> None:
    """Given weights may have been trained for something else."""
    size, bands = weights.config["data.crop"], weights.arrays["unmixing"]["endmembers"].shape[1]
    if (size, size, bands) != cube.shape or not set(names) <= set(weights.facts["class_names"]):
        raise UserError(
            f"The generator must draw cubes of {' x '.join(map(str, cube.shape))} in the classes "
            f"{', '.join(names)}. Leave out --weights and --config.data.*, and one is trained."
        )


def _cells(scores: Mapping[str, float] | None, columns: Iterable[str]) -> list[Any]:
    return [scores and scores[column] for column in columns]


def _printed(table: Mapping[str, str]) -> dict[str, list[str]]:
    return {name: row.split() for name, row in table.items()}


TABLES = {"1": generators, "2": endmembers, "3": classification}

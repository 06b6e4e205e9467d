"""HSI-IPNet's Tables III to IX.

`--data` is a folder of clean cubes from one sensor. If it has a sub-folder `cubes`, those are
taken, and the first stage trains on its sub-folder `photographs`.
"""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict
from PIL import Image

from experiments.reproduce.run import Keys, Run
from hsijax.data import folders, masks
from hsijax.errors import UserError
from hsijax.evaluation.report import OURS, Scores, mean_scores
from hsijax.inference.weights import Weights
from hsijax.methods.ipnet import benchmark, evaluation, examples
from hsijax.methods.ipnet.damage import Values

FEICHENG = 3000, (256, 256, 63)
OBTAIN = (
    "the Feicheng cubes from the paper's authors, who give no download, or any clean cubes of one "
    "sensor. To start from Places2 (places2.csail.mit.edu) as the paper does, put the cubes in a "
    "sub-folder `cubes` and RGB photographs in `photographs`"
)
SIMPLE = ("zeros", "mean spectrum", "biharmonic")
PLAIN = {"model.attention": ""}


class Variant(NamedTuple):
    """A column of one of the paper's tables: our keys for it, and the figures that it prints."""

    keys: dict[str, Any]
    psnr: str
    ssim: str


def _attention(places: str) -> dict[str, str]:
    return {"model.attention": places}


WHOLE = Variant(_attention("stage1,stage2,stage3"), "33.49", "0.963")
VARIANTS = {
    "Table V: ablations": {
        "no channel attention": Variant(PLAIN, "20.94", "0.748"),
        "no local discriminator": Variant({"discriminator.local": False}, "32.65", "0.943"),
        "no gradient consistency": Variant({"loss.gradient": 0.0}, "29.18", "0.922"),
        "all": WHOLE,
    },
    "Table VI: the squeeze": {
        "average pooling": Variant({"model.squeeze": "average"}, "33.28", "0.960"),
        "max pooling": WHOLE._replace(keys={"model.squeeze": "max"}),
    },
    "Table VII: the excitation": {
        "ReLU": Variant({"model.excitation": "relu"}, "32.98", "0.950"),
        "tanh": Variant({"model.excitation": "tanh"}, "33.28", "0.959"),
        "sigmoid": WHOLE._replace(keys={"model.excitation": "sigmoid"}),
    },
    "Table VIII: the number of attention blocks": {
        "0 blocks": Variant(PLAIN, "20.94", "0.748"),
        "1 block": Variant(_attention("stage1"), "33.34", "0.960"),
        "2 blocks": Variant(_attention("stage1,stage2"), "33.41", "0.961"),
        "3 blocks": WHOLE,
    },
    "Table IX: the place of attention": {
        "initial": Variant(_attention("stage1"), "33.40", "0.962"),
        "encoder": WHOLE,  # The paper prints the whole model's figures here.
        "middle": Variant(_attention("stage1,middle"), "33.39", "0.958"),
        "decoder": Variant(_attention("stage1,decoder"), "33.25", "0.956"),
    },
}


def table_3(run: Run) -> None:
    """With neither cubes nor weights, the network learns from the good pixels of Indian Pines."""
    truth, damaged = benchmark.indian_pines()
    if run.data and not run.weights:
        config, weights = staged(run, protocol(run, most_bands=200) | {"data.blur": 3}, {})
    else:
        config, weights = run.model()
        if not run.weights:
            run.differs(
                "The network learned from the good pixels of Indian Pines itself. The paper's "
                "learned from another sensor: give its cubes as --data."
            )
    if weights.model["kind"] == "published" and (bands := weights.facts["channels"]) < 200:
        run.differs(
            f"The 200 bands run in groups of {bands}, which is our guess at the paper's way."
        )
    fills = {
        OURS: evaluation.repair(config, weights, damaged)[0].data,
        "zeros": np.nan_to_num(damaged.data),
        "mean spectrum": evaluation.mean_spectrum(damaged.data),
        "interpolation along rows": along_rows(damaged.data),
        "biharmonic": evaluation.biharmonic(damaged.data),
    }
    scores = {name: evaluation.score(truth.data, damaged.data, v) for name, v in fills.items()}
    printed = {
        "zeros": ["17.75", "0.722"],
        "Mumford-Shah": ["24.74", "0.890"],
        "TV-H^-1": ["27.68", "0.911"],
        "FastHyIn": ["28.08", "0.920"],
        "HSI-IPNet": ["28.39", "0.930"],
    }
    rows = {name: _pair(each) for name, each in scores.items()}
    run.show("Table III: Indian Pines, less six stripes", ["PSNR", "SSIM"], rows, printed)


def table_4(run: Run) -> None:
    scores = scored(run, protocol(run), {})
    apart = [name for name in scores[OURS] if name.startswith("psnr ")]
    rows = {n: _pair(scores[n]) + [scores[n][each] for each in apart] for n in (OURS, *SIMPLE)}
    printed = {
        "zeros": ["13.32", "0.342"],
        "Deep HS prior, 3-D": ["29.54", "0.936"],
        "Deep HS prior, 2-D": ["33.21", "0.959"],
        "HSI-IPNet": [WHOLE.psnr, WHOLE.ssim],
    }
    run.show(
        "Table IV: held-out cubes, over all masks and under each",
        ["PSNR", "SSIM", *(name.replace("psnr", "PSNR,", 1) for name in apart)],
        rows,
        {name: row + [""] * len(apart) for name, row in printed.items()},
    )


def variants(title: str, run: Run) -> None:
    """Given weights are one model, so they make one row."""
    table, data = VARIANTS[title], protocol(run)
    if fixed := sorted({key for each in table.values() for key in each.keys} & run.keys.keys()):
        raise UserError(f"This table varies --config.{fixed[0]} itself. Leave it out.")
    models = {"the given weights": {}} if run.weights else {n: v.keys for n, v in table.items()}
    scores = {name: scored(run, data, keys) for name, keys in models.items()}
    rows = {name: _pair(each[OURS]) for name, each in scores.items()}
    rows |= {name: _pair(next(iter(scores.values()))[name]) for name in SIMPLE}
    printed = {name: [each.psnr, each.ssim] for name, each in table.items()}
    run.show(title, ["PSNR", "SSIM"], rows, printed)


def protocol(run: Run, most_bands: float = np.inf) -> dict[str, Any]:
    """The keys for the cubes, and for the paper's masks: a stripe that moves, and two fixed."""
    if not run.data:
        raise run.missing(OBTAIN)
    keys = {"data.train": str(run.data / "cubes" if (run.data / "cubes").is_dir() else run.data)}
    config = run.config(keys)
    try:
        count = len(folders.find(Path(config.data.train)))
    except UserError:
        raise run.missing(OBTAIN) from None
    (scene,) = examples.clean_scenes(config, benchmark.split(config)[1][:1])
    if config.model.kind == "published" and scene.shape[2] > most_bands:
        raise UserError(
            f"{scene.name} has {scene.shape[2]} bands, and the scene to repair {most_bands}. "
            "Choose no more than that with --config.data.bands."
        )
    if (count, scene.shape) != FEICHENG:
        size = " x ".join(map(str, scene.shape))
        run.differs(f"The data is not Feicheng's 3,000 of 256 x 256 x 63, but {count} like {size}.")
    run.differs("The paper's masks and split are not published, so ours are drawn after its text.")

    (rows, columns, _), files = scene.shape, []
    for draw in (masks.stripes, masks.clouds):
        mask = draw(np.random.default_rng(0), max(rows, columns))[:rows, :columns]
        files.append(run.workdir / "masks" / f"{draw.__name__}.png")
        files[-1].parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(255 * mask.astype(np.uint8)).save(files[-1])
    return keys | {"data.masks": ",".join(["stripe", *map(str, files)])}


def staged(run: Run, data: Keys, variant: Keys) -> tuple[ConfigDict, Weights]:
    """Trains on photographs, on the cubes without attention, and then with it.

    A stage's folder is named by how it differs from the preset, so that tables share stages.
    """
    if run.weights:
        return run.model(data)
    preset, previous = run.config(), {}
    changed = {key: value for key, value in variant.items() if value != preset[key]}
    stages = {}
    if run.data and (run.data / "cubes").is_dir() and (run.data / "photographs").is_dir():
        stages["photographs"] = PLAIN | {"data.train": str(run.data / "photographs")}
    else:
        run.differs(
            "There is no folder `photographs` beside `cubes`, so Places2's stage is skipped."
        )
    for keys in ({k: v for k, v in changed.items() if not k.startswith("model.")} | PLAIN, changed):
        parts = [f"{key}={value}".replace(",", "+") for key, value in sorted(keys.items())]
        stages["-".join(["blurred" if "data.blur" in data else "cubes", *parts])] = {**data, **keys}
    for name, keys in stages.items():
        # The user's keys for the cubes say nothing of photographs, nor their attention of a stage.
        skipped = ("model.attention",) * (keys.get("model.attention") == "") + (
            ("input.", "data.train", "data.eval", "data.validation", "data.bands", "data.masks")
            if name == "photographs"
            else ()
        )
        own = {key: value for key, value in run.keys.items() if not key.startswith(skipped)}
        model = dataclasses.replace(run, keys=own).model(keys | previous, name)
        previous = {"warm_start": str(run.workdir / name)}
    return model


def scored(run: Run, data: Keys, variant: Keys) -> Scores:
    return mean_scores(evaluation.evaluate(*staged(run, data, variant))[0])


def along_rows(damaged: Values) -> Values:
    """Linear interpolation across whole columns that are lost."""
    columns, good = np.arange(damaged.shape[1]), np.flatnonzero(~np.isnan(damaged[0, :, 0]))
    weights = np.stack([np.interp(columns, good, each) for each in np.eye(len(good))], axis=1)
    return weights.astype(damaged.dtype) @ damaged[:, good]


def _pair(scores: dict[str, float]) -> list[float]:
    return [scores["psnr"], scores["ssim"]]


TABLES = {"3": table_3, "4": table_4} | {
    str(number): functools.partial(variants, title) for number, title in enumerate(VARIANTS, 5)
}

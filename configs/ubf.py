"""Unmixing before Fusion: new cubes with their abundances, from few cubes and many photographs.

Yu, Pan, Wang, Wu, Mei and Ma, "Unmixing before Fusion: A Generalized Paradigm for
Multi-Source-based Hyperspectral Image Synthesis".

    python -m hsijax.main --config=configs/ubf.py --workdir=w \\
        --config.data.train=CUBES --config.data.rgb=PHOTOS
    python -m hsijax.main --config=configs/ubf.py --mode=predict --weights=w --output=FOLDER \\
        --config.num_samples=100 --config.seed=1
    python -m hsijax.main --config=configs/ubf.py --weights=w --input=PHOTOS --output=FOLDER
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from ml_collections import ConfigDict, FieldReference

from hsijax.config import base


def get_config(preset: str = "") -> ConfigDict:
    config = base("ubf")
    config.generator = "ddpm"  # or "stylegan3" or "vdvae"
    config.num_samples = 16

    # steps, batch_size and optimizer are the generator's. The unmixing has its own.
    config.update(steps=1000, batch_size=16, checkpoint_every=250)
    config.optimizer.update(name="muon", learning_rate=5e-3, betas=(0.9, 0.99), schedule="cosine")
    config.unmixing = {
        "weights": "",  # another run, whose unmixing is taken as it is
        "steps": 1500,
        "batch_size": 8,
        "crop": 16,
        "optimizer": config.optimizer.to_dict() | {"learning_rate": 1e-2},
        "angle_weight": 0.1,
        "smoothness_weight": 1e-3,
        "gain": 1.5,  # crops are brightened or dimmed by up to this factor
        "free_endmembers": False,  # learns their values, and not gains on extreme pixels
    }
    config.model = {
        "endmembers": 5,
        "modes": 96,  # Gaussians that the generator starts from; with 0 it sees 2a - 1
        "encoder": {"widths": (16,), "modules": 2, "linear_start": True},
        "ddpm": {
            "widths": (32, 32, 48),
            "blocks": 1,
            "attention": 4,  # the side of the maps that attend
            "patch": 2,
            "chain": 1000,
            "betas": (1e-6, 1e-2),
        },
        "stylegan3": {
            "latent": 64,
            "layers": 5,
            "channel_base": 256,
            "channel_max": 32,
            "margin": 2,
            "r1_weight": 0.1,
            "rate_gain": 1.5,  # on optimizer.learning_rate
            "discriminator_gain": 1.0,  # on the generator's rate
            "half_life": 0.0,  # of the weights' average, in steps; with 0 it spans the last tenth
            "magnitude_decay": 0.99,  # of each layer's running input power
        },
        "vdvae": {
            "width": 48,
            "bottleneck": 24,
            "latent": 4,
            "encoder_blocks": (1, 1, 1, 1),  # at each scale from the finest; the last is 1 x 1
            "decoder_blocks": (2, 2, 1, 1),
            "patch": 2,
            "skip_above": 10.0,  # the gradient's norm
            "largest_bias": 0,  # the side of the largest learned map; with 0 every scale has one
            "average_decay": 0.0,  # of the weights' average; with 0 it spans the last tenth
        },
    }

    # data.train takes cubes, and data.eval cubes or photographs.
    config.data.classes = True  # sub-folders are classes, which the generator is told
    config.data.rgb = ""  # a folder of photographs
    config.data.rgb_bands = ()  # red, green and blue, counted from 1; by default from wavelengths
    config.data.crop = 32  # the side of a sample

    config.predict = {
        "class_name": "",  # by default all classes, as often as in training
        "noise": False,  # adds the sensor's
        "sampler": "fast",  # or "ancestral", for DDPM
        "sampler_steps": 8,  # of the fast one
        "temperature": 1.0,  # multiplies the spread of VDVAE's draws
    }
    config.evaluation = {
        "samples": 2000,
        "features": "",  # dinov2, dinov2:FOLDER or FILE.py:FUNCTION replaces ours
        "reference": "real",  # or "remixed": unmixed and mixed again, which hides that error
    }

    if preset in ("paper", "paper_cpu"):
        _publish(config)
    if preset == "paper_cpu":
        _narrow(config)
    if preset == "smoke":
        config.update(steps=6, batch_size=4, checkpoint_every=3)
        config.optimizer.update(name="adam", learning_rate=1e-3)
        config.unmixing.update(steps=20, batch_size=4)
        config.unmixing.optimizer.name = "adam"
        config.model.modes = 4
        config.model.encoder.update(widths=(8,), modules=1)
        config.model.ddpm.update(widths=(8,), chain=50, betas=(1e-4, 0.2))
        config.model.stylegan3.update(latent=8, layers=3, channel_max=4)
        config.model.vdvae.update(width=8, bottleneck=4, encoder_blocks=(1, 1))
        config.model.vdvae.decoder_blocks = (1, 1)
        config.data.crop = 16
        config.evaluation.samples = 32
    return config


def earlier_defaults(edition: int, preset: str) -> dict[str, object]:
    """Where edition 1 of `:paper` differs. A run resumes under the defaults that it began with."""
    return {
        "steps": 2_800_000,
        "batch_size": 8,
        "optimizer.learning_rate": 1e-4,
        "optimizer.betas": (0.9, 0.999),
        "optimizer.weight_decay": 0.0,
        "optimizer.warmup": 0,
        "unmixing.steps": 1680,
        "unmixing.free_endmembers": False,
        "model.stylegan3.discriminator_gain": 1.0,
        "model.stylegan3.half_life": 0.0,
        "model.stylegan3.magnitude_decay": 0.99,
        "model.vdvae.largest_bias": 0,
        "model.vdvae.average_decay": 0.0,
        "data.classes": True,
        "evaluation.samples": 500,
    }


def _publish(config: ConfigDict) -> None:
    """Section 4.1, which takes each generator's own settings for 256 x 256 images."""
    config.update(edition=2, checkpoint_every=5000, remat=True)
    config.data.update(crop=256, classes=False)
    config.optimizer.update(name="adam", learning_rate=1e-4, schedule="constant")
    config.optimizer.betas = (0.9, 0.999)

    # The paper counts epochs and names no crops. Ours are those of Chikusei at every 32nd pixel.
    epoch = ((2517 - 128) // 32 + 1) * ((2335 - 128) // 32 + 1) // 8
    config.unmixing.update(steps=40 * epoch, crop=128, gain=1.0, free_endmembers=True)
    config.unmixing.optimizer.update(config.optimizer)
    config.model.modes = 0
    config.model.encoder.update(widths=(32, 64, 128, 96, 48), modules=3, linear_start=False)

    ddpm, stylegan3, vdvae = config.model.ddpm, config.model.stylegan3, config.model.vdvae
    ddpm.update(widths=(64, 128, 256, 512, 512), blocks=2, attention=16, patch=1, chain=2000)
    stylegan3.update(latent=512, layers=14, channel_base=32768, channel_max=512, margin=10)
    stylegan3.update(r1_weight=2.0, rate_gain=25.0, discriminator_gain=0.8)  # 0.0025 and 0.002
    stylegan3.update(half_life=10_000 / 32, magnitude_decay=0.5 ** (32 / 20_000))  # from images
    vdvae.update(width=512, bottleneck=128, latent=16, patch=1, largest_bias=64)
    vdvae.update(skip_above=180.0, average_decay=0.999)
    vdvae.encoder_blocks = (4, 9, 13, 18, 8, 6, 6, 4)
    vdvae.decoder_blocks = (1, 8, 14, 22, 10, 5, 4, 2)
    config.predict.sampler = "ancestral"

    table_2 = _following(
        config.model.get_ref("endmembers"),
        lambda count: round(np.interp(count, (3, 5, 8, 15), (2e6, 2.8e6, 4.5e6, 6.9e6))),
    )
    config.steps = _each(config, table_2, 25_000_000 // 32, 1_700_000)
    config.batch_size = _each(config, 8, 32, 32)
    config.optimizer.learning_rate = _each(config, 1e-4, 1e-4, 1.5e-4)
    config.optimizer.betas = _each(config, (0.9, 0.999), (0.0, 0.99), (0.9, 0.9))
    config.optimizer.weight_decay = _each(config, 0.0, 0.0, 0.01)
    config.optimizer.warmup = _each(config, 0, 0, 100)
    config.evaluation.samples = _each(config, 5000, 50_000, 50_000)  # DDPM's chain is slow.


def _narrow(config: ConfigDict) -> None:
    """For two cores. In training, only widths, depths, crops, batches, rates and steps change."""
    config.update(checkpoint_every=1000, remat=False)
    config.data.crop = 32
    config.unmixing.update(steps=3000, crop=16)
    config.unmixing.optimizer.update(learning_rate=5e-3, schedule="cosine")
    config.model.encoder.update(widths=(16, 16), modules=1)

    ddpm, stylegan3, vdvae = config.model.ddpm, config.model.stylegan3, config.model.vdvae
    # An odd width is one group to the norm. Pairs of channels would lose a crop's mean colour.
    ddpm.update(widths=(15, 15, 15), blocks=1, attention=8, chain=64, betas=(1e-4, 0.17))
    stylegan3.update(latent=64, layers=5, channel_base=256, channel_max=32, margin=2)
    stylegan3.update(r1_weight=0.02, half_life=100.0, magnitude_decay=0.99)
    vdvae.update(width=16, bottleneck=16, latent=4, average_decay=0.99)
    vdvae.update(encoder_blocks=(1, 1, 1, 1, 1), decoder_blocks=(1, 1, 1, 1, 1))

    config.steps = _each(config, 8000, 4500, 12_000)
    config.batch_size = _each(config, 8, 8, 4)
    config.optimizer.update(schedule="late_cosine", period=_each(config, 3000, 3000, 4000))
    config.optimizer.learning_rate = _each(config, 3e-3, 4e-4, 4e-3)
    config.evaluation.samples = 2000
    config.predict.temperature = 0.8  # At 1, so small a VDVAE draws too much texture.


def _each(config: ConfigDict, ddpm: Any, stylegan3: Any, vdvae: Any) -> FieldReference:
    """A value for each generator. It follows `--config.generator`, until it is set itself."""
    return _following(
        config.get_ref("generator"),
        lambda name, *values: values[{"stylegan3": 1, "vdvae": 2}.get(name, 0)],
        *(ddpm, stylegan3, vdvae),
    )


def _following(key: FieldReference, rule: Callable[..., Any], *more: Any) -> FieldReference:
    """A value that `rule` computes from a key whenever it is read."""
    lazily = SimpleNamespace(fn=lambda _, *values: rule(*values), args=[key, *more])
    return FieldReference(FieldReference(0, op=lazily).get(), op=lazily)

"""HSI-IPNet: repairs stripes and clouds, with no other image of the place.

"HSI-IPNet: Hyperspectral Imagery Inpainting by Deep Learning With Adaptive Spectral Extraction".

    python -m hsijax.main --config=configs/ipnet.py --input=damaged.tif --output=whole.tif
    python -m hsijax.main --config=configs/ipnet.py
    python -m hsijax.main --config=configs/ipnet.py:paper_cpu
    python -m hsijax.main --config=configs/ipnet.py:paper --config.data.train=DIR
"""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from hsijax.config import base


def get_config(preset: str = "") -> ConfigDict:
    config = base("ipnet")
    config.update(steps=600, batch_size=4)
    config.optimizer.update(name="muon", learning_rate=1e-2, betas=(0.9, 0.99), schedule="cosine")

    config.fit = placeholder(bool)  # fits the input; by default only if the other keys call for it

    # The input's no-data is always damage.
    config.mask = ""  # an image of one band or of all, not zero where there is more
    config.dead_lines = False  # takes constant rows and columns of a band as damage too
    config.keep_border = False  # leaves the no-data around a flight line unfilled
    config.output.filled = False  # writes a second raster: 1 where a value was filled

    config.model = {
        "kind": "subspace",
        "width": 16,
        "blocks": 1,
        "attention": "stage1,stage2,stage3",  # any of these, middle and decoder
        "squeeze": "average",  # or "max"
        "excitation": "sigmoid",  # or "tanh", "relu"
        "init_std": 0.06,
    }
    config.discriminator = {"widths": (8, 16), "strides": (2, 2), "local": True}
    config.loss = {
        "squared": 1.0,
        "l1": 1.0,
        "gradient": 0.5,
        "adversarial": 1e-3,
        "variation": 0.1,
    }
    config.warm_start = ""  # a workdir or exported weights

    # data.train and data.eval take a folder of clean cubes. Left empty, Indian Pines is repaired.
    config.data.crop = 48
    config.data.masks = "mixed"  # that damage clean cubes: any of stripe,stripes,clouds, or images
    config.data.blur = 1  # the side of a mean filter on crops of data.train

    if preset in ("paper", "paper_cpu"):
        config.update(steps=30_000, batch_size=8)
        config.optimizer.update(
            name="adam", learning_rate=1e-3, betas=(0.0, 0.9), schedule="constant"
        )
        config.model.update(kind="published", width=64, blocks=8, squeeze="max", init_std=0.02)
        config.discriminator.update(widths=(64, 128, 256, 512), strides=(2, 2, 2, 1))
        config.loss.update(squared=0.0, l1=1.0, gradient=5.0, adversarial=0.1, variation=1.0)
        config.data.crop = 256
    if preset == "paper_cpu":
        config.update(steps=7000, batch_size=1)
        config.optimizer.update(learning_rate=1e-3, schedule="cosine")
        config.model.update(width=8, blocks=2)
        config.discriminator.widths = (8, 16, 32, 64)
        config.data.crop = 48
    if preset == "smoke":
        config.update(steps=10, batch_size=2, checkpoint_every=5)
        config.optimizer.update(name="adam", learning_rate=1e-3)
        config.model.update(width=4, blocks=0)
        config.discriminator.update(widths=(4,), strides=(2,))
        config.data.crop = 24
    return config

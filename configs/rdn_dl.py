"""RDN-DL: a cube with pixels 2 to 4 times finer, learned from dead leaves alone.

Xu, Gousseau, Kervazo and Ladjal, "Unsupervised Super-Resolution of Hyperspectral Remote Sensing
Images Using Fully Synthetic Training".

    python -m hsijax.main --config=configs/rdn_dl.py --input=low.tif --output=fine.tif
    python -m hsijax.main --config=configs/rdn_dl.py
    python -m hsijax.main --config=configs/rdn_dl.py:paper
"""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from hsijax.config import base


def get_config(preset: str = "") -> ConfigDict:
    config = base("rdn_dl")
    config.update(edition=3, steps=2500, batch_size=4)
    config.optimizer.update(name="muon", learning_rate=1e-2, betas=(0.9, 0.99), schedule="cosine")
    config.model = {"kind": "corrector", "width": 32, "growth": 16, "blocks": 2, "layers": 3}

    config.fit = placeholder(bool)  # fits the input; by default only if the other keys call for it

    # Left unset, these follow the weights if there are any.
    config.scale = placeholder(int)  # 2, 3 or 4; by default 4
    config.psf_sigma = placeholder(float)  # in output pixels; by default estimated
    config.unmixing = {
        "count": placeholder(int),  # of endmembers; by default estimated
        "endmembers": "",  # a spectral library of your own, in the cube's units
        "variable": "",  # its matrix, if it is a MATLAB file with several
    }

    # data.train takes coarse cubes to imitate. data.eval takes fine ones to degrade and score.
    config.data.noise = 0.01  # added to those, as a share of their maximum
    config.data.crop = 16  # the side of a synthetic map, in input pixels
    config.data.maps = 256  # layouts of leaves
    config.data.variation = 0.15  # the strength of the local-variation layer

    config.predict = {"abundances": False, "endmembers": False}  # written beside the output

    if preset in ("paper", "paper_cpu"):
        config.update(steps=100 * 10_000 // 8, batch_size=8, psf_sigma=4.0, remat=True)
        config.optimizer.update(name="adam", learning_rate=1e-4, schedule="constant")
        config.optimizer.betas = (0.9, 0.999)
        config.model.update(kind="published", width=64, growth=64, blocks=16, layers=8)
        config.unmixing.count = 6
        config.data.update(noise=0.0, crop=125, maps=10_000, variation=0.2)
    if preset == "paper_cpu":
        config.update(steps=5000, batch_size=4, remat=False)
        config.optimizer.update(learning_rate=2e-3, schedule="cosine")
        config.model.update(width=16, growth=16, blocks=2, layers=4)
        config.data.crop = 20
    if preset == "smoke":
        config.update(steps=10, checkpoint_every=5)
        config.optimizer.update(name="adam", learning_rate=1e-3)
        config.model.update(width=8, growth=8, blocks=1, layers=1)
        config.data.update(crop=8, maps=4)
    return config


def earlier_defaults(edition: int, preset: str) -> dict[str, object]:
    """No key differs. Editions 1 and 2 assume a blur of half an input pixel, if none is given."""
    return {}

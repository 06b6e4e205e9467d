"""INSS: an RGB image to a cube, its abundances and its illumination.

Liu, Zou and Shi, "Hyperspectral Remote Sensing Image Synthesis based on Implicit Neural Spectral
Mixing Models".

    python -m hsijax.main --config=configs/inss.py --input=photo.png --output=cube.tif
    python -m hsijax.main --config=configs/inss.py --workdir=w --config.data.train=DIR
    python -m hsijax.main --config=configs/inss.py --weights=w --input=rgb.tif --output=cube.tif
    python -m hsijax.main --config=configs/inss.py:paper --config.library=FILE \\
        --config.data.train=DIR --config.data.eval=DIR
"""

from ml_collections import ConfigDict

from hsijax.config import base


def get_config(preset: str = "") -> ConfigDict:
    config = base("inss")
    config.update(steps=2000, batch_size=12)
    config.optimizer.update(name="muon", learning_rate=1e-2, betas=(0.9, 0.99), schedule="cosine")

    config.library = "embedded"  # or a file of reflectance spectra
    config.library_wavelengths = ""  # a table, for a file that has none
    config.library_classes = ""  # a CSV with the columns name and class
    config.library_haze = True  # adds haze, glint and shade to the library

    # hsijax/models/synthesizer.py describes these.
    config.model = {
        "widths": (16, 16, 24),
        "blocks": 1,
        "normalise": False,
        "raw_skips": False,
        "log_colours": True,
        "pixel_layers": 2,
        "colour_steps": 2,
        "skies": 8,
        "order": 3,
        "hidden_layers": 2,
        "neurons": 8,
        "tile": 4,
        "hyper_width": 16,
        "detach": False,
    }
    config.loss = {
        "pixel": 0.0,
        "band_weighted": True,  # the pixel loss weighs each band by its variance
        "cosine": 0.0,
        "hsv": 0.0,
        "nonlinear": 1.0,
        "adversarial": 0.0,  # at 0 there are no discriminators
        "log_error": 1.0,
        "angle": 10.0,
    }
    config.discriminators = {
        "spatial": (16, 32),
        "spectral": (64, 64),
        "spacing": 4,  # pixels between the spectra that are judged
        "every": 3,  # steps of the generator to one of theirs
        "rate": 0.1,  # of the generator's learning rate
        "in_step": False,  # their schedule counts the generator's steps, and not their updates
    }

    # data.train and data.eval take folders of cubes. Left empty, Indian Pines is split in two.
    config.data.rgb = (685, 541, 443)  # nm
    config.data.crop = 16
    config.data.scale = 0.0  # divides the cubes; 0 takes the colours' 99th percentile
    config.data.relight = 0.6  # how far crops stray from their flight's light and haze
    config.data.headroom = 1.0  # the first illumination, over the mean cube by the mean library
    config.data.water_bands = True  # False drops 104-114 and 152-168 of AVIRIS's 224 bands

    config.predict = {
        "colours": "auto",  # or "photograph", or "training" for values in the training units
        "views": 4,  # quarter turns of the image whose abundances are averaged
        "abundances": "none",  # or "materials" or "classes": writes a second raster
        "illumination": False,  # writes the curve as a table
        "endmembers": False,  # writes the library, on the cube's bands, as a table
    }

    if preset in ("paper", "paper_cpu"):
        epoch = 330
        config.edition = 2
        config.update(steps=100 * epoch, batch_size=1, library="", library_haze=False)
        config.optimizer.update(name="adam", learning_rate=1e-4, betas=(0.9, 0.999))
        config.optimizer.update(schedule="late_cosine", period=20 * epoch)
        config.model.update(widths=(128, 128, 256, 512, 1024, 1024, 1024), blocks=2, normalise=True)
        config.model.update(log_colours=False, pixel_layers=0, colour_steps=0, skies=1)
        config.model.update(neurons=32, tile=16, hyper_width=64, raw_skips=True)
        config.loss.update(pixel=1.0, cosine=10.0, hsv=0.1, nonlinear=1.0, adversarial=0.01)
        config.loss.update(log_error=0.0, angle=0.0)
        config.discriminators.update(spatial=(64, 128, 256, 512), spacing=16, in_step=True)
        config.discriminators.spectral = (128, 256, 512, 1024, 512)
        config.predict.views = 1
        config.data.update(crop=256, scale=4095.0, relight=0.0, water_bands=False, headroom=2.5)
    if preset == "paper_cpu":
        config.update(steps=4000, batch_size=8)
        config.optimizer.update(learning_rate=5e-3, warmup=100, period=800)
        config.model.update(widths=(32, 8, 8, 8), blocks=1, tile=8, neurons=8, hyper_width=8)
        config.discriminators.update(spatial=(8, 16, 32), spectral=(16, 32, 64, 128, 64), spacing=8)
        config.data.crop = 16
    if preset == "smoke":
        config.update(steps=10, batch_size=4, checkpoint_every=5)
        config.optimizer.update(name="adam", learning_rate=1e-3)
        config.model.update(widths=(8, 8), tile=2, pixel_layers=1, colour_steps=1, neurons=4)
        config.data.crop = 8
    return config


def earlier_defaults(edition: int, preset: str) -> dict[str, object]:
    """Where edition 1 of `:paper` differs. A run resumes under the defaults that it began with."""
    return {
        "model.raw_skips": False,
        "discriminators.in_step": False,
        "data.water_bands": True,
        "data.headroom": 1.0,
    }

"""COS2A: Sentinel-2's 12 bands to 172 AVIRIS bands at 10 m.

Lin, Chen, Leng and Lin, "COS2A: Conversion from Sentinel-2 to AVIRIS Hyperspectral Data Using
Interpretable Algorithm With Spectral-Spatial Duality".

    python -m hsijax.main --config=configs/cos2a.py --input=S2.zip --output=cube.tif
    python -m hsijax.main --config=configs/cos2a.py
    python -m hsijax.main --config=configs/cos2a.py:paper --config.data.train=DIR
    python -m hsijax.main --config=configs/cos2a.py:paper_cpu
"""

from ml_collections import ConfigDict

from hsijax.config import base


def get_config(preset: str = "") -> ConfigDict:
    config = base("cos2a")
    config.edition = 2
    config.steps = 600
    config.optimizer.update(name="muon", learning_rate=1e-2, betas=(0.9, 0.99), schedule="cosine")
    config.model = {
        "kind": "subspace",
        "rank": 24,
        "sharpener_width": 24,
        "sharpener_stages": 1,
        "sharpener_depth": 1,
        "lift_width": 48,
        "lift_depth": 3,
    }

    # data.train and data.eval take a folder of cubes or of pairs. Left empty, scenes are simulated.
    config.data.crop = 36
    config.data.response = "curves"  # ESA's, or the paper's "average"
    config.data.full_range = True  # simulates from all bands of a cube; off, from the 172
    config.data.flawed_share = 0.8  # has a real product's flaws; with 0, no noise either
    config.data.calibrate = False  # scales each reference pixel of a pair to Sentinel-2's light
    config.data.library = ""  # more spectra for simulated scenes
    config.data.spectra = ""  # a folder of libraries of real image pixels, for the same
    config.data.photographs = ""  # a folder of images to lay simulated scenes out from
    config.data.sentinel2 = ""  # a folder of real scenes to learn from
    config.data.sentinel2_share = 0.3
    config.data.survey = 512  # examples that the subspace is fitted to

    config.predict = {
        "blur": (),  # of the coarse bands, in 10 m pixels. Left empty, it is estimated.
        "shift": (),  # the same for how far down and to the right they lie
        "convex": True,
        "uncertainty": False,  # writes a second raster
        "error_scale": 2.0,  # the expected error is proportional to it; 2 is calibrated
        "endmembers": 10,  # of the published convex stage
        "known_response": False,  # it estimates one, except when scored on simulated input
    }
    config.evaluation = {"calibrate": False}  # adds scores with the truth in Sentinel-2's light
    config.output.dtype = "int16"  # reflectance x 10000, or "float32"
    config.output.quicklook = True

    if preset in ("paper", "paper_cpu"):
        config.edition = 3
        epoch = 20_000 // 8
        config.steps = 30 * epoch
        config.optimizer.update(name="adam", learning_rate=1e-4, schedule="halving")
        config.optimizer.update(betas=(0.9, 0.999), period=30 * epoch)
        config.model = {"kind": "published", "stages": 4, "groups": 4, "blocks": 3, "width": 172}
        config.data.update(crop=64, response="average", full_range=False, flawed_share=0.0)
        config.evaluation.calibrate = True
    if preset == "paper_cpu":
        config.update(steps=15_000, batch_size=4)
        config.optimizer.update(learning_rate=1.5e-3, period=3000)
        config.model.update(stages=3, blocks=1, width=48)
        config.data.crop = 12
    if preset == "smoke":
        config.update(steps=10, batch_size=4, checkpoint_every=5)
        config.optimizer.update(name="adam", learning_rate=1e-3)
        config.model.update(sharpener_width=8, sharpener_stages=1, lift_width=16)
        config.data.update(crop=12, survey=64)
    return config


def earlier_defaults(edition: int, preset: str) -> dict[str, object]:
    """Where an edition differs from today's. A run resumes under the defaults that it began with.

    Only the published presets have an edition 3.
    """
    published = preset in ("paper", "paper_cpu")
    earlier: dict[str, object] = {"data.full_range": True} if published else {}
    if edition == 2:
        return earlier
    earlier["data.sentinel2_share"] = 0.15
    if not published:
        earlier["data.flawed_share"] = 0.2
    if not preset:
        sizes = {"sharpener_width": 32, "sharpener_stages": 2, "lift_width": 64}
        earlier["steps"] = 1500
        earlier |= {f"model.{key}": size for key, size in sizes.items()}
    return earlier

"""The analytical download of Copernicus Browser and Sentinel Hub: a "(Raw)" TIFF per band."""

import dataclasses
from pathlib import Path

from hsijax.cube import Scene
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import bundles, planes, platforms
from hsijax.io.sentinel2.band_files import match_bands
from hsijax.io.sentinel2.names import BROWSER
from hsijax.io.sentinel2.radiometry import Source, to_reflectance


def open_browser(path: Path, options: ReadOptions) -> Scene:
    """Its integers span reflectance from 0 to 1, so that both ends of their range are data."""
    name, bundle = str(path), bundles.bundle(path)
    files = match_bands(name, bundle.band_images(), options)
    if platforms.named_l1c(name, files["B02"].name):
        platforms.check_l1c(name, options)
    with planes.opened(bundle.places(files), masked=True) as bands:
        bands = {key: dataclasses.replace(p, has_special_numbers=False) for key, p in bands.items()}
        return to_reflectance(planes.stack(name, bands), options, Source(files["B02"].name))


READER = Reader(
    "Sentinel-2 from Copernicus Browser",
    bundles.locator(lambda bundle: bundle.has_bands(BROWSER)),
    open_browser,
    ("date",),
    band_files=True,
)

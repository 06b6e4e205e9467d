"""The stacks of the R package sen2r, whose bands are known from the file's name alone."""

import dataclasses
import logging
import re
from pathlib import Path

from hsijax.cube import Scene
from hsijax.io.formats import gdal
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.sensors.sentinel2 import BANDS

logger = logging.getLogger(__name__)

_NAME = re.compile(r"S2[A-D](?:1C|2A)_\d{8}_\d{3}_[^_]*_(BOA|TOA)_([126]0)\.tiff?", re.IGNORECASE)


def open_sen2r(path: Path, options: ReadOptions) -> Scene:
    """The values as stored, with the bands' names."""
    scene, match = gdal.open_raster(path), _NAME.fullmatch(path.name)
    assert match
    names = [band for band in BANDS if band != ("B8A" if match[2] == "10" else "B08")]
    names[9:9] = ["B10"] * (match[1].upper() == "TOA")
    if options.bands or scene.band_names or len(names) != scene.shape[2]:
        return scene
    logger.info("%s: by its name, the bands are %s.", path, ",".join(names))
    return dataclasses.replace(scene, band_names=tuple(names))


READER = Reader(
    "Sentinel-2 from sen2r",
    lambda path: path if _NAME.fullmatch(path.name) and path.is_file() else None,
    open_sen2r,
)

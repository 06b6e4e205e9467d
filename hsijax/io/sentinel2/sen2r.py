"""The stacks of the R package sen2r, whose bands are known from the file's name alone."""

import dataclasses
import logging
import re
from pathlib import Path

from hsijax.cube import Scene
from hsijax.io.formats import envi, gdal, vrt
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.io.sentinel2.names import band_name
from hsijax.sensors.sentinel2 import BANDS

logger = logging.getLogger(__name__)

_NAME = re.compile(r"S2[A-D](?:1C|2A)_\d{8}_\d{3}_[^_]*_(BOA|TOA)_([126]0)\.\w+", re.IGNORECASE)
_CONTAINERS = (*gdal.READERS, vrt.READER, envi.READER)


def open_sen2r(path: Path, options: ReadOptions) -> Scene:
    """The values as stored, with the bands' names."""
    container = next(reader for reader in _CONTAINERS if reader.locate(path))
    scene, match = container.open(path, options), _NAME.fullmatch(path.name)
    assert match
    names = [band for band in BANDS if band != ("B8A" if match[2] == "10" else "B08")]
    names[9:9] = ["B10"] * (match[1].upper() == "TOA")
    if options.bands or any(map(band_name, scene.band_names or ())) or len(names) != scene.shape[2]:
        return scene
    logger.info("%s: by its name, the bands are %s.", path, ",".join(names))
    return dataclasses.replace(scene, band_names=tuple(names))


def _locate(path: Path) -> Path | None:
    is_own = _NAME.fullmatch(path.name) and any(reader.locate(path) for reader in _CONTAINERS)
    return path if is_own else None


READER = Reader("Sentinel-2 from sen2r", _locate, open_sen2r)

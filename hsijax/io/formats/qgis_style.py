"""The style that QGIS opens a raster with. Without one it shows the first three bands."""

import logging
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hsijax.io import documents
from hsijax.io.atomic_files import atomic

logger = logging.getLogger(__name__)


def write_style(
    raster: Path,
    bands: Sequence[int],
    darkest: Sequence[float],
    brightest: Sequence[float],
    gamma: float,
) -> None:
    """Shows three bands as red, green and blue. The limits are physical values.

    QGIS finds a style by the raster's stem. One that a user saved, or that is another raster's,
    is left alone.
    """
    path, mark = raster.with_suffix(".qml"), f"hsijax's first view of the {raster.suffix} file"
    if path.exists() and not documents.mentions(path, mark):
        logger.info("%s is kept, and sets how QGIS first shows %s.", path, raster.name)
        return
    root = Element("qgis", version="3.22.0", styleCategories="Symbology", note=mark)
    pipe = SubElement(root, "pipe")
    renderer = SubElement(pipe, "rasterrenderer", type="multibandcolor", opacity="1")
    channels = zip(("red", "green", "blue"), bands, darkest, brightest, strict=True)
    for colour, band, low, high in channels:
        renderer.set(f"{colour}Band", str(band + 1))
        stretch = SubElement(renderer, f"{colour}ContrastEnhancement")
        SubElement(stretch, "minValue").text = f"{low:.6g}"
        SubElement(stretch, "maxValue").text = f"{high:.6g}"
        SubElement(stretch, "algorithm").text = "StretchToMinimumMaximum"
    SubElement(pipe, "brightnesscontrast", brightness="0", contrast="0", gamma=str(gamma))
    indent(root)
    with atomic(path) as temporary:
        temporary.write_bytes(tostring(root, "utf-8"))

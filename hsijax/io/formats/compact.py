"""Reads a compact cube by one matrix product, where GDAL would read each coefficient per band."""

import dataclasses
import logging
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float

from hsijax.cube import Encoding, Scene
from hsijax.errors import UserError
from hsijax.io import links
from hsijax.io.formats import gdal
from hsijax.io.formats.compact_writer import COEFFICIENTS, TYPES, add_terms

logger = logging.getLogger(__name__)

_LABELS = ("Description", "ColorInterp", "NoDataValue", "Scale", "Metadata", "Histograms")
_IDLE = (("SourceProperties", ""), ("ScaleOffset", "0"))
_MARKS = {TYPES["uint16"]: "65535", TYPES["float32"]: "nan"}


class Sums(NamedTuple):
    """The file of coefficients as the VRT names it, and their weights in each band."""

    source: str
    ratios: Float[np.ndarray, "rank bands"]


def take_sums(root: Element) -> Sums | None:
    """Removes the sums from a VRT and returns them, if all are as the writer makes them."""
    bands, source = root.findall("VRTRasterBand"), root.findtext("*/*/SourceFilename", "")
    forms = {(b.get("dataType"), b.findtext("NoDataValue"), b.findtext("Scale")) for b in bands}
    if len(forms) != 1 or forms.pop()[:2] not in _MARKS.items() or root.findall("MaskBand"):
        return None
    ratios = [[float(each.text or "") for each in band.iter("ScaleRatio")] for band in bands]
    for band, own in zip(bands, ratios, strict=True):
        add_terms(expected := Element("band"), source, np.array(own))
        rest = [child for child in band if child.tag not in _LABELS]
        if len(own) != len(ratios[0]) or _contents(rest) != _contents(list(expected)):
            return None
    for band in bands:
        band[:] = [child for child in band if child.tag in _LABELS]
        band.attrib.pop("subClass", None)
    return Sums(source, np.array(ratios).T)


def expand(empty: Scene, path: links.Place, ratios: Float[np.ndarray, "rank bands"]) -> Scene:
    """The scene of a VRT without its sums, with the values that they give from this file."""
    planes, encoding = gdal.open_raster(path), empty.encoding or Encoding()
    if planes.shape != (*empty.shape[:2], len(ratios)) or planes.encoding != COEFFICIENTS:
        planes.close()
        raise UserError(f"{planes.name} does not match {empty.name}. Keep the two together.")
    if planes.transform and empty.transform and not planes.transform.almost_equals(empty.transform):
        logger.warning(
            "%s lies elsewhere than %s, and may be another scene's. Keep each with its own.",
            planes.name,
            empty.name,
        )
    basis = (ratios / COEFFICIENTS.scale).astype(np.float32)

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        coefficients = planes.window(rows, columns)
        values = coefficients.reshape(-1, len(basis)) @ basis
        if encoding.dtype == "uint16":
            np.clip(np.rint(values, out=values), 0, 65535, out=values)
        values *= np.float32(encoding.scale)
        return values.reshape(*coefficients.shape[:2], -1)

    return dataclasses.replace(empty, window=window, close=planes.close)


def _contents(elements: list[Element]) -> list[tuple[str, dict[str, str], str, Any]]:
    """Less what GDAL reorders and adds when it saves a VRT, as it does to keep statistics."""
    return [
        (e.tag, e.attrib, text, _contents(list(e)))
        for e in sorted(elements, key=lambda element: element.tag)
        if (e.tag, text := (e.text or "").strip()) not in _IDLE
    ]

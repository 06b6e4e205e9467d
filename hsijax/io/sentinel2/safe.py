"""ESA's own products: a .SAFE folder or its zip, and band files beside the product's XML."""

import logging
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from hsijax.cube import Curves, Scene
from hsijax.errors import UserError
from hsijax.io import documents
from hsijax.io.documents import text_of, unusable
from hsijax.io.options import ReadOptions, flag
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import bundles, planes, platforms, radiometry
from hsijax.io.sentinel2.band_files import match_bands
from hsijax.io.sentinel2.names import band_name
from hsijax.io.stored_values import check_scaling
from hsijax.sensors.sentinel2 import BANDS, CURVE_WAVELENGTHS, PLATFORMS, curves

logger = logging.getLogger(__name__)

# The XML's `band_id` counts B10, which Level-2A has no image of.
_BAND_IDS = (*BANDS[:10], "B10", *BANDS[10:])
_IMAGE_SUFFIXES = (".jp2", ".tif", ".tiff")


def metadata_in(bundle: bundles.Bundle) -> Path | None:
    """The product's XML. Under another name than ESA's, it may be that of a tile."""
    certain = bundle.named(r"MTD_MSIL(2A|1C)\.xml") + bundle.named(r"product[-_]metadata\.xml")
    others = (
        file
        for file in bundle.named(r"[^/]*(MTD_MSIL..|metadata)\.xml")
        if b"User_Product" in bundle.read(file, 1024).replace(b"\0", b"")
    )
    return next(iter(certain), None) or next(others, None)


def open_product(path: Path, options: ReadOptions) -> Scene:
    """The bands in reflectance, as the XML describes them. `path` may be that XML."""
    is_xml = path.suffix.lower() == ".xml" and path.is_file()
    name, bundle = str(path), bundles.bundle(path.parent if is_xml else path)
    if (xml := Path(path.name) if is_xml else metadata_in(bundle)) is None:
        raise UserError(f"{path} has no MTD_MSIL2A.xml. Download the whole product again.")
    root = documents.parse_xml(name, bundle.read(xml))
    if not root.tag.endswith("User_Product"):
        raise UserError(f"{name} is not a Sentinel-2 product's XML. Give MTD_MSIL2A.xml.")
    if "Level-1C" in root.tag or text_of(root, "PRODUCT_TYPE") == "S2MSI1C":
        platforms.check_l1c(name, options)
    with documents.interpreting(name):
        quantification, offsets = _radiometry(name, root)
        sensor = _curves(name, root, options)
    files = match_bands(name, _listed(name, root, bundle), options)
    is_whole = "GRANULE" in files["B02"].parts  # Loose files may have been processed since.
    if options.offset == 0 and not is_whole:
        offsets = dict.fromkeys(BANDS, 0.0)
    for offset in offsets.values():
        check_scaling(name, options, 1 / quantification, offset)
    if missing := [file for file in files.values() if file not in bundle.files]:
        raise UserError(
            f"{name} lacks the image {missing[0].as_posix()}, which its XML lists. Download the "
            "whole product again."
        )
    with planes.opened(bundle.places(files)) as bands:
        if planes.hold_reflectance(name, bands):
            return platforms.with_sensor(planes.stack(name, bands), sensor)
        logger.info(
            "%s: reflectance = (DN %+g) / %g, by its XML.", name, offsets["B02"], quantification
        )
        for band in bands.keys() & offsets.keys():
            offset = offsets[band] / quantification
            bands[band] = bands[band].stating(scale=1 / quantification, offset=offset)
        scene = planes.stack(name, planes.from_esa(bands))
        if offsets["B02"] and not is_whole and radiometry.is_too_dark(scene):
            logger.warning(
                "%s: its values are too dark to hold the offset that its XML gives. If that has "
                "been removed, give %s=0.",
                *(name, flag("offset")),
            )
        return platforms.with_sensor(scene, sensor)


def _listed(name: str, root: ElementTree.Element, bundle: bundles.Bundle) -> list[Path]:
    """The images that the XML lists, or those beside it if the GRANULE folder was flattened."""
    listed, images = [], bundle.files
    for element in (*root.iter("IMAGE_FILE"), *root.iter("IMAGE_FILE_2A")):  # the latter until 2018
        entry = (element.text or "").strip()
        if re.search(r"^[/\\]|:|(^|[/\\])\.\.([/\\]|$)", entry):
            raise unusable(name, f"{entry!r} points outside the product")
        choices = [Path(entry + suffix) for suffix in (*_IMAGE_SUFFIXES, "")]
        present = [c for c in choices if c in images and c.suffix in _IMAGE_SUFFIXES]
        listed.append((present or choices)[0])
    beside = bundle.band_images()
    return beside if beside and not any(file in images for file in listed) else listed


def _radiometry(name: str, root: ElementTree.Element) -> tuple[float, dict[str, float]]:
    """The quantification value, and each band's offset in DN."""
    tags = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
    quantification = float(next(filter(None, (text_of(root, tag) for tag in tags)), "nan"))
    if not 0 < quantification < np.inf:
        raise unusable(name, f"{tags[0]} is missing or not positive")
    elements = [*root.iter("BOA_ADD_OFFSET"), *root.iter("RADIO_ADD_OFFSET")]
    if not elements:
        if "04.00" <= text_of(root, "PROCESSING_BASELINE") < "99":
            logger.warning("%s: its baseline has an offset, but its XML gives none.", name)
        return quantification, dict.fromkeys(BANDS, 0.0)
    offsets = {int(e.attrib["band_id"]): float(e.text or "") for e in elements}
    return quantification, {band: offsets[_BAND_IDS.index(band)] for band in BANDS}


def _curves(name: str, root: ElementTree.Element, options: ReadOptions) -> Curves:
    """The XML's response curves, else the tables of its platform."""
    match = re.fullmatch(r"Sentinel-(2[A-Z])", text_of(root, "SPACECRAFT_NAME"))
    if match:
        platforms.check_platform(name, match[1], options)
    responses = {}
    for band in root.iter("Spectral_Information"):
        if len(values := np.array(text_of(band, "VALUES").split(), float)):
            at = float(text_of(band, "MIN")) + float(text_of(band, "STEP")) * np.arange(len(values))
            response = np.interp(CURVE_WAVELENGTHS, at, values, left=0, right=0)
            if not 0 < response.sum() < np.inf:
                raise unusable(name, "a response curve is empty")
            responses[band_name(band.attrib["physicalBand"])] = response
    if match and all(band in responses for band in BANDS):
        return Curves(match[0], CURVE_WAVELENGTHS, np.stack([responses[band] for band in BANDS]))
    logger.info("%s: its XML has no response curves, so the built-in ones are used.", name)
    if match and match[1] in PLATFORMS:
        return curves(match[1])
    chosen, reason = platforms.choose_curves(name, options)
    logger.info("%s: %s (%s).", name, chosen.name, reason)
    return chosen


def _locate(path: Path) -> Path | None:
    if path.is_dir() and path.suffix.lower() == ".safe":
        return bundles.wrapped_in(path) or path
    is_xml = path.suffix.lower() == ".xml" and documents.mentions(path, "User_Product")
    return bundles.locator(metadata_in)(path) or (path if is_xml else None)


READER = Reader("Sentinel-2 product from ESA", _locate, open_product, ("date",), band_files=True)

"""Sentinel-2 products as downloaded: a .SAFE folder, its zip, or its MTD XML."""

import functools
import logging
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

import numpy as np

from hsijax.cube import Curves, Scene
from hsijax.errors import UserError
from hsijax.io.limits import MAX_MEMBER_BYTES, MAX_XML_BYTES, open_archive, size_text
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import platforms
from hsijax.io.sentinel2.band_files import band_images, match_bands, stack_bands
from hsijax.io.sentinel2.stacks import band_name
from hsijax.io.stored_values import check_scaling
from hsijax.sensors.sentinel2 import BANDS, CURVE_WAVELENGTHS, PLATFORMS, curves

logger = logging.getLogger(__name__)

METADATA_NAMES = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml")

# The XML's `band_id` counts B10, which Level-2A has no image of.
_BAND_IDS = (*BANDS[:10], "B10", *BANDS[10:])
_IMAGE_SUFFIXES = (".jp2", ".tif", ".tiff")
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, KeyError)


def metadata_in(folder: Path) -> Path | None:
    """The product's XML, if the folder is a product."""
    return next((folder / name for name in METADATA_NAMES if (folder / name).is_file()), None)


def product_around(folder: Path) -> Path | None:
    """The product that a granule or its IMG_DATA is a part of. Only its XML knows the offset."""
    folder = folder.resolve()
    granules = (folder.parent if folder.name == "IMG_DATA" else folder).parent
    return granules.parent if granules.name == "GRANULE" and metadata_in(granules.parent) else None


def open_product(path: Path, options: ReadOptions) -> Scene:
    """The bands in reflectance, as the XML describes them."""
    name = str(path)
    is_zip = path.suffix.lower() == ".zip" and path.is_file()
    xml, images = _read_zip(path) if is_zip else _read_folder(path)
    root = _parse(name, xml)
    if "Level-1C" in root.tag or _text(root, "PRODUCT_TYPE") == "S2MSI1C":
        platforms.check_l1c(name, options)
    try:
        quantification, offsets = _radiometry(name, root)
        sensor = _curves(name, root, options)
    except UserError:
        raise
    except (ValueError, LookupError) as error:
        raise _damaged(name, f"a value is missing or wrong: {error}") from error
    for offset in offsets.values():
        check_scaling(name, options, 1 / quantification, offset)
    files = match_bands(name, _listed(name, root, images), options)
    if missing := [file for file in files.values() if file not in images]:
        raise UserError(
            f"{name} lacks the image {missing[0].as_posix()}, which its XML lists. Download the "
            "whole product again."
        )
    logger.info(
        "%s: reflectance = (DN %+g) / %g, by its XML.", name, offsets["B02"], quantification
    )
    scaling = {band: (1 / quantification, offsets[band] / quantification) for band in BANDS}
    places = {band: images[file] for band, file in files.items()}
    if is_zip:
        _check_members(path.absolute(), path.stat().st_mtime_ns, tuple(places.values()))
        places = {band: f"/vsizip/{path.absolute()}/{member}" for band, member in places.items()}
    return platforms.with_sensor(stack_bands(name, places, scaling), sensor)


def _read_folder(path: Path) -> tuple[bytes, dict[Path, str | Path]]:
    """The XML, and where each image is, by its path inside the product."""
    if (xml := metadata_in(path) if path.is_dir() else path) is None:
        raise UserError(f"{path} has no {METADATA_NAMES[0]}. Download the whole product again.")
    folder = xml.parent
    images = [*folder.glob("GRANULE/*/IMG_DATA/**/*"), *band_images(folder)]
    with xml.open("rb") as file:
        return file.read(MAX_XML_BYTES + 1), {image.relative_to(folder): image for image in images}


def _read_zip(path: Path) -> tuple[bytes, dict[Path, str | Path]]:
    """As `_read_folder`, with the names of the archive's members."""
    with open_archive(path) as archive:
        members = [PurePosixPath(member) for member in archive.namelist()]
        found = [member for member in members if member.name in METADATA_NAMES]
        if len(found) != 1:
            raise UserError(
                f"{path} holds {len(found)} Sentinel-2 products ({METADATA_NAMES[0]}), not one. "
                "Unpack it and give the scene inside."
            )
        try:
            with archive.open(str(found[0])) as file:
                xml = file.read(MAX_XML_BYTES + 1)
        except _ZIP_ERRORS as error:
            raise _damaged(str(path), str(error)) from error
    folder = found[0].parent
    return xml, {
        Path(member.relative_to(folder)): str(member)
        for member in members
        if member.is_relative_to(folder) and ".." not in member.parts
    }


@functools.cache
def _check_members(path: Path, _modified: int, members: tuple[str, ...]) -> None:
    """Tests the images' checksums, once. GDAL does not, and decodes damage to wrong values."""
    with open_archive(path) as archive:
        for member in members:
            try:
                if (size := archive.getinfo(member).file_size) > MAX_MEMBER_BYTES:
                    raise UserError(
                        f"{path}: {member} unpacks to {size_text(size)}, past the limit of "
                        f"{size_text(MAX_MEMBER_BYTES)}. Check that it is a Sentinel-2 product."
                    )
                with archive.open(member) as file:
                    while file.read(2**20):
                        pass
            except _ZIP_ERRORS as error:
                raise UserError(f"{path} is damaged ({error}). Download it again.") from error


def _damaged(name: str, cause: str) -> UserError:
    return UserError(f"{name}: the product's XML cannot be used ({cause}). Download it again.")


class _TreeBuilder(ElementTree.TreeBuilder):
    def doctype(self, *_: str | None) -> None:
        raise ValueError("it has a DOCTYPE, whose entities are never expanded")


def _parse(name: str, xml: bytes) -> ElementTree.Element:
    if len(xml) > MAX_XML_BYTES:
        raise _damaged(name, f"it is past the limit of {size_text(MAX_XML_BYTES)}")
    try:
        root = ElementTree.fromstring(xml, ElementTree.XMLParser(target=_TreeBuilder()))
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise _damaged(name, str(error)) from error
    if not root.tag.endswith("User_Product"):
        raise UserError(f"{name} is not a Sentinel-2 product's XML. Give {METADATA_NAMES[0]}.")
    return root


def _text(element: ElementTree.Element, tag: str) -> str:
    return element.findtext(f".//{tag}", "").strip()


def _listed(name: str, root: ElementTree.Element, images: dict[Path, str | Path]) -> list[Path]:
    """The images that the XML lists, or those beside it if the GRANULE folder was flattened."""
    listed = []
    for element in (*root.iter("IMAGE_FILE"), *root.iter("IMAGE_FILE_2A")):  # the latter until 2018
        entry = (element.text or "").strip()
        if re.search(r"^[/\\]|:|(^|[/\\])\.\.([/\\]|$)", entry):
            raise _damaged(name, f"{entry!r} points outside the product")
        choices = [Path(entry + suffix) for suffix in (*_IMAGE_SUFFIXES, "")]
        present = [c for c in choices if c in images and c.suffix in _IMAGE_SUFFIXES]
        listed.append((present or choices)[0])
    beside = [i for i in images if i.suffix.lower() in _IMAGE_SUFFIXES and "GRANULE" not in i.parts]
    return beside if beside and not any(file in images for file in listed) else listed


def _radiometry(name: str, root: ElementTree.Element) -> tuple[float, dict[str, float]]:
    """The quantification value, and each band's offset in DN."""
    tags = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
    quantification = float(next(filter(None, (_text(root, tag) for tag in tags)), "nan"))
    if not 0 < quantification < np.inf:
        raise _damaged(name, f"{tags[0]} is missing or not positive")
    elements = [*root.iter("BOA_ADD_OFFSET"), *root.iter("RADIO_ADD_OFFSET")]
    if not elements:
        if "04.00" <= _text(root, "PROCESSING_BASELINE") < "99":
            logger.warning("%s: its baseline has an offset, but its XML gives none.", name)
        return quantification, dict.fromkeys(BANDS, 0.0)
    offsets = {int(e.attrib["band_id"]): float(e.text or "") for e in elements}
    return quantification, {band: offsets[_BAND_IDS.index(band)] for band in BANDS}


def _curves(name: str, root: ElementTree.Element, options: ReadOptions) -> Curves:
    """The XML's response curves, else the tables of its platform."""
    match = re.fullmatch(r"Sentinel-(2[A-Z])", _text(root, "SPACECRAFT_NAME"))
    if match:
        platforms.check_platform(name, match[1], options)
    responses = {}
    for band in root.iter("Spectral_Information"):
        if len(values := np.array(_text(band, "VALUES").split(), float)):
            at = float(_text(band, "MIN")) + float(_text(band, "STEP")) * np.arange(len(values))
            response = np.interp(CURVE_WAVELENGTHS, at, values, left=0, right=0)
            if not 0 < response.sum() < np.inf:
                raise _damaged(name, "a response curve is empty")
            responses[band_name(band.attrib["physicalBand"])] = response
    if match and all(band in responses for band in BANDS):
        return Curves(match[0], CURVE_WAVELENGTHS, np.stack([responses[band] for band in BANDS]))
    logger.info("%s: its XML has no response curves, so the built-in ones are used.", name)
    if match and match[1] in PLATFORMS:
        return curves(match[1])
    chosen, reason = platforms.choose_curves(name, options)
    logger.info("%s: %s (%s).", name, chosen.name, reason)
    return chosen


READER = Reader(
    "Sentinel-2 product",
    lambda p: p if p.suffix == ".zip" or p.name in METADATA_NAMES or metadata_in(p) else None,
    open_product,
    band_files=True,
)

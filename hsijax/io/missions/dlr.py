"""The layout of EnMAP and DESIS: NAME-SPECTRAL_IMAGE, NAME-METADATA.XML and NAME-QL_* masks."""

import contextlib
import dataclasses
import logging
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float

from hsijax.cube import REFLECTANCE, Scene
from hsijax.errors import UserError
from hsijax.io.band_metadata import to_nanometres
from hsijax.io.documents import interpreting, read_xml, text_of
from hsijax.io.formats import envi
from hsijax.io.formats.envi_header import read_header
from hsijax.io.missions.products import (
    RASTERS,
    Image,
    named,
    note_radiance,
    only_product,
    open_image,
)
from hsijax.io.options import ReadOptions, flag
from hsijax.io.reader import Reader

logger = logging.getLogger(__name__)

_PART = re.compile(
    r"(?P<product>|.*?[-_])(?:(?P<image>SPECTRAL_IMAGE)(?P<tail>[\w-]*)(?:\.\w+)?(?:\.hdr)?"
    r"|(?:METADATA|HISTORY)\.XML|(?P<mask>QL_[\w-]+)(?:\.\w+){1,2})",
    re.IGNORECASE,
)
_DELIVERED = ("", "_COG", "_VNIR", "_SWIR")  # what follows SPECTRAL_IMAGE in the maker's own names
_BACKGROUND = -32768.0
_MAX_XML_BYTES = 32 * 2**20  # EnMAP's lists coefficients for each band and frame
_SAMPLE = 16


@dataclasses.dataclass(frozen=True)
class Mission:
    """One of the two. A product has the mission whose pattern its name matches first."""

    name: str
    pattern: str
    radiance_unit: str

    @property
    def readers(self) -> tuple[Reader, Reader]:
        """The second keeps masks out of lists of scenes, while each still reads as itself."""
        return (
            Reader(self.name, self._locate, self._open),
            Reader(self.name, self._locate_part, self._open, band_files=True),
        )

    def _locate(self, path: Path) -> Path | None:
        if path.is_dir():
            return only_product(path, self._locate_part)
        part = _PART.fullmatch(path.name)
        return self._locate_part(path) if part and not part["mask"] else None

    def _locate_part(self, path: Path) -> Path | None:
        part = _PART.fullmatch(path.name)
        if not (part and re.match(self.pattern, path.name, re.IGNORECASE) and path.is_file()):
            return None
        suffix = path.suffix.lower()
        if part["image"] and suffix == ".hdr":
            tiffs = named(path.parent, rf"{re.escape(path.stem)}(\.tiff?)?")
            found = envi.data_files(path) or tiffs
            return found[0] if len(found) == 1 and _PART.fullmatch(found[0].name) else None
        if part["image"]:
            return path if _is_image(path) else None
        pattern = rf"{re.escape(part['product'])}SPECTRAL_IMAGE({'|'.join(_DELIVERED)})(\.\w+)?"
        images = [image for image in named(path.parent, pattern) if _is_image(image)]
        if images:
            return min(images, key=lambda i: ("_SWIR" in i.name, i.suffix.lower() not in RASTERS))
        is_ours = path.name.upper().startswith(self.name.upper())
        return path if is_ours and path.name.upper().endswith("METADATA.XML") else None

    def _open(self, path: Path, options: ReadOptions) -> Scene:
        if not ((part := _PART.fullmatch(path.name)) and part["image"]):
            raise UserError(f"{path} has no SPECTRAL_IMAGE file beside it. Put it in that folder.")
        with contextlib.ExitStack() as on_failure:
            image = open_image(path, on_failure)
            documents = named(path.parent, rf"{re.escape(part['product'])}METADATA\.XML")
            tail = part["tail"].upper()
            if documents:
                with interpreting(documents[0]):
                    scene = self._described(image, documents[0], tail, options)
            else:
                scene = _alone(path, image, options) if tail in _DELIVERED else image.scene
            on_failure.pop_all()
        return scene

    def _described(self, image: Image, document: Path, tail: str, options: ReadOptions) -> Scene:
        path, count = Path(image.scene.name), image.scene.shape[2]
        root = read_xml(document, _MAX_XML_BYTES)
        table = _band_table(root)
        if tail in ("_VNIR", "_SWIR"):
            table = table[:, :count] if tail == "_VNIR" else table[:, -count:]
            logger.warning("%s is one spectrometer's half of Level 1B. Level 1C joins them.", path)
        own = image.scene.wavelengths
        if table.shape[1] != count or not (own is None or np.allclose(own, table[0], atol=1)):
            if tail in _DELIVERED and own is None:
                raise UserError(
                    f"{path} has {count} bands, but {document.name} describes {table.shape[1]}. "
                    f"Give the image as it was downloaded, or move the XML away and give "
                    f"{flag('wavelengths')} and {flag('scale')}."
                )
            logger.warning(
                "%s: %s describes other bands, and is not used. If values need a scale, give %s.",
                *(path, document.name, flag("scale")),
            )
            return image.scene
        centres, fwhm = to_nanometres(document, table[0], table[1], "nm")
        decode = dataclasses.replace(image.decode, nodata=_fills(image))
        if image.is_scaled:
            logger.info("%s: its own scale is applied, and not that of the XML again.", path)
        elif _holds_counts(image, options):
            decode = dataclasses.replace(decode, scales=list(table[2]), offsets=list(table[3]))
        logger.info("%s: its bands are described by %s.", path, document.name)
        level, quantity = path.name.upper() + text_of(root, "processingLevel"), None
        if re.search("L1[BC]", level):
            note_radiance(path, self.radiance_unit)
        elif "L2A" in level:
            quantity = REFLECTANCE
        return image.as_product(decode, wavelengths=centres, fwhm=fwhm, quantity=quantity)


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in RASTERS or (
        path.suffix.lower() not in (".hdr", ".png", ".jpg", ".jpeg", ".mat", ".npy", ".npz")
        and envi.READER.locate(path) is not None
    )


def _fills(image: Image) -> list[float]:
    signed = np.dtype(image.decode.dtype).kind != "u"
    return [*image.decode.nodata, *[_BACKGROUND] * signed]


def _band_table(root: Element) -> Float[np.ndarray, "4 bands"]:
    """Centres, widths, gains and offsets. The missions spell their tags differently."""
    rows: list[list[float]] = []
    for band in root.iterfind(".//bandCharacterisation/*"):
        facts = {fact.tag.lower(): fact.text or "" for fact in band}
        if band.tag in ("band", "bandID"):
            number = band.get("number") or facts.get("bandnumber") or len(rows)
            width = facts.get("fwhmofband") or facts["wavelengthwidthofband"]
            scaling = facts["gainofband"], facts["offsetofband"]
            rows.append(
                [float(n) for n in (number, facts["wavelengthcenterofband"], width, *scaling)]
            )
    if not rows:
        raise ValueError("it lists no bands under bandCharacterisation")
    return np.array(sorted(rows, key=lambda row: row[0])).T[1:]


def _holds_counts(image: Image, options: ReadOptions) -> bool:
    """Whether the gains are still to be applied. An image saved again as floats may have them."""
    if np.dtype(image.decode.dtype).kind != "f":
        return True
    if options.scale is not None:
        return False
    rows, columns, _ = image.scene.shape
    sample = np.zeros(0)
    for place in (0.5, 0.25, 0.75, 0):
        top, left = int(rows * place), int(columns * place)
        area = slice(top, min(top + _SAMPLE, rows)), slice(left, min(left + _SAMPLE, columns))
        sample = image.stored(*area)
        if (sample := sample[np.isfinite(sample) & ~np.isin(sample, [0, *_fills(image)])]).size:
            break
    counts = bool(sample.size and (sample.max() > 100 or (sample == np.rint(sample)).all()))
    logger.log(
        logging.INFO if sample.size and not counts else logging.WARNING,
        "%s was saved again as floats, which by a sample %s. If that is wrong, give %s.",
        image.scene.name,
        "still need the gains of the XML" if counts else "are scaled already",
        flag("scale"),
    )
    return counts


def _alone(path: Path, image: Image, options: ReadOptions) -> Scene:
    """An image without its XML. An ENVI header may describe a TIFF in its place."""
    decode = dataclasses.replace(image.decode, nodata=_fills(image))
    centres, fwhm, count = image.scene.wavelengths, image.scene.fwhm, image.scene.shape[2]
    if centres is None and path.suffix.lower() in RASTERS and (found := envi.header_of(path)):
        header = read_header(found)
        centres, fwhm = header.bands(count)
        if not image.is_scaled and np.dtype(decode.dtype).kind != "f":
            scales, offsets = envi.scaling(header, count)
            decode = dataclasses.replace(decode, scales=scales, offsets=offsets)
        logger.info("%s: its bands are described by %s.", path, found.name)
    unscaled = decode.encoding.scale == 1 and np.dtype(decode.dtype).kind != "f"
    unknown = {"scale": unscaled, "wavelengths": centres is None}
    if wanted := [flag(key) for key in unknown if unknown[key] and not options.given(key)]:
        logger.warning(
            "%s has no METADATA.XML beside it, so it is read as stored. Put it there, or give %s.",
            *(path, " and ".join(wanted)),
        )
    return image.as_product(decode, wavelengths=centres, fwhm=fwhm)

"""Writes a cube of low rank as a GeoTIFF of coefficients, and a VRT that sums them into bands.

It uses only what GDAL 3.6 has built in. docs/outputs.md describes the format.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from jaxtyping import Float

from hsijax.cube import REFLECTANCE, Encoding, Header
from hsijax.errors import UserError
from hsijax.io.atomic_files import Put, atomic, sidecars
from hsijax.io.formats import geotiff_writer, tags
from hsijax.io.writer import Storage, Writer

# The basis is orthonormal, so this step alone leaves an RMSE of 0.0006 x sqrt(rank / bands).
COEFFICIENTS = Encoding("int16", 2e-3, 0.0, -32768)

# GDAL clamps a sum to its band's type, which keeps reflectance from falling below zero.
_COUNTS = Encoding("uint16", 1e-4, 0.0, 65535)
TYPES = {"uint16": "UInt16", "float32": "Float32"}


def coefficients_header(header: Header, rank: int) -> Header:
    """That of the GeoTIFF, and so of the blocks to put."""
    names = tuple(f"coefficient {index + 1}" for index in range(rank))
    shape = (*header.shape[:2], rank)
    return Header(shape, band_names=names, encoding=COEFFICIENTS, **header.place())


def _files(path: Path) -> tuple[Path, Path]:
    return path, path.with_name(f"{path.stem}.coefficients.tif")


def _check(path: Path) -> None:
    if (
        path.name != path.name.strip()
        or not path.name.isprintable()
        or set(path.name) & set("?<\\")
    ):
        raise UserError(
            f"{str(path)!r}: a VRT cannot name a file with ?, <, \\, outer spaces or control "
            "characters. Choose another name."
        )


@contextlib.contextmanager
def _create(path: Path, header: Header, storage: Storage) -> Iterator[Put]:
    basis = storage.basis
    assert basis is not None
    planes, data_path = coefficients_header(header, len(basis)), _files(path)[1]
    storage = storage._replace(
        compress=storage.compress or "zstd", overviews=storage.overviews is not False
    )
    factors = geotiff_writer.overview_factors(header) if storage.overviews else []
    with atomic(path, [*sidecars(path), *geotiff_writer.stale_files(data_path)]) as new_vrt:
        new_data = new_vrt.with_name(data_path.name)
        new_vrt.write_bytes(_document(header, basis, data_path.name, factors))
        with geotiff_writer.filling(new_data, data_path, planes, storage) as put_planes:

            def put(row: int, column: int, block: np.ndarray) -> None:
                if (empty := block[0] == COEFFICIENTS.nodata).any():
                    block = np.concatenate([block[:1], block[1:] * ~empty])  # See `add_terms`.
                put_planes(row, column, block)

            yield put


def _document(
    header: Header, basis: Float[np.ndarray, "rank bands"], source: str, factors: list[int]
) -> bytes:
    rows, columns, _ = header.shape
    root = Element("VRTDataset", rasterXSize=str(columns), rasterYSize=str(rows))
    if header.crs:
        _add(root, "SRS", header.crs.to_wkt())
    if header.transform:
        _add(root, "GeoTransform", ", ".join(map(repr, map(float, header.transform.to_gdal()))))
    _add_tags(root, tags.of_image(header))
    is_integer = np.dtype((header.encoding or Encoding()).dtype).kind != "f"
    encoding = _COUNTS if is_integer and header.quantity == REFLECTANCE else Encoding()
    ratios = basis.T * COEFFICIENTS.scale / encoding.scale
    for index, (own, labels) in enumerate(zip(ratios, tags.of_bands(header), strict=True)):
        band = SubElement(root, "VRTRasterBand", dataType=TYPES[encoding.dtype])
        band.attrib |= {"band": str(index + 1), "subClass": "VRTDerivedRasterBand"}
        band.attrib |= dict.fromkeys(("blockXSize", "blockYSize"), "384")
        _add(band, "Description", labels.description)
        _add(band, "ColorInterp", labels.colour.name.capitalize())
        _add(band, "NoDataValue", encoding.nodata)
        _add(band, "Scale", encoding.scale)
        _add_tags(band, labels.plain)
        _add_tags(band, labels.imagery, domain="IMAGERY")
        add_terms(band, source, own)
        band.tail = "\n"
    if factors:
        _add(root, "OverviewList", " ".join(map(str, factors)))
    return tostring(root, "utf-8")


def add_terms(band: Element, source: str, ratios: Float[np.ndarray, " rank"]) -> None:
    """The first term alone carries the mark for no data, and the others are zero there.

    Before GDAL 3.12, `sum` adds up marks like any other values. Since then it skips them, unless
    told otherwise.
    """
    _add(band, "PixelFunctionType", "sum")
    SubElement(band, "PixelFunctionArguments", propagateNoData="true")
    _add(band, "SourceTransferType", "Float32")
    for index, ratio in enumerate(ratios):
        term = SubElement(band, "ComplexSource")
        SubElement(term, "SourceFilename", relativeToVRT="1").text = source
        _add(term, "SourceBand", index + 1)
        _add(term, "ScaleRatio", f"{ratio:.6g}")
        if index == 0:
            _add(term, "NODATA", COEFFICIENTS.nodata)


def _add_tags(parent: Element, values: dict[str, str], **domain: str) -> None:
    if values:
        metadata = SubElement(parent, "Metadata", domain)
        for key, value in values.items():
            SubElement(metadata, "MDI", key=key).text = value


def _add(parent: Element, tag: str, value: object) -> None:
    SubElement(parent, tag).text = str(value)


WRITER = Writer(
    "a compact cube",
    (".vrt",),
    _create,
    files=_files,
    check=_check,
    compressions=tuple(geotiff_writer.COMPRESSIONS),
    overviews=True,
    coefficients=coefficients_header,
    styled=True,
)

"""An ENVI header's `map info` and `coordinate system string`."""

import logging
import math
import tempfile
from pathlib import Path

import rasterio
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError

from hsijax.errors import UserError
from hsijax.io.formats import gdal
from hsijax.io.formats.envi_header import EnviHeader

logger = logging.getLogger(__name__)


def read_transform(header: EnviHeader) -> Affine | None:
    """The geotransform. GDAL's own misplaces a rotated image whose tie point is not (1, 1)."""
    if not (items := header.items("map info")):
        return None
    named = dict(item.lower().replace(" ", "").split("=", 1) for item in items if "=" in item)
    try:
        numbers = [float(item) for item in (*items[1:7], named.get("rotation", "0"))]
        column, row, x, y, width, height, rotation = numbers
    except ValueError as error:
        raise header.error("'map info' needs six numbers after the projection's name") from error
    if not (all(map(math.isfinite, numbers)) and width and height):
        raise header.error("'map info' has a pixel size of zero, or a number that is not finite")
    if abs(rotation) == 180:
        logger.info("%s: rotation=180 is taken as south-up, as GDAL writes it.", header.path)
        rotation, height = 0, -height
    if rotation and not math.isclose(width, height):
        logger.warning("%s: GDAL places rotated, oblong pixels differently.", header.path)
    a, b, _, d, e, _ = Affine.rotation(rotation)[:6]
    a, b, d, e = a * width, -b * height, d * width, -e * height
    column, row = column - 1, row - 1
    return Affine(a, b, x - a * column - b * row, d, e, y - d * column - e * row)


def read_crs(header: EnviHeader) -> CRS | None:
    """The CRS of the coordinate system string, else of the map info."""
    with rasterio.Env():
        stated = None
        if wkt := header.text("coordinate system string"):
            try:
                stated = _standard(CRS.from_wkt(wkt))
            except CRSError:
                logger.warning("%s: its coordinate system string is invalid.", header.path)
        if not (items := header.items("map info")):
            return stated
        if stated is None:
            return _standard(_named_crs(header))
        if items[0].upper() == "UTM" and "zone" not in stated.to_dict():
            logger.warning(
                "%s: 'map info' says UTM and the coordinate system string is something else. "
                "The map info is used; GDAL uses the string.",
                header.path,
            )
            return _standard(_named_crs(header))
        return stated


def map_fields(path: Path, crs: CRS | None, transform: Affine | None) -> dict[str, str]:
    """The header's fields for a place on Earth."""
    fields = {}
    if transform is not None:
        a, b, x, d, e, y = map(float, transform[:6])
        width, height, rotation = a, -e, []
        if b or d:
            if not (math.isclose(a, -e, abs_tol=1e-9 * abs(b)) and math.isclose(b, d)):
                raise UserError(
                    f"{path}: ENVI cannot hold a sheared grid, or a rotated one with oblong "
                    "pixels. Write a .tif file."
                )
            width = height = math.hypot(a, d)
            rotation = [f"rotation={math.degrees(math.atan2(d, a))}"]
        name, *details = _projection(crs)
        items = [name, 1, 1, x, y, width, height, *details, *rotation]
        fields["map info"] = "{" + ", ".join(map(str, items)) + "}"
    if crs is not None:
        fields["coordinate system string"] = "{" + crs.to_wkt(version="WKT1_ESRI") + "}"
    return fields


def _projection(crs: CRS | None) -> list[str]:
    """ENVI's name for a CRS and its details. For others the coordinate system string decides."""
    code = (crs.to_epsg() if crs else None) or 0
    if code == 4326:
        return ["Geographic Lat/Lon", "WGS-84", "units=Degrees"]
    if code // 100 in (326, 327) and 1 <= code % 100 <= 60:
        hemisphere = "North" if code // 100 == 326 else "South"
        return ["UTM", str(code % 100), hemisphere, "WGS-84", "units=Meters"]
    return ["Arbitrary" if crs is None else "Custom"]


def _named_crs(header: EnviHeader) -> CRS | None:
    """GDAL knows ENVI's projections and datums, so it reads them from a clean one-pixel image."""
    lines = ["ENVI", "samples = 1", "lines = 1", "bands = 1", "data type = 1"]
    lines += [
        f"{k} = {{{header.text(k)}}}" for k in ("map info", "projection info") if header.text(k)
    ]
    with tempfile.TemporaryDirectory() as folder, gdal.reading(header.path):
        Path(folder, "pixel.hdr").write_text("\n".join(lines) + "\n", encoding="utf-8")
        Path(folder, "pixel.img").write_bytes(bytes(16))
        with gdal.open_quietly(Path(folder, "pixel.img"), driver="ENVI") as dataset:
            return dataset.crs or None


def _standard(crs: CRS | None) -> CRS | None:
    """A CRS under its EPSG code if it has one. An arbitrary grid is no CRS."""
    if crs is None or not (crs.is_projected or crs.is_geographic):
        return None
    return CRS.from_epsg(code) if (code := crs.to_epsg(confidence_threshold=90)) else crs

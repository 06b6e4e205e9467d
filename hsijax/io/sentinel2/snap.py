"""What ESA's SNAP saves: BEAM-DIMAP, and GeoTIFF with the same XML in a private tag."""

import contextlib
import dataclasses
import struct
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float

from hsijax.cube import Encoding, Scene
from hsijax.errors import UserError
from hsijax.io import documents, links
from hsijax.io.documents import text_of
from hsijax.io.formats import gdal
from hsijax.io.limits import MAX_TEXT_BYTES
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import planes, platforms
from hsijax.io.sentinel2.band_files import match_bands
from hsijax.io.sentinel2.names import CLOUDS, band_name, is_only_a_band
from hsijax.io.sentinel2.radiometry import Source, to_reflectance
from hsijax.sensors.sentinel2 import REQUIRED

_TAG = 65000


class _Band(NamedTuple):
    name: str
    scale: float
    offset: float
    nodata: float | None


def open_dimap(path: Path, options: ReadOptions) -> Scene:
    """The ENVI headers repeat the XML's scale and offset, which are applied once."""
    name, root = str(path), documents.read_xml(path, MAX_TEXT_BYTES)
    with documents.interpreting(path):
        stored = _stored_bands(root)
        headers = {
            text_of(file, "BAND_INDEX"): file.findall("DATA_FILE_PATH")[0].attrib["href"]
            for file in root.iter("Data_File")
        }
        own = {Path(b.name): i for i, b in stored.items() if _is_wanted(b.name)}
        chosen = {band: own[file] for band, file in match_bands(name, list(own), options).items()}
        files = {b: links.follow(path, headers[i], ReadOptions()) for b, i in chosen.items()}
    if _is_l1c(root) or platforms.named_l1c(name):
        platforms.check_l1c(name, options)
    with planes.opened(files) as bands:
        for band, index in chosen.items():
            _, scale, offset, nodata = stored[index]
            bands[band] = bands[band].stating(scale=scale, offset=offset, nodata=nodata)
        # SNAP can leave ESA's offset out of its scaling, and keep it only among the metadata.
        has_offset = any("ADD_OFFSET" in item.get("name", "") for item in root.iter("MDATTR"))
        source = Source(text_of(root, "DATASET_NAME"), "", "by its XML", has_offset)
        return to_reflectance(planes.stack(name, bands), options, source)


def open_geotiff(path: Path, options: ReadOptions) -> Scene:
    """Every band in the file's order, named and scaled, if they are Sentinel-2's."""
    root = documents.parse_xml(path, _tag(path, MAX_TEXT_BYTES + 1), MAX_TEXT_BYTES)
    with documents.interpreting(path):
        bands = list(_stored_bands(root).values())
    by_name = {band_name(band.name): band for band in bands if is_only_a_band(band.name)}
    if not set(REQUIRED) <= by_name.keys():
        return gdal.open_raster(path)
    if _is_l1c(root):
        platforms.check_l1c(str(path), options)
    scene = gdal.open_raster(path)
    old = scene.encoding or Encoding()
    if len(bands) != scene.shape[2]:
        scene.close()
        raise UserError(
            f"{path} has {scene.shape[2]} bands, and its XML {len(bands)}. Save it again."
        )
    scales, offsets, nodata = np.array([band[1:] for band in bands], np.float32).T

    def window(rows: slice, columns: slice) -> Float[np.ndarray, "rows columns bands"]:
        stored = (scene.window(rows, columns) - old.offset) / old.scale
        return np.where(stored == nodata, np.nan, (stored + offsets / scales) * scales)

    encoding, names = Encoding(old.dtype, *by_name["B02"][1:]), tuple(band.name for band in bands)
    return dataclasses.replace(scene, window=window, band_names=names, encoding=encoding)


def _is_wanted(name: str) -> bool:
    return is_only_a_band(name) or band_name(name) == CLOUDS


def _is_l1c(root: Element) -> bool:
    return "1C" in text_of(root, "PRODUCT_TYPE")


def _stored_bands(root: Element) -> dict[str, _Band]:
    """By index. A virtual band is an expression, which is never evaluated."""
    bands = {}
    for info in root.iter("Spectral_Band_Info"):
        if text_of(info, "VIRTUAL_BAND") != "true" and info.find("Filter_Band_Info") is None:
            name, scale = text_of(info, "BAND_NAME"), float(text_of(info, "SCALING_FACTOR") or 1)
            if text_of(info, "LOG10_SCALED") == "true" or not 0 < abs(scale) < np.inf:
                raise ValueError(f"{name} is not scaled linearly")
            has_nodata = text_of(info, "NO_DATA_VALUE_USED") == "true"
            nodata = float(text_of(info, "NO_DATA_VALUE")) if has_nodata else None
            offset = float(text_of(info, "SCALING_OFFSET") or 0)
            bands[text_of(info, "BAND_INDEX") or name] = _Band(name, scale, offset, nodata)
    return bands


def _tag(path: Path, limit: int) -> bytes:
    """The start of SNAP's tag in a TIFF or BigTIFF, which GDAL does not show. Empty if none."""
    with contextlib.suppress(OSError, ValueError, struct.error), path.open("rb") as file:
        head = file.read(16)
        order, is_big = "<" if head[:2] == b"II" else ">", 43 in head[2:4]
        word, counter = (order + "Q",) * 2 if is_big else (order + "I", order + "H")
        file.seek(struct.unpack_from(word, head, 8 if is_big else 4)[0])
        [count] = struct.unpack(counter, file.read(struct.calcsize(counter)))
        entry = struct.Struct(f"{order}HH2{word[1]}")
        for tag, _, length, start in entry.iter_unpack(file.read(min(count, 999) * entry.size)):
            if tag == _TAG:
                file.seek(start)
                return file.read(min(length, limit))
    return b""


def _locate_dimap(path: Path) -> Path | None:
    """From the .dim, the .data folder, or a file in that."""
    if path.suffix.lower() == ".dim" and path.is_file():
        return path
    folders = [folder for folder in (path, path.parent) if folder.suffix == ".data"]
    is_part = path.is_dir() or path.suffix.lower() in (".img", ".hdr")
    dim = folders[0].with_suffix(".dim") if folders and is_part else None
    return dim if dim and dim.is_file() else None


def _locate_geotiff(path: Path) -> Path | None:
    is_tiff = path.suffix.lower() in (".tif", ".tiff") and path.is_file()
    return path if is_tiff and b"<Dimap_Document" in _tag(path, 512) else None


READERS = (
    Reader("Sentinel-2 from SNAP, as BEAM-DIMAP", _locate_dimap, open_dimap, band_files=True),
    Reader("GeoTIFF from SNAP", _locate_geotiff, open_geotiff),
)

"""ESA's Sentinel-2 products as Zarr."""

from pathlib import Path
from typing import Any

from affine import Affine

from hsijax.cube import Encoding, Scene
from hsijax.errors import UserError
from hsijax.io import documents
from hsijax.io.formats import labelled_arrays, zarr
from hsijax.io.limits import check_shape
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import planes, platforms
from hsijax.io.sentinel2.band_files import match_bands
from hsijax.io.sentinel2.radiometry import Source, to_reflectance

_BANDS, _CLASSES = "measurements/reflectance", "conditions/mask/l2a_classification"


def open_eopf(path: Path, options: ReadOptions) -> Scene:
    name, root = str(path), zarr.attributes(path)
    folders = sorted([*path.glob(f"{_BANDS}/r[126]0m/b*"), *path.glob(f"{_CLASSES}/r20m/scl")])
    with documents.interpreting(path):
        facts = root.get("stac_discovery", {}).get("properties", {})
        facts = facts | {
            key.lower(): value for key, value in root.get("other_metadata", {}).items()
        }
        if "L1C" in str(facts.get("product:type")) or platforms.named_l1c(name):
            platforms.check_l1c(name, options)
        bands = {
            b: _plane(folder, facts) for b, folder in match_bands(name, folders, options).items()
        }
    source = Source(platform=str(facts.get("platform", "")), scaled_by="by its attributes")
    return to_reflectance(planes.stack(name, bands), options, source)


def _plane(folder: Path, facts: dict[str, Any]) -> planes.Plane:
    array = zarr.open_array(folder)
    rows, columns = array.shape
    check_shape(folder, (rows, columns, 1))
    if "proj:transform" in array.attributes:
        transform: Affine | None = Affine(*array.attributes["proj:transform"][:6])
    else:
        transform = labelled_arrays.grid_of(*(zarr.open_array(folder.parent / n) for n in "yx"))
    keys = "horizontal_crs_code", "proj:epsg", "proj:code"
    if not (code := next(filter(None, map((facts | dict(array.attributes)).get, keys)), None)):
        raise UserError(
            f"{folder} and its product name no CRS. Copy it again, hidden files and all."
        )
    scale, offset, nodata = array.scaling()
    encoding = Encoding(array.dtype.name, scale, offset, nodata[0] if nodata else None)
    crs = labelled_arrays.crs_of(code)
    return planes.Plane(
        str(folder), array.shape, lambda *at: array.read(at), encoding, crs, transform
    )


def _locate(path: Path) -> Path | None:
    store = zarr.store_around(path)
    return store if store and (store / _BANDS / "r10m").is_dir() else None


READER = Reader("Sentinel-2 as EOPF Zarr", _locate, open_eopf, band_files=True)

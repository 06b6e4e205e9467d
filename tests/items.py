"""STAC items of Sentinel-2 on disk, laid out like those of Earth Search."""

import numpy as np
import pystac
import rasterio
from affine import Affine
from rasterio import warp

from hsijax.sensors.sentinel2 import BLOCKS
from tests.scenes import PLACE

ASSETS = "coastal blue green red rededge1 rededge2 rededge3 nir nir08 nir09 swir16 swir22".split()  # noqa: SIM905
CLEAR, CLOUD = 4, 9


def item(folder, day, reflectance, baseline, clouds=np.s_[:0], place=PLACE):
    """Each band at its own resolution, with the offset that its baseline has."""
    offset = 1000 * (float(baseline) >= 4)
    counts = np.rint(reflectance * 1e4 + offset).clip(1).astype(np.uint16)
    classes = np.full(counts.shape[:2], CLEAR, np.uint8)
    classes[clouds] = CLOUD
    assets = {}
    planes = (*np.moveaxis(counts, -1, 0), classes)
    for name, plane, side in zip((*ASSETS, "scl"), planes, (*BLOCKS, 2), strict=True):
        path, values = folder / f"{day}_{name}.tif", plane[::side, ::side]
        grid = place["transform"] * Affine.scale(side)
        size = *values.shape[::-1], 1
        with rasterio.open(path, "w", "GTiff", *size, place["crs"], grid, values.dtype, 0) as file:
            file.write(values, 1)
        scaling = {} if name == "scl" else {"scale": 1e-4, "offset": -offset / 1e4}
        assets[name] = {
            "href": str(path),
            "type": pystac.MediaType.COG,
            "roles": ["data"],
            "proj:shape": values.shape,
            "proj:transform": grid[:6],
            "raster:bands": [{"nodata": 0, "data_type": values.dtype.name, **scaling}],
        }
    bounds = rasterio.transform.array_bounds(*classes.shape, place["transform"])
    west, south, east, north = box = warp.transform_bounds(place["crs"], 4326, *bounds)
    ring = [(west, south), (east, south), (east, north), (west, north), (west, south)]
    schema = "https://stac-extensions.github.io/{}/v1.1.0/schema.json"
    return pystac.Item.from_dict(
        {
            "type": "Feature",
            "stac_version": "1.0.0",
            "stac_extensions": [schema.format(name) for name in ("projection", "raster")],
            "id": f"S2A_{day}_L2A",
            "bbox": box,
            "geometry": {"type": "Polygon", "coordinates": [ring]},
            "links": [],
            "assets": assets,
            "properties": {
                "datetime": f"{day}T10:20:30Z",
                "platform": "sentinel-2a",
                "proj:epsg": place["crs"].to_epsg(),
                "s2:processing_baseline": baseline,
            },
        }
    )

"""NASA's Harmonized Landsat and Sentinel-2, of which S30 is Sentinel-2 at 30 m."""

import re
from pathlib import Path

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import bundles, planes
from hsijax.io.sentinel2.band_files import match_bands
from hsijax.io.sentinel2.masks import no_cloud_mask
from hsijax.io.sentinel2.names import CLOUDS
from hsijax.io.sentinel2.radiometry import Source, to_reflectance

_SCALE, _FILL = 1e-4, -9999  # of every file, whether or not it is tagged so
_CLOUD_OR_SHADOW = 0b1010  # bits of Fmask


def open_hls(path: Path, options: ReadOptions) -> Scene:
    name, bundle = str(path), bundles.bundle(path)
    if not bundle.has_bands(r"HLS\.S30\."):
        raise UserError(f"{name} is HLS L30, which has Landsat's bands. Download S30.")
    images = [image for image in bundle.band_images() if "HLS.S30." in image.name]
    files = match_bands(name, images, options, scl=False)
    if options.mask_clouds:
        granule = re.escape(files["B02"].name.rpartition("B02")[0])
        if not (masks := bundle.named(rf"{granule}Fmask\.tiff?")):
            raise no_cloud_mask(name, "Fmask")
        files[CLOUDS] = masks[0]
    with planes.opened(bundle.places(files)) as bands:
        if "int" in bands["B02"].encoding.dtype:
            bands = {
                key: p.stating(scale=_SCALE, offset=0, nodata=_FILL) for key, p in bands.items()
            }
        scene = planes.stack(name, bands, lambda bits: bits.astype(int) & _CLOUD_OR_SHADOW > 0)
        return to_reflectance(scene, options, Source(scaled_by="as in all of HLS"))


READER = Reader(
    "Sentinel-2 from HLS",
    bundles.locator(lambda bundle: bundle.has_bands(r"HLS\.[SL]30\.")),
    open_hls,
    ("date",),
    band_files=True,
)

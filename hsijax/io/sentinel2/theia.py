"""THEIA's Level-2A, which MAJA corrects. It has ten bands, each in two forms."""

import logging
import re
from pathlib import Path

from hsijax.cube import Scene
from hsijax.io import documents
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import bundles, planes
from hsijax.io.sentinel2.band_files import match_bands
from hsijax.io.sentinel2.masks import no_cloud_mask
from hsijax.io.sentinel2.names import CLOUDS
from hsijax.io.sentinel2.radiometry import Source, to_reflectance

logger = logging.getLogger(__name__)


def open_theia(path: Path, options: ReadOptions) -> Scene:
    name, bundle = str(path), bundles.bundle(path)
    form = "FRE" if bundle.has_bands("(?i)_FRE_B") else "SRE"
    logger.info("%s: reading %s, %scorrected for slopes.", name, form, "not " * (form == "SRE"))
    images = [image for image in bundle.band_images() if f"_{form}_B" in image.name.upper()]
    files = match_bands(name, images, options, scl=False)
    product = re.escape(files["B02"].name.upper().rpartition(f"_{form}_")[0])
    if options.mask_clouds:
        if not (masks := bundle.named(rf"(MASKS/)?{product}_CLM_R1\.tiff?")):
            raise no_cloud_mask(name, "CLM_R1")
        files[CLOUDS] = masks[0]
    quantification, nodata, scaled_by = 10000.0, -10000.0, "as usual for THEIA"
    for file in bundle.named(rf"{product}_MTD_ALL\.xml")[:1]:
        root, scaled_by = documents.parse_xml(name, bundle.read(file)), "by its XML"
        with documents.interpreting(name):
            quantification = float(documents.text_of(root, "REFLECTANCE_QUANTIFICATION_VALUE"))
            nodata = float(documents.text_of(root, "SPECIAL_VALUE[@name='nodata']") or nodata)
        if not quantification > 0:
            raise documents.unusable(name, "its quantification value is not positive")
    with planes.opened(bundle.places(files)) as bands:
        scale = 1 if planes.hold_reflectance(name, bands) else 1 / quantification
        bands = {key: plane.stating(scale=scale, nodata=nodata) for key, plane in bands.items()}
        scene = planes.stack(name, bands, lambda bits: bits > 0)
        return to_reflectance(scene, options, Source(files["B02"].name, scaled_by=scaled_by))


READER = Reader(
    "Sentinel-2 from THEIA",
    bundles.locator(lambda bundle: bundle.has_bands("(?i)_[FS]RE_B")),
    open_theia,
    ("date",),
    band_files=True,
)

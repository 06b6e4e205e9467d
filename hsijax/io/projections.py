"""Where PROJ finds its database of coordinate systems."""

import logging
import os

import rasterio
from rasterio.crs import CRS
from rasterio.env import PROJDataFinder, set_proj_data_search_path
from rasterio.errors import CRSError

from hsijax.errors import UserError

logger = logging.getLogger(__name__)


def check_database() -> None:
    """Unsets for this process a variable that names a useless one, as other programs leave behind.

    rasterio reads it anew for each file, and turns to its own database only without it.
    """
    for name in ("PROJ_DATA", "PROJ_LIB"):
        if name not in os.environ or _works():
            continue
        if not (own := PROJDataFinder().search_wheel()):
            raise UserError(f"{name} names a PROJ database that rasterio cannot use. Unset it.")
        logger.warning(
            "%s=%s names a PROJ database that rasterio cannot use, so rasterio's own is taken. "
            "Unset the variable to silence this.",
            *(name, os.environ.pop(name)),
        )
        set_proj_data_search_path(own)


def _works() -> bool:
    try:
        with rasterio.Env():
            return bool(CRS.from_epsg(4326))
    except CRSError:
        return False

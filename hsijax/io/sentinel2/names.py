"""What the names of bands and files say."""

import re

from hsijax.sensors.sentinel2 import BANDS

CLOUDS = "SCL"  # the key of whichever layer marks clouds

# Copernicus Browser's name for a band, in any of the ways that systems save it.
BROWSER = re.compile(
    r"Sentinel-2[A-D]?[ _]L(2A|1C).*B(\d\d|8A)[ _]*\(?Raw|-\d\d-\d\d.\d\d_Sentinel-2_L(2A|1C)_B",
    re.IGNORECASE,
)

# The names that STAC catalogues and SNAP give.
_STAC = "COASTAL BLUE GREEN RED REDEDGE1 REDEDGE2 REDEDGE3 NIR NIR08 NIR09 SWIR16 SWIR22"
_ALIASES = dict(zip(_STAC.split(), BANDS, strict=True)) | {
    f"QUALITY_SCENE_CLASSIFICATION{size}": CLOUDS for size in ("", "_20M")
}


def band_name(text: str) -> str | None:
    """The band that a name mentions, as in `BANDS`, or B10 or SCL."""
    text = text.strip().upper()
    found = re.findall(r"(?<![A-Z0-9])(?:B(0?8A|0?[1-9]|1[0-2])|(SCL))(?![A-Z0-9])", text)
    if not found:
        return _ALIASES.get(text)
    number, scl = found[-1]
    return scl or f"B{number.lstrip('0'):0>2}"


def is_only_a_band(text: str) -> bool:
    """Whether a name is a band's, and not that of something about it, such as view_zenith_B1."""
    return bool(re.fullmatch(r"B\d+A?", text.strip(), re.IGNORECASE))

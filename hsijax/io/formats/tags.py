"""What a GeoTIFF or a VRT says of an image beside its values, in the forms that GDAL knows."""

from typing import NamedTuple

from rasterio.enums import ColorInterp

from hsijax.cube import Header
from hsijax.io.formats.gdal import QUANTITY_TAG
from hsijax.io.sentinel2.platforms import PLATFORM_TAG, platform_of
from hsijax.sensors.spectral import true_colour_bands


class BandTags(NamedTuple):
    """`plain` has ENVI's names and is in nm. `imagery` is GDAL's domain of that name."""

    description: str
    colour: ColorInterp
    plain: dict[str, str]
    imagery: dict[str, str]


def of_image(header: Header) -> dict[str, str]:
    values = {PLATFORM_TAG: platform_of(header), QUANTITY_TAG: header.quantity}
    return {key: value for key, value in values.items() if value}


def of_bands(header: Header) -> list[BandTags]:
    primaries = ColorInterp.red, ColorInterp.green, ColorInterp.blue
    colours = dict(zip(true_colour_bands(header), primaries, strict=False))
    bands = []
    for band in range(header.shape[2]):
        description, imagery = "", {}
        plain: dict[str, str] = {}
        if header.wavelengths is not None:
            description = f"{(centre := float(header.wavelengths[band])):.2f} nm"
            plain |= {"wavelength": str(centre), "wavelength_units": "Nanometers"}
            imagery["CENTRAL_WAVELENGTH_UM"] = f"{centre / 1e3:.9g}"
        if header.fwhm is not None:
            plain["fwhm"] = str(width := float(header.fwhm[band]))
            imagery["FWHM_UM"] = f"{width / 1e3:.9g}"
        if header.good_bands is not None:
            plain["bbl"] = str(int(header.good_bands[band]))
        if header.band_names is not None:
            description = header.band_names[band]
        bands.append(
            BandTags(description, colours.get(band, ColorInterp.undefined), plain, imagery)
        )
    return bands

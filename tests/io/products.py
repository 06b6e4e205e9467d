"""Small Sentinel-2 band folders, stacks and products in their real layouts."""

import shutil
from pathlib import Path

import numpy as np
from affine import Affine

from hsijax.io.formats.gdal import open_quietly
from hsijax.sensors.sentinel2 import BANDS, BLOCKS

CRS = "EPSG:32633"
TRANSFORM = Affine(10, 0, 399960, 0, -10, 5800020)
SHAPE = (24, 36)

# Each band's centre in nm, in the order of the XML's band ids.
XML_CENTRES = {
    "B1": 443, "B2": 490, "B3": 560, "B4": 665, "B5": 705, "B6": 740, "B7": 783,
    "B8": 833, "B8A": 865, "B9": 945, "B10": 1375, "B11": 1610, "B12": 2190,
}  # fmt: skip


def write_raster(path, planes, *, names=None, scale=None, offset=None, **profile) -> Path:
    """Saves (bands, rows, columns) or (rows, columns) with GDAL alone."""
    planes = planes.reshape(-1, *planes.shape[-2:])
    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = planes.shape
    profile = {"crs": CRS, "transform": TRANSFORM, "dtype": planes.dtype} | profile
    if path.suffix == ".jp2":
        profile |= {"driver": "JP2OpenJPEG", "reversible": "yes", "quality": 100}
    with open_quietly(path, "w", count=count, height=height, width=width, **profile) as dataset:
        dataset.write(planes)
        if names:
            dataset.descriptions = names
        if scale:
            dataset.scales, dataset.offsets = [scale] * count, [offset or 0] * count
    return path


def digital_numbers(shape=SHAPE, low=200, seed=0) -> dict[str, np.ndarray]:
    """Random uint16 values for each band at its native resolution."""
    rng = np.random.default_rng(seed)
    return {
        band: rng.integers(low, low + 3000, [-(-n // side) for n in shape], np.uint16)
        for band, side in zip(BANDS, BLOCKS, strict=True)
    }


def on_10m_grid(numbers) -> np.ndarray:
    """The twelve bands as (rows, columns, bands), with coarse pixels copied."""
    rows, columns = numbers["B02"].shape
    planes = [numbers[b].repeat(s, 0).repeat(s, 1) for b, s in zip(BANDS, BLOCKS, strict=True)]
    return np.stack([plane[:rows, :columns] for plane in planes], axis=-1)


def grid(side: int) -> Affine:
    """The transform of a band whose pixels are `side` times 10 m."""
    return Affine(10 * side, 0, TRANSFORM.c, 0, -10 * side, TRANSFORM.f)


def band_folder(folder: Path, numbers=None, pattern="{band}.tif", **keywords) -> Path:
    """A file per band. `pattern` may use {band} (B01) and {short} (b1)."""
    sides = dict(zip(BANDS, BLOCKS, strict=True), SCL=2)
    for band, values in (numbers or digital_numbers()).items():
        name = pattern.format(band=band, short=band.replace("B0", "B").lower())
        write_raster(folder / name, values, transform=grid(sides[band]), **keywords)
    return folder


def safe_product(
    parent: Path, numbers=None, *, platform="2B", level="2A", offsets=(-1000,) * 13, suffix=".jp2"
) -> Path:
    """A .SAFE folder. `offsets` is by band id, or empty for a baseline before 04.00."""
    numbers = numbers or digital_numbers(low=1200)
    product = parent / f"S{platform}_MSIL{level}_20230601T100031_N0509_R122_T33UUU.SAFE"
    sides = dict(zip(BANDS, BLOCKS, strict=True), SCL=2)
    images = [(band, sides[band], values) for band, values in numbers.items()]
    if level == "2A":  # a resampled copy that must not be read
        images.insert(0, ("B01", 2, np.ones_like(numbers["B05"])))
    entries = []
    for band, side, values in images:
        name = f"T33UUU_20230601T100031_{band}"
        name = f"R{side}0m/{name}_{side}0m" if level == "2A" else name
        entries.append(f"GRANULE/L{level}_T33UUU_A032000_20230601T100500/IMG_DATA/{name}")
        write_raster(product / (entries[-1] + suffix), values, transform=grid(side))
    (product / f"MTD_MSIL{level}.xml").write_text(_xml(entries, platform, level, offsets))
    return product


def zipped(product: Path) -> Path:
    """The product as it is downloaded."""
    return Path(shutil.make_archive(product.with_suffix(""), "zip", product.parent, product.name))


def _xml(entries, platform, level, offsets) -> str:
    value, offset = ("BOA_", "BOA_ADD_OFFSET") if level == "2A" else ("", "RADIO_ADD_OFFSET")
    files = "".join(f"<IMAGE_FILE>{entry}</IMAGE_FILE>" for entry in entries)
    shifts = "".join(f'<{offset} band_id="{i}">{dn}</{offset}>' for i, dn in enumerate(offsets))
    responses = "".join(
        f'<Spectral_Information bandId="{i}" physicalBand="{band}">'
        f"<Wavelength><MIN>{centre - 2}</MIN><MAX>{centre + 2}</MAX></Wavelength>"
        "<Spectral_Response><STEP>1</STEP><VALUES>0.2 0.8 1 0.8 0.2</VALUES></Spectral_Response>"
        "</Spectral_Information>"
        for i, (band, centre) in enumerate(XML_CENTRES.items())
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<n1:Level-{level}_User_Product xmlns:n1="urn:example:product"><n1:General_Info>
  <Product_Info>
    <PRODUCT_TYPE>S2MSI{level}</PRODUCT_TYPE>
    <PROCESSING_BASELINE>{"05.09" if offsets else "02.12"}</PROCESSING_BASELINE>
    <Datatake><SPACECRAFT_NAME>Sentinel-{platform}</SPACECRAFT_NAME></Datatake>
    <Product_Organisation><Granule_List><Granule>{files}</Granule></Granule_List>
    </Product_Organisation>
  </Product_Info>
  <Product_Image_Characteristics>
    <{value}QUANTIFICATION_VALUE>10000</{value}QUANTIFICATION_VALUE>
    <{offset}_VALUES_LIST>{shifts}</{offset}_VALUES_LIST>
    <Spectral_Information_List>{responses}</Spectral_Information_List>
  </Product_Image_Characteristics>
</n1:General_Info></n1:Level-{level}_User_Product>
"""

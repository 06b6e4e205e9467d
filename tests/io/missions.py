"""Tiny hyperspectral products in their makers' layouts, each with the values that it stands for."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from affine import Affine
from rasterio.crs import CRS

from hsijax.io.formats.gdal import open_quietly

CENTRES = np.array([450.0, 990.0, 910.0, 1400.0, 1850.0, 2200.0])
WIDTHS = np.array([6.0, 7.0, 8.0, 9.0, 10.0, 11.0])
GRID = Affine(30, 0, 364095, 0, -30, 5809965)
UTM = CRS.from_epsg(32633)
DLR = {
    "EnMAP": "ENMAP01-____L2A-DT0000000001_20220724T104526Z_001_V010400_20240101T000000Z",
    "DESIS": "DESIS-HSI-L2A-DT0000000001_001-20200101T000000-V0210",
}
WYVERN = "wyvern_dragonette-001_20240608T144036_0a1b2c3d"
GRANULE = "001_20230801T100000_2321307_001.nc"


class Product(NamedTuple):
    path: Path
    values: np.ndarray
    wavelengths: np.ndarray | None = CENTRES
    fwhm: np.ndarray | None = WIDTHS
    good: list | None = None
    placed: bool = True
    radiance: bool = False


def counts(fill=None, bands=6):
    """Stored numbers and a float copy. A column is all 0, one value is 0, and a pixel is `fill`."""
    stored = np.random.default_rng(0).integers(200, 9000, (7, 9, bands))
    stored[:, 0] = stored[3, 3, 1] = 0
    values = stored.astype(float)
    values[:, 0] = np.nan
    if fill is not None:
        stored[5, 6], values[5, 6] = fill, np.nan
    return stored, values


def floats():
    """As `counts`, in reflectance."""
    stored, values = counts(-9999)
    return np.where(stored == -9999, -9999, stored / 1e4).astype("f4"), values / 1e4


def tiff(path, stored, dtype, nodata=None, names=(), tags=(), scale=None):
    rows, columns, bands = stored.shape
    profile = {"height": rows, "width": columns, "count": bands, "dtype": dtype, "nodata": nodata}
    with open_quietly(path, "w", driver="GTiff", crs=UTM, transform=GRID, **profile) as dataset:
        if names:
            dataset.descriptions = names
        if scale:
            dataset.scales = [scale] * bands
        for band, tag in enumerate(tags, 1):
            dataset.update_tags(band, **tag)
        dataset.write(np.moveaxis(stored, -1, 0).astype(dtype))
    return path


def envi(path, stored, interleave="bsq", more=""):
    axes = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
    stored.transpose(axes).tofile(path)
    rows, columns, bands = stored.shape
    path.with_suffix(".HDR").write_text(
        f"ENVI\nlines = {rows}\nsamples = {columns}\nbands = {bands}\nbyte order = 0\n"
        f"data type = {4 if stored.dtype.kind == 'f' else 2}\ninterleave = {interleave}\n"
        f"map info = {{UTM, 1, 1, 364095, 5809965, 30, 30, 33, North, WGS-84}}\n{more}\n"
    )
    return path


def listed(key, items):
    return f"{key} = {{{', '.join(map(str, items))}}}\n"


def dlr_xml(path, gains=(1e-4,) * 6, offset=0.0):
    band = (
        "<band><bandNumber>{}</bandNumber><wavelengthCenterOfBand>{}</wavelengthCenterOfBand>"
        "<wavelengthWidthOfBand>{}</wavelengthWidthOfBand><gainOfBand>{}</gainOfBand>"
        "<offsetOfBand>{}</offsetOfBand></band>"
        if path.name.startswith("DESIS")
        else '<bandID number="{}"><wavelengthCenterOfBand>{}</wavelengthCenterOfBand>'
        "<FWHMOfBand>{}</FWHMOfBand><GainOfBand>{}</GainOfBand><OffsetOfBand>{}</OffsetOfBand>"
        "</bandID>"
    )
    bands = [band.format(i + 1, CENTRES[i], WIDTHS[i], g, offset) for i, g in enumerate(gains)]
    path.write_text(
        "<level_X><specific><interiorOrientation><band/></interiorOrientation>"
        f"<bandCharacterisation>{''.join(bands)}</bandCharacterisation></specific></level_X>"
    )
    return path


def dlr(folder, mission="EnMAP", form="tiff", case=str):
    def path(part):
        return folder / case(f"{DLR[mission]}-{part}")

    stored, values = counts(-32768)
    stored[..., 3], values[..., 3] = -32768, np.nan
    dlr_xml(path("METADATA.XML"))
    tiff(path("QL_QUALITY_CLOUD.TIF"), np.zeros((7, 9, 1)), "uint8")
    if form in ("bsq", "bil", "bip"):
        gains = listed("data gain values", [1e-4] * 6) * (form == "bil")
        image = envi(path(f"SPECTRAL_IMAGE.{form.upper()}"), stored.astype("<i2"), form, gains)
    elif form == "reflectance":
        image = tiff(path("SPECTRAL_IMAGE.TIF"), values / 1e4, "float32")
    elif form == "cog":
        image = tiff(path("SPECTRAL_IMAGE_COG.TIF"), stored, "int16", -32768, scale=1e-4)
    else:
        image = tiff(path("SPECTRAL_IMAGE.TIF"), stored, "float32" if form == "float" else "int16")
    return Product(image, values / 1e4)


def enmap_radiance(folder):
    name, gains = DLR["EnMAP"].replace("L2A", "L1C"), np.arange(1, 7) * 1e-5
    stored, values = counts()
    dlr_xml(folder / f"{name}-METADATA.XML", gains, 0.04)
    image = tiff(folder / f"{name}-SPECTRAL_IMAGE.TIF", stored, "uint16")
    return Product(image, values * gains + 0.04, radiance=True)


def desis_with_header(folder):
    stored, values = counts(-32768)
    image = tiff(folder / f"{DLR['DESIS']}-SPECTRAL_IMAGE.tif", stored, "int16")
    lists = {"wavelength": CENTRES, "fwhm": WIDTHS, "data gain values": [1e-4] * 6}
    text = "".join(listed(key, items) for key, items in lists.items())
    image.with_suffix(".hdr").write_text(f"ENVI\nfile type = TIFF\n{text}")
    return Product(image, values / 1e4)


def lookup(values, negative=False):
    """A table that turns a swath by a quarter and leaves a margin, and what it makes of values."""
    lines, samples = (np.pad(np.rot90(index + 1), 1) for index in np.indices(values.shape[:2]))
    placed = np.pad(np.rot90(values), [(1, 1), (1, 1), (0, 0)], constant_values=np.nan)
    if negative:
        lines[2], samples[2] = -lines[2], -samples[2]
    return lines.astype("i4"), samples.astype("i4"), placed


def emit(folder, kind="reflectance", name=None):
    stored, values = floats()
    good = [1, 1, 1, 0, 0, 1] if kind == "reflectance" else None
    if good:  # one bad band holds filler, and one is only flagged
        stored[..., 3], values[..., 3] = -0.01, np.nan
    lines, samples, values = lookup(values)
    path = folder / (name or f"EMIT_{'L2A_RFL' if good else 'L1B_RAD'}_{GRANULE}")
    with h5py.File(path, "w") as file:
        file[kind] = stored
        file[kind].attrs["_FillValue"] = np.float32([-9999])
        file["location/glt_y"], file["location/glt_x"] = lines, samples
        file.attrs.update(geotransform=GRID.to_gdal(), spatial_ref=np.bytes_(UTM.to_wkt()))
        lists = {"wavelengths": CENTRES, "fwhm": WIDTHS, "good_wavelengths": good}
        file.create_group("sensor_band_parameters").update(
            {key: items for key, items in lists.items() if items is not None}
        )
    return Product(path, values, good=good, radiance=kind == "radiance")


def aviris(folder, kind="reflectance"):
    stored, values = floats()
    ending = "L2A_OE_f6d5005c_RFL_ORT" if kind == "reflectance" else "L1B_RDN_3f4aef90_RDN"
    with h5py.File(path := folder / f"AV320230711t225833_000_{ending}.nc", "w") as file:
        group = file.create_group(kind)
        group.create_dataset(kind, data=np.moveaxis(stored, -1, 0), chunks=(2, 4, 4))
        group[kind].attrs["_FillValue"] = np.float32([-9999])
        group.update(wavelength=CENTRES, fwhm=WIDTHS)
        file["transverse_mercator"] = 0
        file["transverse_mercator"].attrs.update(
            spatial_ref=UTM.to_wkt(), GeoTransform=" ".join(map(str, GRID.to_gdal()))
        )
        if kind == "radiance":
            lines, samples, values = lookup(values, negative=True)
            file.create_group("geolocation_lookup_table").update(line=lines, sample=samples)
    return Product(path, values, radiance=kind == "radiance")


def prisma(folder, level="L2D"):
    stored, values = counts()
    with h5py.File(path := folder / f"PRS_{level}_STD_0001.he5", "w") as file:
        for name, bands, low, high in (("Vnir", [1, 0], 0.1, 0.9), ("Swir", [5, 4, 3, 2], 0, 0.5)):
            cube = np.dstack([np.zeros((7, 9, 1)), stored[..., bands]]).transpose(0, 2, 1)
            file[f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields/{name.upper()}_Cube"] = np.uint16(cube)
            file.attrs[f"List_Cw_{name}"] = np.r_[0, CENTRES[bands]]
            file.attrs[f"List_Fwhm_{name}"] = np.r_[0, WIDTHS[bands]]
            if level == "L1":
                file.attrs.update({f"ScaleFactor_{name}": 100, f"Offset_{name}": low})
                values[..., bands] = values[..., bands] / 100 - low
            else:
                file.attrs.update({f"L2Scale{name}Min": low, f"L2Scale{name}Max": high})
                values[..., bands] = low + values[..., bands] * (high - low) / 65535
        file.attrs.update(
            Epsg_Code=32633, Product_ULcorner_easting=364110.0, Product_ULcorner_northing=5809950.0
        )
    return Product(path, values, placed=level == "L2D", radiance=level == "L1")


def neon(folder, kind="Reflectance"):
    stored, values = counts(-9999)
    good = None
    with h5py.File(path := folder / "NEON_D17_SJER_DP3.h5", "w") as file:
        group = file.create_group(f"SJER/{kind}")
        if kind == "Reflectance":
            stored[..., 3], values[..., 3], good = -100, np.nan, [1, 1, 1, 0, 0, 1]
            group["Reflectance_Data"] = stored.astype("i2")
            group["Reflectance_Data"].attrs.update(Scale_Factor=[1e4], Data_Ignore_Value=[-9999.0])
            group.attrs["Band_Window_1_Nanometers"] = 1340, 1445
            group.attrs["Band_Window_2_Nanometers"] = 1790, 1955
        else:
            group["RadianceIntegerPart"] = np.uint8(np.where(stored < 0, 255, stored // 100))
            group["RadianceDecimalPart"] = np.uint16(
                np.where(stored < 0, 65535, stored % 100 * 500)
            )
            group["RadianceDecimalPart"].attrs["Scale_Factor"] = 50000.0
        group.create_group("Metadata/Spectral_Data").update(Wavelength=CENTRES, FWHM=WIDTHS)
        system = group.create_group("Metadata/Coordinate_System")
        system["EPSG Code"] = [b"32633"]
        system["Map_Info"] = "UTM, 1.0, 1.0, 364095, 5809965, 30, 30, 33, North, WGS-84, 0"
    return Product(path, values / (1e4 if good else 100), good=good, radiance=not good)


def tanager(folder, geometry="GRIDS", kind="surface_reflectance"):
    stored, values = floats()
    missing, good = np.zeros((7, 9), "u1"), [1, 1, 1, 0, 1, 1]
    missing[1, 2], values[1, 2] = 1, np.nan
    with h5py.File(path := folder / "20250608_091605_90_4001_hdf5.h5", "w") as file:
        fields = file.create_group(f"HDFEOS/{geometry}/HYP/Data Fields")
        fields["surface_reflectance_uncertainty"] = np.ones((6, 7, 9), "f4")
        fields[kind], fields["nodata_pixels"] = np.moveaxis(stored, -1, 0), missing
        fields[kind].attrs.update(
            wavelengths=CENTRES, fwhm=WIDTHS, good_wavelengths=good, _FillValue=-9999.0
        )
        fields.parent.attrs["epsg_code"] = 32633
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
            'GridName="HYP"\nUpperLeftPointMtrs=(364095.0,5809965.0)\n'
            "LowerRightMtrs=(364365.0,5809755.0)\n"
        )
    return Product(path, values, good=good, placed=geometry == "GRIDS", radiance="toa" in kind)


def wyvern(folder, form="l1b"):
    centres = np.array([503, 510, 519, 535, 549, 570])
    names, tags = [f"Band_{c}" for c in centres], [{"FWHM": width} for width in WIDTHS]
    stored, values = floats()
    if form == "envi":
        more = listed("band names", names) + listed("fwhm", WIDTHS)
        path = envi(folder / "wyvern_field.img", stored, more=more)
    elif form == "l2a":
        tags = [tag | {"wavelength": c + 0.5} for tag, c in zip(tags, centres, strict=True)]
        path = tiff(folder / f"{WYVERN}_l2a.tiff", counts(65535)[0], "uint16", 65535, names, tags)
        tiff(folder / f"{WYVERN}_l2a_data_mask.tiff", np.zeros((7, 9, 4)), "uint8")
        centres = centres + 0.5
    else:
        name = "wyvern_field.tif" if form == "renamed" else f"{WYVERN}.tiff"
        path = tiff(folder / name, stored, "float32", -9999, names, tags)
    return Product(path, values, centres, radiance=form != "l2a")


def hyperion(folder):
    stored, values = counts(bands=242)
    good = np.ones(242, bool)
    good[:7] = good[57:76] = good[224:] = False
    stored[..., ~good], values[..., ~good] = 0, np.nan
    for band in range(242):
        name = f"EO1H1930232016239110K1_B{band + 1:03}_L1T.TIF"
        tiff(folder / name, stored[..., [band]], "int16")
    (path := folder / "EO1H1930232016239110K1_MTL_L1T.TXT").write_text(
        "GROUP = RADIANCE_SCALING\n  SCALING_FACTOR_VNIR = 40\n  SCALING_FACTOR_SWIR = 80\n"
        "END_GROUP = RADIANCE_SCALING\nEND\n"
    )
    return Product(
        path, values / np.repeat([40, 80], [70, 172]), None, None, list(good), True, True
    )


KINDS = {
    **{
        f"EnMAP {form}": partial(dlr, form=form)
        for form in ("tiff", "cog", "bsq", "bil", "bip", "float", "reflectance")
    },
    "EnMAP lower case": partial(dlr, case=str.lower),
    "EnMAP radiance": enmap_radiance,
    "DESIS": partial(dlr, mission="DESIS"),
    "DESIS header": desis_with_header,
    "EMIT": emit,
    "EMIT radiance": partial(emit, kind="radiance"),
    "EMIT renamed": partial(emit, name="field.download"),
    "AVIRIS": aviris,
    "AVIRIS radiance": partial(aviris, kind="radiance"),
    **{f"PRISMA {level}": partial(prisma, level=level) for level in ("L2D", "L2C", "L1")},
    "NEON": neon,
    "NEON radiance": partial(neon, kind="Radiance"),
    "Tanager": tanager,
    "Tanager basic": partial(tanager, geometry="SWATHS", kind="toa_radiance"),
    **{f"Wyvern {form}": partial(wyvern, form=form) for form in ("l1b", "l2a", "renamed", "envi")},
}

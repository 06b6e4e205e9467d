"""One Sentinel-2 scene in the layout of each place that people download it from."""

import functools
import json
import shutil
import struct
from pathlib import Path

import h5py
import numpy as np
import tensorstore
from rasterio.crs import CRS as Crs

from hsijax.sensors.sentinel2 import BANDS, BLOCKS
from tests.io.products import CRS, band_folder, grid, on_10m_grid, safe_product, write_raster

SIDES = dict(zip(BANDS, BLOCKS, strict=True), SCL=2)
KEYS = "coastal blue green red rededge1 rededge2 rededge3 nir nir08 nir09 swir16 swir22"
SHORT = [band.replace("B0", "B") for band in BANDS]


def cube(numbers):
    """(bands, rows, columns) on the 10 m grid."""
    return np.moveaxis(on_10m_grid(numbers), -1, 0)


def with_offset(numbers):
    return {band: values + 1000 * (band != "SCL") for band, values in numbers.items()}


def zip_of(folder):
    return Path(shutil.make_archive(folder, "zip", folder.parent, folder.name))


def browser(folder, numbers, dtype="uint16", mask=None, date="2020-02-23", level="L2A", **profile):
    for band, plane in zip(BANDS, cube(numbers) / 1e4, strict=True):
        stored = plane if dtype == "float32" else np.rint(plane * np.iinfo(dtype).max)
        layers = np.array([stored] if mask is None else [stored, mask], dtype)
        name = f"{date}-00_00_{date}-23_59_Sentinel-2_{level}_{band}_(Raw).tiff"
        write_raster(folder / name, layers, **profile)
    return folder


def earth_engine(folder, numbers, classes=None):
    """Floats that were divided by 10000, classes and all."""
    planes = cube(numbers)
    extras = np.full((2, *planes.shape[1:]), 4 if classes is None else classes)
    stored = (np.concatenate([planes, extras]) / 1e4).astype("f4")
    return write_raster(folder / "export.tif", stored, names=[*SHORT, "SCL", "QA60"])


def stac_item(folder, numbers, href="./{key}.tif", stored=with_offset, **properties):
    assets = {}
    for key, (band, values) in zip(KEYS.split(), stored(numbers).items(), strict=True):
        write_raster(folder / f"{key}.tif", values, transform=grid(SIDES[band]))
        scaling = [{"nodata": 0, "scale": 1e-4, "offset": -0.1}]
        assets[key] = {"href": href.format(key=key, band=band), "raster:bands": scaling}
        assets[f"{key}-jp2"] = {"href": f"s3://bucket/{band}.jp2"}
    properties = {"platform": "sentinel-2b", "datetime": "2024-02-23T03:27:39Z"} | properties
    item = {"stac_version": "1.0.0", "id": "S2B_L2A", "properties": properties, "assets": assets}
    (folder / "item.json").write_text(json.dumps(item))
    return folder / "item.json"


def planetary(folder, numbers, xml="MTD_MSIL2A.xml", pattern="T33UUU_20230601T100031_{0}_{1}m.tif"):
    for band, values in with_offset(numbers).items():
        name = pattern.format(band, 10 * SIDES[band])
        write_raster(folder / name, values, transform=grid(SIDES[band]))
    if xml:
        product = safe_product(folder, suffix=".tif")
        (product / "MTD_MSIL2A.xml").rename(folder / xml)
        shutil.rmtree(product)
    return folder


def aws(folder, numbers):
    planetary(folder, numbers, "product_metadata.xml", "R{1}m/{0}.jp2")
    write_raster(folder / "R20m/B02.jp2", np.ones_like(numbers["B05"]), transform=grid(2))
    (folder / "metadata.xml").write_text("<Level-2A_Tile_ID/>")
    return folder


def centres(shape, side=1):
    transform = grid(side)
    y, x = (np.arange(length) + 0.5 for length in shape)
    return {"y": transform.f + transform.e * y, "x": transform.c + transform.a * x}


def openeo(folder, *dates):
    """A date for each set of numbers, five days apart from 2020-02-23."""
    folder.mkdir(exist_ok=True)
    values = np.array([cube(numbers) for numbers in dates], "i2")
    with h5py.File(folder / "openEO.nc", "w") as file:
        axes = {"t": 11010 + 5 * np.arange(len(dates))} | centres(values.shape[2:])
        for name, coordinates in axes.items():
            file.create_dataset(name, data=coordinates).make_scale(name)
        file["t"].attrs["units"] = "days since 1990-01-01"
        file.create_dataset("crs", data=0).attrs["crs_wkt"] = Crs.from_string(CRS).to_wkt()
        for index, band in enumerate(BANDS):
            variable = file.create_dataset(band, data=values[:, index], compression="gzip")
            variable.attrs.update(_FillValue=np.int16([-32768]), grid_mapping="crs")
            for axis, name in zip(variable.dims, axes, strict=True):
                axis.attach_scale(file[name])
    return folder / "openEO.nc"


def zarr_array(folder, values, dimensions, version, **attributes):
    metadata = {"attributes": attributes, "dimension_names": dimensions} if version == 3 else {}
    store = {"driver": "file", "path": str(folder)}
    spec = {"driver": f"zarr{version}".rstrip("2"), "kvstore": store, "metadata": metadata}
    array = tensorstore.open(spec, create=True, dtype=values.dtype, shape=values.shape).result()
    array.write(values).result()
    if version == 2:
        (folder / ".zattrs").write_text(json.dumps(attributes | {"_ARRAY_DIMENSIONS": dimensions}))


def zarr_group(folder, version, attributes):
    folder.mkdir(parents=True, exist_ok=True)
    node = {"zarr_format": version, "node_type": "group", "attributes": attributes}
    files = {"zarr.json": node} if version == 3 else {".zgroup": node, ".zattrs": attributes}
    for name, content in files.items():
        (folder / name).write_text(json.dumps(content))


def eopf(folder, numbers, version=2, kind="S02MSIL2A"):
    store, facts = folder / "product.zarr", {"platform": "sentinel-2b", "product:type": kind}
    root = {"other_metadata": {"horizontal_CRS_code": CRS}, "stac_discovery": {"properties": facts}}
    zarr_group(store, version, root)
    bands = store / "measurements/reflectance"
    scaling = {"scale_factor": 1e-4, "add_offset": -0.1, "fill_value": 0}
    for band, values in with_offset(numbers).items():
        zarr_array(
            bands / f"r{SIDES[band]}0m/{band.lower()}", values, ["y", "x"], version, **scaling
        )
    zarr_array(bands / "r20m/b01", np.ones_like(numbers["B05"]), ["y", "x"], version, **scaling)
    for band in ("B02", "B05", "B01"):
        for axis, values in centres(numbers[band].shape, SIDES[band]).items():
            zarr_array(bands / f"r{SIDES[band]}0m/{axis}", values, [axis], version)
    return store


def theia(folder, numbers, clouds=None):
    product = folder / "SENTINEL2B_20200223-034500-000_L2A_T33UUU_C_V2-2"
    ten = {band: v.astype("i2") for band, v in numbers.items() if band not in ("B01", "B09")}
    for band, values in ten.items():
        for form, stored in {"FRE": values, "SRE": values // 2}.items():
            name = f"{product.name}_{form}_{band.replace('B0', 'B')}.tif"
            write_raster(product / name, stored, transform=grid(SIDES[band]))
    if clouds is not None:
        write_raster(product / f"MASKS/{product.name}_CLM_R1.tif", clouds.astype("u1"))
    (product / f"{product.name}_MTD_ALL.xml").write_text(
        "<Muscate><REFLECTANCE_QUANTIFICATION_VALUE>10000</REFLECTANCE_QUANTIFICATION_VALUE>"
        '<SPECIAL_VALUE name="nodata">-10000</SPECIAL_VALUE></Muscate>'
    )
    return product


def hls(folder, numbers, fmask=None, sensor="S30"):
    """Only B02 has a scale tag."""
    planes = dict(zip(BANDS, cube(numbers).astype("i2"), strict=True))
    planes |= {"B10": planes["B01"]} | ({} if fmask is None else {"Fmask": fmask.astype("u1")})
    for band, values in planes.items():
        name = f"HLS.{sensor}.T33UUU.2020054T032739.v2.0.{band}.tif"
        write_raster(folder / name, values, scale=1e-4 * (band == "B02"))
    return folder


def _dimap(names, files=""):
    scaling = "<SCALING_FACTOR>1.0E-4</SCALING_FACTOR><SCALING_OFFSET>-0.1</SCALING_OFFSET>"
    bands = "".join(
        f"<Spectral_Band_Info><BAND_INDEX>{index}</BAND_INDEX><BAND_NAME>{name}</BAND_NAME>"
        f"{scaling}<VIRTUAL_BAND>{str(name == 'ndvi').lower()}</VIRTUAL_BAND></Spectral_Band_Info>"
        for index, name in enumerate(["ndvi", *names])
    )
    declaration = '<?xml version="1.0" encoding="ISO-8859-1"?>'
    return f"{declaration}<Dimap_Document>{files}{bands}</Dimap_Document>"


def snap_dimap(folder, numbers):
    (folder / "subset.data").mkdir(parents=True)
    files = ""
    for index, (band, values) in enumerate(with_offset(numbers).items()):
        stem, place = f"subset.data/{SHORT[index]}", grid(SIDES[band])
        values.astype(">u2").tofile(folder / f"{stem}.img")
        (folder / f"{stem}.hdr").write_text(
            f"ENVI\nlines = {len(values)}\nsamples = {values.shape[1]}\nbands = 1\ndata type = 12\n"
            "byte order = 1\ndata gain values = {1.0E-4}\ndata offset values = {-0.1}\n"
            f"map info = {{UTM,1,1,{place.c},{place.f},{place.a},{place.a},33,North,WGS-84}}\n"
        )
        files += f'<Data_File><DATA_FILE_PATH href="{stem}.hdr"/>'
        files += f"<BAND_INDEX>{index + 1}</BAND_INDEX></Data_File>"
    (folder / "subset.dim").write_text(_dimap(SHORT, files))
    return folder / "subset.dim"


def snap_geotiff(folder, numbers):
    """GDAL cannot write a private tag, so the file gets a new directory that has it."""
    planes = cube(with_offset(numbers))
    path = write_raster(folder / "subset.tif", np.concatenate([planes, planes[:1]]))
    xml, raw = _dimap([*SHORT, "view_zenith_B2"]).encode() + b"\0", path.read_bytes()
    [start] = struct.unpack_from("<I", raw, 4)
    [count] = struct.unpack_from("<H", raw, start)
    entries = raw[start + 2 :][: 12 * count] + struct.pack("<HHII", 65000, 2, len(xml), len(raw))
    header = raw[:4] + struct.pack("<I", len(raw) + len(xml))
    path.write_bytes(header + raw[8:] + xml + struct.pack("<H", count + 1) + entries + bytes(4))
    return path


def vrt_of(path, sources, shape, band="", extra=""):
    """A band for each source, stretched over the whole grid."""
    rows, columns = shape
    bands = "".join(
        f'<VRTRasterBand dataType="UInt16" band="{number}" {band}>{extra}<SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{source}</SourceFilename>'
        f'<SrcRect xOff="0" yOff="0" xSize="{columns // side}" ySize="{rows // side}"/>'
        f'<DstRect xOff="0" yOff="0" xSize="{columns}" ySize="{rows}"/>'
        "</SimpleSource></VRTRasterBand>"
        for number, (source, side) in enumerate(sources.items(), 1)
    )
    place = f"<SRS>{CRS}</SRS><GeoTransform>{str(grid(1).to_gdal())[1:-1]}</GeoTransform>"
    size = f'rasterXSize="{columns}" rasterYSize="{rows}"'
    path.write_text(f"<VRTDataset {size}>{place}{bands}</VRTDataset>")
    return path


def vrt(folder, numbers):
    """As `gdalbuildvrt -separate *.tif` makes it: sorted by name, and without descriptions."""
    band_folder(folder, numbers)
    sources = {f"{band}.tif": SIDES[band] for band in sorted(BANDS)}
    return vrt_of(folder / "stack.vrt", sources, numbers["B02"].shape)


def sen2r(folder, numbers, name="S2B2A_20200223_018_site_BOA_10.tif"):
    return write_raster(
        folder / name, cube(numbers) if "TOA" in name else np.delete(cube(numbers), 8, 0)
    )


# What makes each layout, and a word of what it is recognised as.
LAYOUTS = {
    "browser": (browser, "Browser"),
    "browser floats": (functools.partial(browser, dtype="float32"), "Browser"),
    "browser zip": (lambda *a: zip_of(browser(*a)), "Browser"),
    "earth engine": (earth_engine, "GeoTIFF"),
    "stac": (stac_item, "STAC"),
    "stac downloaded": (
        functools.partial(stac_item, href="https://example.invalid/{band}.tif"),
        "STAC",
    ),
    "planetary": (planetary, "ESA"),
    "aws": (aws, "ESA"),
    "openeo": (openeo, "NetCDF"),
    "eopf": (eopf, "EOPF"),
    "eopf 3": (functools.partial(eopf, version=3), "EOPF"),
    "theia": (theia, "THEIA"),
    "theia zip": (lambda *a: zip_of(theia(*a)), "THEIA"),
    "hls": (hls, "HLS"),
    "dimap": (snap_dimap, "DIMAP"),
    "snap geotiff": (snap_geotiff, "SNAP"),
    "sen2r": (sen2r, "sen2r"),
    "vrt": (vrt, "VRT"),
    "envi bands": (functools.partial(band_folder, pattern="{band}.img", driver="ENVI"), "band"),
}

"""The readers beside GDAL, Spectral Python and others, on files as their makers saved them."""

import contextlib
import logging
import re
import shutil
import tempfile
import time
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import rasterio
import scipy.io
import spectral
from affine import Affine

from experiments.measure import hsijax, print_table, run_tables
from hsijax import io
from hsijax.errors import UserError
from hsijax.io.tables.wavelengths import read_bands
from hsijax.sensors.sentinel2 import BANDS, BLOCKS

FOLDERS = ("formats", "libraries", "sensors", "sentinel2/stacked")
TILE_SIDES = {1: 1024, 2: 640, 6: 192}  # of the JPEG 2000 files, by the band's pixel size

# Another program, a quantity, our value and theirs.
Comparison = tuple[str, str, object, object]


def files(data: Path) -> None:
    """Each file as an image, else a library, else a table of wavelengths."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    rows, counts = [], {True: 0, False: 0}
    for path in sorted(p for name in FOLDERS for p in (data / name).rglob("*") if p.is_file()):
        if (_refusal(io.read, path) is None) != (_refusal(io.describe, path) is None):
            raise AssertionError(f"inspect and read disagree on {path}")
        kinds = {"image": _image, "library": _library, "wavelengths": _wavelengths}
        outcome, agreed, differed = f"refused: {_refusal(io.read, path)}", [], []
        for kind, compare in kinds.items():
            with contextlib.suppress(UserError):
                for program, quantity, ours, theirs in compare(path):
                    counts[same := _same(ours, theirs)] += 1
                    (agreed if same else differed).append(f"{program} {quantity}")
                outcome = kind
                break
        rows.append((path.name, outcome, ", ".join(agreed), ", ".join(differed)))
    print_table(["File", "Read as", "Agrees with", "Differs from"], rows)
    print(f"{len(rows)} files; {counts[True]} comparisons agree and {counts[False]} differ.\n")


def product(data: Path) -> None:
    """A zipped product around real XML: against GDAL's driver, converted, and read in windows."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for width in (2040, 10980):  # the second is a whole tile's
            path = _product(data, Path(scratch, str(width)), 2040, width)
            if width == 2040:
                print(f"Largest difference from GDAL's SENTINEL2 driver: {_from_gdal(path):.1g}.")
                cost = hsijax("--config=cos2a", f"--input={path}", f"--output={scratch}/cube.tif")
                print(f"cos2a converts it in {cost.seconds:.0f} s and {cost.megabytes:.0f} MB.\n")
            start, before = time.perf_counter(), _bytes_read()
            with io.open_scene(path) as scene:
                for top, left in np.mgrid[0:2040:384, 0:width:384].reshape(2, -1).T.tolist():
                    scene.window(  # tiles with a margin, in the tiler's order
                        slice(max(top - 24, 0), min(top + 408, 2040)),
                        slice(max(left - 24, 0), min(left + 408, width)),
                    )
            pace = (time.perf_counter() - start) / (2040 * width / 1e6)
            size = path.stat().st_size
            passes = (_bytes_read() - before) / size
            rows.append((f"2040 x {width}", f"{size / 1e6:.0f}", f"{pace:.2f}", f"{passes:.1f}"))
    print_table(["Pixels", "Zip, MB", "Seconds per megapixel", "Passes over the zip"], rows)


def _refusal(read, path: Path) -> str | None:
    try:
        read(path)
    except UserError as error:
        return str(error).removeprefix(str(path)).split(". ")[0].strip()
    return None


def _same(ours, theirs) -> bool:
    if not isinstance(ours, np.ndarray):
        return ours == theirs
    return ours.shape == np.shape(theirs) and np.allclose(ours, theirs, 1e-6, 0, equal_nan=True)


def _image(path: Path) -> Iterator[Comparison]:
    cube = io.read(path)
    if path.suffix == ".mat":
        arrays = scipy.io.loadmat(path)
        shape = cube.data.shape
        theirs = arrays["data"] if "data" in arrays else arrays["Y"].T.reshape(shape, order="F")
        yield "SciPy", "values", cube.data, theirs
    elif path.suffix == ".hdr":
        image = spectral.envi.open(path) if "byte order" in path.read_text() else None
        if image:  # Spectral Python insists on a byte order.
            values = np.array(image.load())
            values[values == float(image.metadata.get("data ignore value", "nan"))] = np.nan
            yield "Spectral Python", "values", cube.data, values
        yield from _header(path, cube.wavelengths, cube.fwhm)
    else:
        with rasterio.open(path) as dataset:
            stored = np.moveaxis(dataset.read(masked=True).astype(float).filled(np.nan), 0, -1)
            yield "GDAL", "values", cube.data, stored * dataset.scales + dataset.offsets
            if cube.crs or dataset.crs:
                yield "GDAL", "CRS", cube.crs, dataset.crs
            transform = np.array((cube.transform or Affine.identity())[:6])
            yield "GDAL", "transform", transform, dataset.transform[:6]
            if "wavelength" in dataset.tags(1):
                centres = [float(dataset.tags(band)["wavelength"]) for band in dataset.indexes]
                yield "GDAL", "wavelengths", cube.wavelengths, centres


def _library(path: Path) -> Iterator[Comparison]:
    library = io.read_library(path, **({"variable": "M"} if path.stem == "Jasper_GT" else {}))
    if path.suffix == ".csv":
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        yield "NumPy", "values", library.spectra, table[:, 1:].T
        yield "NumPy", "wavelengths", library.wavelengths, table[:, 0]
    elif path.suffix == ".mat" and h5py.is_hdf5(path):
        with h5py.File(path) as file:
            theirs = file["spe_chose"][()].T
        yield "h5py", "values", library.spectra, np.where(theirs < -1e30, np.nan, theirs)
    elif path.suffix == ".mat":
        yield "SciPy", "values", library.spectra, scipy.io.loadmat(path)["M"].T
    else:
        other = spectral.envi.open(path.with_suffix(".hdr"))
        theirs = other.spectra[np.isin(other.names, library.names)]
        yield "Spectral Python", "values", library.spectra, np.where(theirs < -1e30, np.nan, theirs)
        yield from _header(path.with_suffix(".hdr"), library.wavelengths, None)


def _wavelengths(path: Path) -> Iterator[Comparison]:
    centres, fwhm = read_bands(path)
    if path.suffix == ".hdr":
        yield from _header(path, centres, fwhm)
    elif path.suffix == ".spc":
        bands = spectral.aviris.read_aviris_bands(str(path))
        yield "Spectral Python", "wavelengths", centres, bands.centers
        yield "Spectral Python", "FWHM", fwhm, bands.bandwidths
    else:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        yield "NumPy", "wavelengths and FWHM", np.c_[centres, fwhm], table[:, 1:]


def _header(path: Path, centres, fwhm) -> Iterator[Comparison]:
    fields = spectral.envi.read_envi_header(path)
    unit = 1e3 if fields.get("wavelength units", "").lower().startswith("micro") else 1
    for key, name, ours in (("wavelength", "wavelengths", centres), ("fwhm", "FWHM", fwhm)):
        if ours is not None:
            yield (
                "Spectral Python",
                name,
                ours,
                np.array([*filter(None, fields[key])], float) * unit,
            )


def _product(data: Path, folder: Path, rows: int, columns: int) -> Path:
    """Real XML of baseline 05.09, with another scene's pixels mirrored out to size."""
    original = next((data / "sentinel2" / "metadata").glob("*_N0509_*"))
    safe = Path(shutil.copytree(original, folder / original.name, copy_function=shutil.copyfile))
    for place in (safe, *safe.rglob("*")):
        place.chmod(0o755)
    granule = next(safe.glob("GRANULE/*/MTD_TL.xml"))
    text, scene = granule.read_text(), next((data / "sentinel2").glob("*T48QUE*"))
    crs, x, y = (re.search(f"<{t}>(.*?)<", text)[1] for t in ("HORIZONTAL_CS_CODE", "ULX", "ULY"))
    for side in TILE_SIDES:
        for tag, length in (("NROWS", rows), ("NCOLS", columns)):
            text = text.replace(f"<{tag}>{10980 // side}<", f"<{tag}>{length // side}<")
    granule.write_text(text)
    entries = re.findall("<IMAGE_FILE>(.*?)<", (safe / "MTD_MSIL2A.xml").read_text())
    for band, side in zip(BANDS, BLOCKS, strict=True):
        with rasterio.open(scene / f"{band}.tif") as dataset:
            numbers = dataset.read(1) + 1000
        height, width = rows // side, columns // side
        numbers = np.pad(numbers, [(0, height), (0, width)], "symmetric")[:height, :width]
        numbers[: 120 // side, : 240 // side] = 0
        file = safe / f"{next(e for e in entries if e.endswith(f'{band}_{side}0m'))}.jp2"
        file.parent.mkdir(parents=True, exist_ok=True)
        profile = {"count": 1, "height": height, "width": width, "dtype": "uint16", "crs": crs}
        profile["transform"] = Affine(10 * side, 0, float(x), 0, -10 * side, float(y))
        profile |= dict.fromkeys(("blockxsize", "blockysize"), TILE_SIDES[side])
        with rasterio.open(
            file, "w", "JP2OpenJPEG", reversible=True, quality=100, **profile
        ) as out:
            out.write(numbers, 1)
    path = safe.with_suffix(".zip")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for file in sorted(safe.rglob("*")):
            archive.write(file, file.relative_to(folder))
    return path


def _from_gdal(path: Path) -> float:
    """The largest difference in reflectance, with GDAL's bands, offsets and scale."""
    cube, differences = io.read(path), {}
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as whole:
        scale, parts = float(whole.tags()["BOA_QUANTIFICATION_VALUE"]), whole.subdatasets[:3]
    for part, side in zip(parts, TILE_SIDES, strict=True):
        with rasterio.open(part) as dataset:
            assert dataset.crs == cube.crs and dataset.transform.c == cube.transform.c
            for index in dataset.indexes:
                tags = dataset.tags(index)
                band = f"B{tags['BANDNAME'][1:]:0>2}"
                if band in BANDS and BLOCKS[BANDS.index(band)] == side:
                    numbers = dataset.read(index).repeat(side, 0).repeat(side, 1)
                    theirs = (numbers + float(tags["BOA_ADD_OFFSET"])) / scale
                    ours = cube.data[..., BANDS.index(band)]
                    assert (np.isnan(ours) == (numbers == 0)).all()
                    differences[band] = np.nanmax(np.abs(ours - theirs))
    return max(differences[band] for band in BANDS)


def _bytes_read() -> int:
    """By this process so far, as Linux counts them."""
    return int(Path("/proc/self/io").read_text().split()[1])


if __name__ == "__main__":
    run_tables(__doc__, files, product)

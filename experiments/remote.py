"""Bytes fetched for 2 x 2 km of a remote scene, and how far its cube lies from the local one.

    python -m experiments.remote BAND_FOLDER bytes
    python -m experiments.remote BAND_FOLDER difference

The folder has a real scene as B01.tif to B12.tif. It is served on loopback, and for the first
table it is mirrored out to size.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import rasterio

import hsijax
from hsijax.sensors.sentinel2 import BANDS, BLOCKS
from tests.io.downloads import KEYS, cube
from tests.io.products import TRANSFORM, grid, write_raster
from tests.io.server import serving

SIDE, HALO = 200, 24
COG = {"driver": "COG", "compress": "deflate", "predictor": 2, "level": 1}
EARTH_SEARCH = {1: 1024, 2: 512, 6: 256}  # a block's side, by the size of a band's pixels
SMALL = dict.fromkeys(EARTH_SEARCH, 256)

# Each area's first row and column. Blocks of every size meet at 3072.
PLACES = {
    "inside one block": (2076, 2076),
    "halo ends at a block's edge": (2848, 2848),
    "across an edge": (2400, 2972),
    "across a corner": (2972, 2972),
    "the scene's last corner": (-SIDE, -SIDE),
}


def mirrored(folder: Path, size: int | None) -> dict[str, np.ndarray]:
    numbers = {}
    for band, side in zip(BANDS, BLOCKS, strict=True):
        with rasterio.open(folder / f"{band}.tif") as file:
            values = file.read(1)
        padding = [(0, size // side - extent if size else 0) for extent in values.shape]
        numbers[band] = np.pad(values, padding, "symmetric")
    return numbers


def write_item(folder: Path, numbers: dict, blocks: dict[int, int]) -> Path:
    assets = {}
    for key, band, side in zip(KEYS.split(), BANDS, BLOCKS, strict=True):
        layout = {"transform": grid(side), "blocksize": blocks[side]} | COG
        write_raster(folder / f"{band}.tif", numbers[band], **layout)
        scaling = {"nodata": 0, "scale": 1e-4, "offset": -0.1}  # which these values lack
        assets[key] = {"href": f"{band}.tif", "raster:bands": [scaling]}
    facts = {"platform": "sentinel-2b", "earthsearch:boa_offset_applied": True}
    item = {"stac_version": "1.0.0", "id": "S2B", "properties": facts, "assets": assets}
    (folder / "item.json").write_text(json.dumps(item))
    return folder / "item.json"


def write_stack(folder: Path, numbers: dict, block: int) -> Path:
    return write_raster(folder / "stack.tif", cube(numbers), names=BANDS, blocksize=block, **COG)


def touched_bytes(folder: Path, corner: tuple[int, int], size: int) -> int:
    """Of the stored blocks under the area and its halo, in whole 60 m pixels."""
    spans = [
        (max(at - HALO, 0) // 6 * 6, min(-(-(at + SIDE + HALO) // 6) * 6, size)) for at in corner
    ]
    total = 0
    for path in folder.glob("*.tif"):
        with rasterio.open(path) as file:
            block = file.block_shapes[0][0] * (size // file.width)
            rows, columns = (range(a // block, (b - 1) // block + 1) for a, b in spans)
            total += sum(file.block_size(1, row, column) for row in rows for column in columns)
    return total


def convert(source: str | Path, corner: tuple[int, int], side: int, output: Path) -> Path:
    west, north = TRANSFORM * corner[::-1]
    bounds = west, north - 10 * side, west + 10 * side, north
    model = hsijax.load("cos2a", {"area.bounds": bounds, "output.dtype": "float32"})
    model.convert(source, output, overwrite=True)
    return output


def count_bytes(real: Path, size: int) -> None:
    numbers = mirrored(real, size)
    print("| Scene | Area | Blocks, MB | Fetched, MB | Ratio | Requests |\n" + "|---" * 6 + "|")
    for name, (write, blocks) in {
        "item, Earth Search's blocks": (write_item, EARTH_SEARCH),
        "item, blocks of 256": (write_item, SMALL),
        "stack, blocks of 1024": (write_stack, 1024),
        "stack, blocks of 256": (write_stack, 256),
    }.items():
        with tempfile.TemporaryDirectory() as scratch, serving(Path(scratch, "web")) as server:
            url = f"{server.url}/{write(server.folder, numbers, blocks).name}"
            for place, (row, column) in PLACES.items():
                server.requests.clear()
                convert(url, corner := (row % size, column % size), SIDE, Path(scratch, "a.tif"))
                fetched = sum(len(request.sent) for request in server.requests)
                least = touched_bytes(server.folder, corner, size)
                figures = f"{least / 1e6:.2f} | {fetched / 1e6:.2f} | {fetched / least:.3f}"
                print(f"| {name} | {place} | {figures} | {len(server.requests)} |", flush=True)


def difference(real: Path) -> None:
    numbers = mirrored(real, None)
    print("| Blocks | Area, pixels | Median RMSE | Worst RMSE |\n" + "|---" * 4 + "|")
    for name, blocks in {"Earth Search's": EARTH_SEARCH, "256": SMALL}.items():
        with tempfile.TemporaryDirectory() as scratch, serving(Path(scratch, "web")) as server:
            sources = write_item(server.folder, numbers, blocks), f"{server.url}/item.json"
            for side in (SIDE, 20):
                errors = []
                for corner in ((30, 30), (30, 798), (402, 402), (798, 30), (798, 798)):
                    local, remote = (
                        hsijax.read(convert(source, corner, side, Path(scratch, "a.tif"))).data
                        for source in sources
                    )
                    errors.append(np.sqrt(np.nanmean((local - remote) ** 2)))
                print(f"| {name} | {side} | {np.median(errors):.5f} | {max(errors):.5f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("table", choices=["bytes", "difference"])
    parser.add_argument("--size", type=int, default=5490, help="a multiple of 6, over 3300")
    flags = parser.parse_args()
    count_bytes(flags.folder, flags.size) if flags.table == "bytes" else difference(flags.folder)

"""A small scene for each reader, ways to damage it, and what the reader must then do."""

import contextlib
import functools
import logging
import zlib

import numpy as np
import scipy.io

import hsijax
from hsijax import io
from hsijax.errors import UserError
from tests.io import downloads, missions
from tests.io.products import digital_numbers
from tests.scenes import PLACE


def _written(name, folder):
    data = np.random.default_rng(0).random((7, 9, 6), np.float32)
    hsijax.write(folder / name, hsijax.Cube(data, wavelengths=np.arange(450, 1000, 100), **PLACE))
    return folder / name


def _packed_matlab(folder):
    arrays = scipy.io.loadmat(path := _written("cube.mat", folder))
    scipy.io.savemat(path, {k: v for k, v in arrays.items() if k[0] != "_"}, do_compression=True)
    return path


def _compact(folder):
    header = hsijax.cube.Header((7, 9, 6), wavelengths=np.arange(450, 1000, 100), **PLACE)
    with io.create(folder / "cube.vrt", header, basis=np.eye(3, 6)) as put:
        put(0, 0, np.random.default_rng(0).integers(1, 200, (3, 7, 9), np.int16))
    return folder / "cube.vrt"


SCENES = {
    **{
        name: lambda folder, make=make: make(folder / "scene", digital_numbers())
        for name, (make, _) in downloads.LAYOUTS.items()
    },
    **{name: lambda folder, make=make: make(folder).path for name, make in missions.KINDS.items()},
    **{name: functools.partial(_written, name) for name in ("cube.zarr", "cube.nc", "cube.mat")},
    "packed MATLAB": _packed_matlab,
    "compact": _compact,
    "Hyperion": lambda folder: missions.hyperion(folder).path,
}


def cut(raw, rng):
    return raw[: rng.integers(len(raw)) * (rng.random() < 0.9)]


def overwrite(raw, rng):
    """A few bytes, most often near the start, where sizes and offsets are."""
    changed = bytearray(raw)
    for _ in range(rng.integers(1, 5)):
        changed[int(len(raw) * rng.random() ** 2)] = rng.choice([0, 255, rng.integers(256)])
    return bytes(changed)


def blank(raw, rng):
    start, length = rng.integers(len(raw)), int(rng.choice([8, 64, 512]))
    return (raw[:start] + bytes(length) + raw[start + length :])[: len(raw)]


DAMAGES = cut, overwrite, blank


def read(name, path):
    """As the command would, for cos2a if it is Sentinel-2."""
    if name not in downloads.LAYOUTS:
        return io.read(path)
    with io.open_sentinel2(path) as scene:
        hsijax.io.limits.check_memory(path, scene.shape)
        return scene.load()


@contextlib.contextmanager
def damaged(name, folder, seed):
    """One file of the scene in `folder` is damaged, until this ends. Yields how, and the file."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    files = sorted(file for file in folder.rglob("*") if file.is_file() and file.stat().st_size)
    suffixes = sorted({file.suffix for file in files})  # So one XML counts as much as twelve bands.
    suffix = suffixes[rng.integers(len(suffixes))]
    file, damage = rng.choice([f for f in files if f.suffix == suffix]), DAMAGES[seed % 3]
    whole = file.read_bytes()
    file.write_bytes(damage(whole, rng))
    try:
        yield damage, file
    finally:
        file.write_bytes(whole)


def outcome(name, path, truth):
    """One of "refused", "right", "warned" (other values, with a warning) and "changed"."""
    warnings = logging.Handler(logging.WARNING)
    warnings.emit = (heard := []).append
    logging.getLogger("hsijax").addHandler(warnings)
    try:
        found = read(name, path).data
    except UserError:
        return "refused"
    finally:
        logging.getLogger("hsijax").removeHandler(warnings)
    if found.shape == truth.shape and np.allclose(found, truth, 1e-5, 1e-7, equal_nan=True):
        return "right"
    return "warned" if heard else "changed"

"""NetCDF by the CF conventions, as openEO and xarray write it."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from hsijax.cube import Scene
from hsijax.io import documents
from hsijax.io.formats import hdf5
from hsijax.io.formats.labelled_arrays import Array, as_scene
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader, by_suffix
from hsijax.io.stored_values import decoding


def open_netcdf(path: Path, options: ReadOptions) -> Scene:
    if documents.mentions(path, "CDF", within=3):
        with decoding(path):
            return as_scene(path, _classic(path), options)
    with hdf5.opening(path) as file:
        return dataclasses.replace(as_scene(path, _modern(file), options), close=file.close)


def _modern(file: Any) -> dict[str, Array]:
    """The variables at the root of a NetCDF-4 file."""
    arrays = {}
    for name in file:
        if hasattr(item := hdf5.find(file, name), "dims"):
            attributes = hdf5.attributes(item)
            if "not a netCDF variable" not in str(attributes.get("NAME")):  # a bare dimension
                scales = (axis[0].name if len(axis) else name for axis in item.dims)
                dimensions = tuple(scale.rpartition("/")[2] for scale in scales)
                arrays[name] = Array(
                    item.shape, item.dtype, dimensions, attributes, item.__getitem__
                )
    return arrays


def _classic(path: Path) -> dict[str, Array]:
    """Mapped anew for each read, so that the pages of earlier windows do not stay resident."""
    from scipy.io import netcdf_file

    def array(name: str, variable: Any) -> Array:
        def read(index: tuple[int | slice, ...]) -> np.ndarray:
            with netcdf_file(path) as file:
                return np.array(file.variables[name][index])

        attributes = {key: hdf5.plain(value) for key, value in variable._attributes.items()}
        return Array(variable.shape, variable.data.dtype, variable.dimensions, attributes, read)

    with netcdf_file(path) as file:
        return {name: array(name, variable) for name, variable in file.variables.items()}


READER = Reader("NetCDF", by_suffix(*hdf5.SUFFIXES), open_netcdf, takes=("variable", "date"))

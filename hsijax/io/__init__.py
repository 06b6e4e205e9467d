"""Files in and out: images, Sentinel-2 products, spectral libraries and wavelength tables."""

from hsijax.io.atomic_files import atomic, check_space
from hsijax.io.description import describe
from hsijax.io.formats.dataset import dataset_of, dataset_scenes
from hsijax.io.formats.dataset_writer import write_dataset
from hsijax.io.options import ReadOptions
from hsijax.io.reading import find_scenes, is_scene, open_scene, open_sentinel2, read, with_options
from hsijax.io.sentinel2.stacks import as_sentinel2
from hsijax.io.tables.libraries import Library, read_library
from hsijax.io.tables.wavelengths import read_wavelengths
from hsijax.io.writing import check_output, create, output_bytes, write

__all__ = [
    "Library",
    "ReadOptions",
    "as_sentinel2",
    "atomic",
    "check_output",
    "check_space",
    "create",
    "dataset_of",
    "dataset_scenes",
    "describe",
    "find_scenes",
    "is_scene",
    "open_scene",
    "open_sentinel2",
    "output_bytes",
    "read",
    "read_library",
    "read_wavelengths",
    "with_options",
    "write",
    "write_dataset",
]

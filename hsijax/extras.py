"""Libraries that only some users install."""

import importlib
from typing import Any

from hsijax.errors import UserError

# The extra in pyproject.toml that brings each one.
_EXTRAS = {
    "xarray": "xarray",
    "h5netcdf": "xarray",
    "pyproj": "xarray",
    "zarr": "zarr",
    "dask": "dask",
    "distributed": "dask",
    "huggingface_hub": "dinov2",
    "safetensors": "dinov2",
}


def require(module: str, purpose: str) -> Any:
    """The module, or a refusal that says how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"{purpose} needs {package}, which cannot be imported ({error}). In a checkout of "
            f'hsijax, run: pip install ".[{_EXTRAS[package]}]"'
        ) from error

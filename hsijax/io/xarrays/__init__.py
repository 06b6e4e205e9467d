"""xarray's objects as scenes. Nothing here imports xarray or Dask before the user has."""

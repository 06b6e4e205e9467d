"""Many scenes: listing the jobs, and running them in this process or on a Dask cluster."""

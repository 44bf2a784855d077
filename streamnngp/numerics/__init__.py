"""Arrays in, arrays out. Nothing here knows Dask, Zarr, xarray or files."""

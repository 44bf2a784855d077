"""Files of named n-dimensional arrays: netCDF, HDF, Zarr and GeoTIFF."""

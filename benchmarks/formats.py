"""Peak memory of `ingest` for a large file of each kind, and of `predict` for each output.

Run from the project's root, as `python -m benchmarks.formats`. It needs the extra `all`.
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

import eccodes
import netCDF4
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio.raw
import rasterio.shutil
import shapely
import xarray as xr

from benchmarks.harness import heading, row, streamnngp
from tests.readers.rasters import write_raster

MEMORY = ("--memory", "800MB", "--workers", 1)


def netcdf(path, attrs=(), **variables):
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(dict(attrs))
        for name, (dims, values, own) in variables.items():
            for dim, size in zip(dims.split(), values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            file.createVariable(name, values.dtype, dims.split())[:] = values
            file[name].setncatts(own)
    return path


def grib(path, values):
    """Twenty messages, each of a twentieth of the rows."""
    parts = np.split(values, 20)
    keys = {"Nj": len(parts[0]), "Ni": values.shape[1], "bitsPerValue": 16, "shortName": "2t"}
    with path.open("wb") as file:
        for step, part in enumerate(parts):
            handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            eccodes.codes_set_key_vals(handle, keys | {"step": step})
            for way in "ij":
                eccodes.codes_set_missing(handle, f"{way}DirectionIncrement")
                eccodes.codes_set(handle, f"{way}DirectionIncrementGiven", 0)
            eccodes.codes_set_values(handle, part.ravel().astype(float))
            eccodes.codes_write(handle, file)
            eccodes.codes_release(handle)
    return path


def arrays(folder, side):
    values = np.random.default_rng(0).random((side, side), np.float32)
    axis, value = np.arange(side) / 1000, ("--value", "v")
    yield "GRIB", grib(folder / "a.grib", values), "--value", "2t", "--time", "time"
    image = write_raster(folder / "a.tif", values, corner=(0, axis[-1]), step=1e-3)
    rasterio.shutil.copy(image, folder / "a.img", "HFA")
    yield "a raster through GDAL", folder / "a.img", "--value", 1
    grid = xr.DataArray(values, {"lat": axis, "lon": axis}, name="v").chunk(500)
    grid.to_zarr(folder / "zarr", consolidated=False)
    yield (
        "zipped Zarr",
        (zipped := shutil.make_archive(folder / "a", "zip", folder / "zarr")),
        *value,
    )
    yield "that, with a covariate raster", zipped, *value, "--covariate-raster", f"z={image}"
    stations = {name: ("station", axis, {}) for name in ("lon", "lat")}
    stations["size"] = ("station", np.full(side, side), {"sample_dimension": "obs"})
    yield "ragged array", netcdf(folder / "a.nc", v=("obs", values.ravel(), {}), **stations), *value
    lon, lat = np.meshgrid(axis[::4], axis)
    ties = {name: ("tie_rows tie_columns", x, {}) for name, x in (("lon", lon), ("lat", lat))}
    netcdf(folder / "ties.nc", {"ac_subsampling_factor": 4, "al_subsampling_factor": 1}, **ties)
    swath = netcdf(folder / "b.nc", v=("rows columns", values, {}))
    yield "tie points in a second file", swath, *value, "--geolocation", "ties.nc"


def points(folder, count):
    values = np.random.default_rng(0).random((3, count))
    binary = shapely.to_wkb(shapely.points(*values[:2]))
    geo = json.dumps({"primary_column": "g", "columns": {"g": {"encoding": "WKB"}}})
    pq.write_table(pa.table({"v": values[2], "g": binary}, metadata={"geo": geo}), folder / "a.pq")
    yield "GeoParquet", folder / "a.pq", "--value", "v"
    for name, file in (("GeoPackage", "a.gpkg"), ("shapefile", "a.shp"), ("GeoJSON", "a.geojson")):
        options = {"geometry_type": "Point", "crs": "EPSG:4326"}
        options |= {"SPATIAL_INDEX": "NO"} if name == "GeoPackage" else {}
        pyogrio.raw.write(folder / file, binary, [values[2]], ["v"], **options)
        yield name, folder / file, "--value", "v"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=5000, help="of a grid; a multiple of 20")
    parser.add_argument("--points", type=int, default=2_000_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        store = (folder := Path(name)) / "store.zarr"
        heading("file", "observations", "seconds", "peak GB")
        for kind, *given in (*arrays(folder, options.side), *points(folder, options.points)):
            run = streamnngp("ingest", store, *given, *MEMORY, interval=0.02)
            row(kind, run.result["observations"], run.seconds, run.peak)
            shutil.rmtree(store)
        (folder / "few.csv").write_text("x,y,v\n0,0,1\n1,0,2\n0,1,4\n1,1,3\n")
        streamnngp("update", store, folder / "few.csv", "--value", "v", "--phi", 1, "--delta2", 0.1)
        heading("output", "cells", "seconds", "peak GB")
        for out in ("map.nc", "map.tif"):
            where = ("--grid", 1 / 1999, "--out", folder / out, "--dtype", "float32")
            run = streamnngp("predict", store, *where, *MEMORY, interval=0.02)
            row(out, run.result["n"], run.seconds, run.peak)


if __name__ == "__main__":
    main()

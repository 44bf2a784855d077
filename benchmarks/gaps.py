"""Accuracy in gaps on real data, with default settings, beside linear interpolation.

From each set a fifth of the blocks of a longitude-latitude grid is held out, the blocks sized to
hold about 1/300 of the data each.
Linear interpolation is on the Delaunay triangles, and takes the nearest value outside them.
Run from the project's root, as `python -m benchmarks.gaps`.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import griddata

from benchmarks.harness import DATA, heading, row, streamnngp
from streamnngp import Store

SST = "sea_surface_temperature"
SETS = {
    "MODIS Terra": (["swaths/modis_terra_l2p.nc"], SST, None),
    "AMSR2": (["swaths/amsr2_l2p.nc"], SST, "quality_level >= 4"),
    "ASCAT": ([f"swaths/ascat_orbit_{orbit}.nc" for orbit in (45145, 45146)], "wind_speed", None),
    "Baja": (["tables/baja-bathymetry.csv.xz"], "bathymetry_m", None),
}


def split(name, folder, blocks, seed):
    files, value, where = SETS[name]
    store = Store(folder / "all.zarr", scheduler="synchronous")
    lon, lat = store.ingest([DATA / file for file in files], value=value, where=where).coordinates
    table = store.observations().to_dataframe().rename(columns={lon: "lon", lat: "lat"})
    for side in 20 * 0.9 ** np.arange(60):
        block = table.groupby([table.lon // side, table.lat // side]).ngroup()
        if block.max() >= blocks:
            break
    held = np.random.default_rng(seed).permutation(block.max() + 1)[block] % 5 == 0
    return table[~held], table[held]


def linear_rmse(train, test):
    shrink = np.cos(np.radians(train.lat.abs().mean()))
    known, wanted = (np.column_stack([each.lon * shrink, each.lat]) for each in (train, test))
    guess = griddata(known, train.value, wanted)
    outside = np.isnan(guess)
    guess[outside] = griddata(known, train.value, wanted[outside], method="nearest")
    return np.sqrt(np.mean((guess - test.value) ** 2))


def measure(name, folder, blocks, seed):
    train, test = split(name, folder, blocks, seed)
    train.to_parquet(folder / "train.parquet")
    test.to_parquet(folder / "test.parquet")
    store = folder / "train.zarr"
    run = streamnngp("run", store, folder / "train.parquet", "--value", "value")
    score = streamnngp("score", store, folder / "test.parquet")
    paper = streamnngp("score", store, folder / "test.parquet", "--method", "neighbors").result
    figures = [score.result[key] for key in ("mae", "rmse", "crps", "interval_score", "coverage")]
    figures += [paper["rmse"], paper["crps"], linear_rmse(train, test)]
    seconds = run.seconds + score.seconds
    return [name, run.result["kernel"], *(f"{each:.4g}" for each in figures), f"{seconds:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SETS), metavar="DATA")
    parser.add_argument("--blocks", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    titles = ["data", "kernel", "MAE", "RMSE", "CRPS", "interval score", "coverage"]
    titles += ["RMSE, neighbors", "CRPS, neighbors", "RMSE, linear", "seconds"]
    heading(*titles)
    for name in options.names:
        with tempfile.TemporaryDirectory() as folder:
            row(*measure(name, Path(folder), options.blocks, options.seed))


if __name__ == "__main__":
    main()

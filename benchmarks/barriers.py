"""What a barrier gains in accuracy, and what it costs.

Run from the project's root, as `python -m benchmarks.barriers`.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.harness import DATA, FLAGS, heading, new_store, row, streamnngp, warm_up, workload
from benchmarks.startup import TERRA
from streamnngp import Store
from streamnngp.readers.places.shoreline import LAND, SEA, Shore
from tests.coasts import BAY, HORSESHOE

GIVEN = {"kernel": "exponential", "phi": 0.5, "delta2": 0.005}
CHLOROPHYLL = (DATA / "swaths" / "modis_aqua_oc_l2_a.nc", "--value", "chlor_a")


def errors(folder, scene, count, seed):
    """Without and with the barrier, at given parameters and then tuned."""
    scene.table(count, seed, noise=0.1).to_parquet(folder / "train.parquet")
    store, found = Store(new_store(folder), scheduler="synchronous"), []
    store.ingest(folder / "train.parquet", value="value")
    for options in (GIVEN, {}):
        for barrier in ("none", folder / "mask.nc"):
            store.fit(barrier=barrier, **options)
            found.append(float(store.score(folder / "truth.parquet").rmse))
    return found


def accuracy(folder):
    heading(
        "shape", "observations", "RMSE without", "with", "ratio", "tuned: without", "with", "ratio"
    )
    for name, scene, step in (("horseshoe", HORSESHOE, 0.02), ("bay", BAY, 0.005)):
        scene.mask(step).to_netcdf(folder / "mask.nc")
        scene.table(3000, 99).to_parquet(folder / "truth.parquet")
        for count in (100, 300, 1000):
            a, b, c, d = np.mean([errors(folder, scene, count, seed) for seed in range(8)], axis=0)
            row(name, count, a, b, b / a, c, d, d / c)


def large_fit(folder, repeats):
    table = pd.read_parquet(workload(folder, 4_000_000, 0.0)[0])
    at_sea = table[Shore().waters(table[["lon", "lat"]].to_numpy()) == SEA]
    heading("points", "memory", "seconds without", "with", "ratio", "GB without", "with")
    for name, rows in (("at sea", at_sea), ("on land too", table)):
        rows.sample(2_500_000, random_state=0).sort_index().to_parquet(folder / "large.parquet")
        streamnngp(
            "ingest", store := new_store(folder), folder / "large.parquet", "--value", "value"
        )
        for memory in ("8GB", "1GB"):
            runs = [
                [
                    streamnngp("fit", store, *FLAGS, "--barrier", each, "--memory", memory)[:2]
                    for each in ("none", "coast")
                ]
                for _ in range(repeats)
            ]
            (plain, parted), peaks = np.median(runs, axis=0)[:, 0], np.max(runs, axis=0)[:, 1]
            row(name, memory, plain, parted, parted / plain, *peaks)


def misplaced(store, out):
    """How many cells are wrongly filled or empty, and how many on land hold an observation."""
    grid, seen = xr.load_dataset(out)["mean"], Store(store).observations()
    y, x = (grid[dim].values for dim in grid.dims)
    centres = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    waters = Shore().waters(centres).reshape(grid.shape)
    edges = [np.append(axis - 0.01, axis[-1] + 0.01) for axis in (y, x)]
    held = np.histogram2d(*(seen[dim].values for dim in grid.dims), bins=edges)[0] > 0
    empty, on_land = grid.isnull().values, waters == LAND
    wrong = (on_land & ~held & ~empty) | ((held | (waters == SEA)) & empty)
    return int(wrong.sum()), int((on_land & held).sum())


def swaths(folder, repeats):
    heading("swath", "seconds without", "by default", "ratio", "wrong cells", "land cells observed")
    for name, source in (("Terra", TERRA), ("chlorophyll", CHLOROPHYLL)):
        seconds, out = [], folder / "map.nc"
        for flags in [("--over", "all", "--barrier", "none"), ()] * (repeats + 1):
            store = new_store(folder)
            seconds.append(
                streamnngp("run", store, *source, "--grid", 0.02, "--out", out, *flags)[0]
            )
        plain, default = np.median(np.reshape(seconds[2:], (-1, 2)), axis=0)
        row(name, plain, default, default / plain, *misplaced(store, out))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "fit", "swaths"])
    parser.add_argument("--repeats", type=int, default=3)
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        warm_up(folder := Path(name))
        if "accuracy" in asked.parts:
            accuracy(folder)
        if "fit" in asked.parts:
            large_fit(folder, asked.repeats)
        if "swaths" in asked.parts:
            swaths(folder, asked.repeats)


if __name__ == "__main__":
    main()

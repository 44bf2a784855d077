"""What an update costs beside a fresh fit, and whether that grows with the number of granules.

Run from the project's root, as `python -m benchmarks.updates`.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import DELTA2, PHI, heading, row, streamnngp, workload
from streamnngp import Store


def timed(function, *args, **options):
    started = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - started, result


def one_region(folder, table, model, name, within):
    """125,000 of the `within` points in a box arrive late."""
    distance = np.maximum(
        *(abs(table[axis] - table[axis].quantile(0.4)) for axis in ("lon", "lat"))
    )
    late = table.index.isin(distance.nsmallest(within).sample(125_000, random_state=0).index)
    files = [folder / "base.parquet", folder / "late.parquet"]
    table[~late].to_parquet(files[0])
    table[late].to_parquet(files[1])
    flags = [word for name, value in model.items() for word in (f"--{name}", value)]

    store = Store(folder / "updated.zarr")
    store.update(files[0], value="value", **model)
    store.update(files[1])  # compiles
    store.update(remove="late.parquet")
    seconds, result = timed(store.update, files[1])
    assert result.refit == "incremental"
    fresh = Store(folder / "fresh.zarr")
    afresh = timed(fresh.ingest, files, value="value")[0] + timed(fresh.fit, **model)[0]
    row(
        f"{name}, in one process",
        afresh,
        seconds,
        seconds / afresh,
        ", ".join(f"{k} {v:.1f}" for k, v in result.seconds.items()),
    )

    store.update(remove="late.parquet")
    shutil.rmtree(fresh.path)
    seconds = streamnngp("update", store.path, files[1]).seconds
    afresh = streamnngp("ingest", fresh.path, *files, "--value", "value").seconds
    afresh += streamnngp("fit", fresh.path, *flags).seconds
    row(f"{name}, as commands", afresh, seconds, seconds / afresh, "")
    for each in (store, fresh):
        shutil.rmtree(each.path)


def many_granules(folder, model, count):
    """Granules of 1,000 points side by side, as along a satellite's track."""
    table = pd.read_parquet(workload(folder, 1000 * count, 0.0)[0])
    table["band"] = pd.qcut(table.lat.rank(method="first"), 10, labels=False)
    table = table.sort_values(["band", "lon"])
    store, seconds = Store(folder / "many.zarr", scheduler="synchronous"), []
    for number in range(count):
        table[1000 * number :][:1000].to_parquet(file := folder / f"granule{number}.parquet")
        seconds.append(timed(store.update, file, value="value", draws=64, **model)[0])
    heading("granules", "median seconds for an update")
    for first in range(0, count, 40):
        row(f"{first + 1} to {first + 40}", float(np.median(seconds[first : first + 40])))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neighbors", type=int)
    parser.add_argument("--granules", type=int, default=200)
    options = parser.parse_args()
    model = {"phi": PHI, "delta2": DELTA2} | (
        {"neighbors": options.neighbors} if options.neighbors else {}
    )
    with tempfile.TemporaryDirectory(dir=".") as name:
        table = pd.read_parquet(workload(Path(name), 2_625_000, 0.0)[0])
        heading("125k points into 2.5M", "afresh", "update", "share", "stages")
        one_region(Path(name), table, model, "into a gap", 125_000)
        one_region(Path(name), table, model, "among as many others", 250_000)
        if options.granules:
            many_granules(Path(name), model, options.granules)


if __name__ == "__main__":
    main()

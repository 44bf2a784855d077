"""Bytes on the disk for each location: of the observations, of a fit, and of its scratch files.

Run from the project's root, as `python -m benchmarks.disk`.
"""

import shutil
import tempfile
from pathlib import Path

from benchmarks.harness import DELTA2, PHI, heading, row, streamnngp, workload

COUNT = 4_000_000


def size_of(folder):
    return sum(each.stat().st_size for each in folder.rglob("*") if each.is_file())


def main():
    heading("neighbours", "draws", "observations", "the fit", "most that the fit adds meanwhile")
    with tempfile.TemporaryDirectory(dir=".") as name:
        file, store = workload(Path(name), COUNT, 0.0)[0], Path(name, "store.zarr")
        for neighbors, draws in ((10, 0), (20, 0), (20, 64)):
            streamnngp("ingest", store, file, "--value", "value")
            model = ("--phi", PHI, "--delta2", DELTA2, "--neighbors", neighbors, "--draws", draws)
            read, fit = size_of(store), streamnngp("fit", store, *model, "--memory", "1500MB")
            sizes = (read, size_of(store) - read, 1e9 * fit.disk)
            row(neighbors, draws, *(each / COUNT for each in sizes))
            shutil.rmtree(store)


if __name__ == "__main__":
    main()

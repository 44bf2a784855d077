"""pyDINEOF's errors on the series that `benchmarks.accuracy` scores.

Needs `pip install pydineof`, here or for the interpreter that `--peers` names, and the peer's
script beside the test data's folder. Run it as `python -m benchmarks.dineof`.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.harness import DATA, heading, row

AXES = ["time", "lat", "lon"]


def errors(name, folder, peers):
    """A cell that no training day has seen stays empty, and has no error."""
    train, test = (
        pd.read_parquet(DATA / "accuracy" / f"{name}_{part}.parquet") for part in ("train", "test")
    )
    train.set_index(AXES).to_xarray().sortby(AXES).to_netcdf(cube := folder / "cube.nc")
    command = [peers, DATA.parent / "dineof_peer.py", cube, "value", folder / "filled.nc"]
    subprocess.run(command, check=True, capture_output=True)
    filled = xr.load_dataarray(folder / "filled.nc").transpose(*AXES).to_series()
    truth = test.set_index(AXES).value
    return filled.reindex(truth.index).astype(float) - truth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", default=sys.executable, help="a Python that has pyDINEOF")
    peers = parser.parse_args().peers
    heading("set", "MAE", "RMSE", "share filled")
    for name in ("madrid_50", "madrid_94", "alboran"):
        with tempfile.TemporaryDirectory() as folder:
            found = errors(name, Path(folder), peers)
        row(name, found.abs().mean(), np.sqrt((found**2).mean()), found.notna().mean())


if __name__ == "__main__":
    main()

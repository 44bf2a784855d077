"""Blocks held out of one month of Coral Reef Watch: time as a coordinate against pooling.

Run from the project's root, as `python -m benchmarks.space_time`.
"""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.harness import DATA, heading, row, streamnngp

MONTH, BLOCK = 6, 1.0  # the seventh of twelve; degrees


def main():
    grid = xr.load_dataset(DATA / "grids" / "coral_reef_watch_monthly.nc")
    table = grid.sea_surface_temperature.to_dataframe("value").dropna().reset_index()
    block = table.groupby([table.longitude // BLOCK, table.latitude // BLOCK]).ngroup()
    that_month = table.time == grid.time.values[MONTH]
    held = that_month & (np.random.default_rng(0).permutation(block.max() + 1)[block] % 5 == 0)
    heading("model", "RMSE", "CRPS", "coverage")
    with tempfile.TemporaryDirectory() as name:
        table[held].to_parquet(test := Path(name, "test.parquet"))
        table[~held].to_parquet(train := Path(name, "train.parquet"))
        for model, time in (("with --time", ("--time", "time")), ("pooled", ())):
            streamnngp("run", store := Path(name, model), train, "--value", "value", *time)
            score = streamnngp("score", store, test).result
            row(model, *(score[key] for key in ("rmse", "crps", "coverage")))


if __name__ == "__main__":
    main()

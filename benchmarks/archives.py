"""Whether each command's cost follows the length of the record.

Run from the project's root, as `python -m benchmarks.archives [CASE ...]`. Every command has the
default model, and is timed on a record and on one that is ten times as long.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import heading, row, streamnngp
from tests.archives import FIRST, Archive, field
from tests.fields import saved

BUDGET = 0.7  # GB
MOST = {"update by a day": 1.5}  # times as long, at ten times the size; 12 for other commands
STATIONS = 500


def images(folder, days):
    """A file for each day, of 60 by 60 pixels under clouds. Also gives the next day's."""
    *files, later = Archive(60).files(folder, range(days + 1))
    return files, later, ("--grid", 1, "--region=-30,29,-30,29")


def stations(folder, days, order):
    """One table of daily readings: each station's own level, the weather, a season and noise.

    One reading in twenty is missing.
    """
    rng = np.random.default_rng(0)
    points, levels = rng.uniform(0, 100, (STATIONS, 2)), rng.normal(10, 1, STATIONS)
    modes = np.array([field("matern32", 20, seed)(points) for seed in range(40)]) / np.sqrt(40)
    season = 3 * np.sin(np.arange(days + 1) * 2 * np.pi / 365)[:, None]
    values = levels + season + rng.normal(size=(days + 1, 40)) @ modes
    table = pd.DataFrame(np.tile(points, (days + 1, 1)), columns=["x", "y"]).assign(
        time=np.repeat(pd.date_range(FIRST, periods=days + 1), STATIONS),
        v=np.where(rng.random(values.shape) < 0.05, np.nan, rng.normal(values, 0.2)).ravel(),
    )
    record = saved(table[:-STATIONS].sort_values(order), folder / "record.parquet")
    return [record], saved(table[-STATIONS:], folder / "later.parquet"), ("--grid", 10)


CASES = {
    "images": (images, 30, ()),
    "by-day": (stations, 365, (["time", "x"],)),
    "by-station": (stations, 365, (["x", "time"],)),
}


def commands(folder, files, later, grid):
    """Each one's time and peak memory, by name."""
    store, budget = folder / "store.zarr", ("--memory", f"{BUDGET}GB")
    maps = (*grid, "--out", folder / "maps" / "{time}.nc")
    watch = ("watch", store, folder, "--pattern", "*.parquet", "--once", "--settle", 0, *maps)
    runs = {
        "ingest": streamnngp("ingest", store, *files, "--value", "v", "--time", "time", *budget),
        "fit": streamnngp("fit", store, *budget),
        "predict every day": streamnngp("predict", store, *maps, *budget),
        "update by a day": streamnngp("update", store, later, *maps, *budget),
        "watch, the first time": streamnngp(*watch, *budget),
        "watch, with nothing new": streamnngp(*watch, *budget),
        "score a day": streamnngp("score", store, later, *budget),
        "report": streamnngp("report", store, *budget),
        "info": streamnngp("info", store),
        "verify": streamnngp("verify", store),
    }
    assert len(runs["update by a day"].result["written"]) < 10
    return runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    missed = []
    for name in parser.parse_args().cases or CASES:
        make, days, arguments = CASES[name]
        runs = []
        for length in (days // 3, days, 10 * days):  # the first only compiles the loops
            with tempfile.TemporaryDirectory() as folder:
                runs.append(commands(Path(folder), *make(Path(folder), length, *arguments)))
                os.sync()
        heading(name, f"{days:,} days, s", f"{10 * days:,} days, s", "ratio", "at most", "peak GB")
        for command, long in runs[2].items():
            short, most = runs[1][command], MOST.get(command, 12)
            ratio, peak = long.seconds / short.seconds, max(short.peak, long.peak)
            row(command, short.seconds, long.seconds, ratio, most, peak)
            missed += [f"{name}: {command}"] * (ratio > most or peak > BUDGET)
    raise SystemExit(f"Missed: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()

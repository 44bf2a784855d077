"""Daily maps where the truth is known: swaths against a grid, two sensors, and a long archive.

Run from the project's root, as `python -m benchmarks.days [PART ...]`.
"""

import argparse
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.harness import heading, row, streamnngp
from tests.archives import FIRST, Archive
from tests.fields import saved

READING, BUDGET = ("--value", "v", "--time", "time"), ("--memory", "2GB")


def folder_in(folder):
    return Path(tempfile.mkdtemp(dir=folder))


def swaths(folder, options):
    """Twenty days of 80 by 80 pixels, scored under the clouds of four."""
    heading("pixels", "chosen", "RMSE", "coverage", "RMSE without patterns", "gain")
    for jittered in (False, True):
        archive, here = Archive(80, jittered, seed=options.seed), folder_in(folder)
        store, files = here / "store.zarr", archive.files(here, range(20))
        hidden = saved(archive.rows([4, 9, 14, 19], clear=False), here / "hidden.parquet")
        chosen = streamnngp("run", store, *files, *READING).result["patterns"]
        score = streamnngp("score", store, hidden).result
        streamnngp("fit", store, "--patterns", "none")
        rmse, without = score["rmse"], streamnngp("score", store, hidden).result["rmse"]
        figures = (rmse, score["coverage"], without, f"{1 - rmse / without:.1%}")
        row("jittered" if jittered else "fixed", chosen, *figures)


def sensors(folder, options):
    """Ten days of two swaths. The second reads 0.4 too high, with a noise of 0.3 against 0.15."""
    first = Archive(70, jittered=True, cloud=0.6, noise=0.15, seed=options.seed)
    both = {"a": first, "b": replace(first, noise=0.3, bias=0.4, sensor=1)}
    cells = replace(first, jittered=False, cloud=0, noise=0).rows([2, 5, 8])
    heading("sensors", "RMSE", "b's bias", "a's noise", "b's noise")
    for names in ("ab", "a", "b"):
        here = folder_in(folder)
        store = here / "store.zarr"
        for name in names:
            files = both[name].files(here, range(10))
            streamnngp("ingest", store, *files, *READING, "--sensor", name)
        found = streamnngp("fit", store).result["sensors"]
        truth = cells.assign(v=cells.v + both[names[0]].bias)  # b alone is not blamed for its bias
        rmse = streamnngp("score", store, saved(truth, here / "truth.parquet")).result["rmse"]
        bias = found["b"]["bias"]["mean"] if len(found) > 1 else ""
        row(names, rmse, bias, *(found[name]["noise_sd"] if name in found else "" for name in "ab"))


def archive_of(options):
    return Archive(options.side, pattern=options.pattern, memory=options.memory, seed=options.seed)


def sixty_days(folder, options):
    """The files, and the flags for their grid."""
    edge = options.side / 2
    grid = ("--grid", 1, f"--region={-edge},{edge - 1},{-edge},{edge - 1}")
    return archive_of(options).files(folder, range(60)), grid


def archive(folder, options):
    """Whole commands under 2GB. A day is added by `update`, without its map and with it."""
    (files, grid), store = sixty_days(folder, options), folder / "store.zarr"
    heading("command", "seconds", "peak GB", "note")

    def measure(name, *arguments):
        done = streamnngp(*arguments, *BUDGET)
        note = f"patterns {done.result['patterns']}" if "patterns" in done.result else ""
        row(name, done.seconds, done.peak, note)
        return done.seconds

    def add(day):
        shutil.copytree(store, copy := folder / f"{day}.zarr", copy_function=os.link)
        when = (FIRST + np.timedelta64(24 * day - 12, "h")).isoformat()
        maps = (*grid, "--when", when, "--out", folder / "{time}.nc")
        alone = measure(f"add day {day}", "update", copy, files[day - 1])
        return np.array([alone, measure("and map it", "update", store, files[day - 1], *maps)])

    measure("14 days", "update", store, *files[:14], *READING)
    early = add(15)
    measure("44 more days", "update", store, *files[15:59])
    print("\nDay 60 over day 15: {:.2f}, and with its map {:.2f}\n".format(*add(60) / early))


def cube(folder, options):
    """Sixty days to one file, by one `run` under 2GB."""
    files, grid = sixty_days(folder, options)
    when = ("--when", "2024-06-01T12:00/2024-07-30T12:00/1d", "--out", folder / "cube.nc")
    done = streamnngp("run", folder / "store.zarr", *files, *READING, *grid, *when, *BUDGET)
    hidden = archive_of(options).rows([29], clear=False)
    with xr.open_dataset(folder / "cube.nc") as found:
        at = {axis: xr.DataArray(hidden[axis].values) for axis in "xy"}
        errors = found["mean"][29].load().sel(at).values - hidden.v.values
        shape = " by ".join(map(str, found["mean"].shape))
    heading("cube", "patterns", "seconds", "peak GB", "RMSE under day 30's clouds")
    row(shape, done.result["patterns"], done.seconds, done.peak, np.sqrt(np.mean(errors**2)))


def main():
    parts = {each.__name__: each for each in (swaths, sensors, archive, cube)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--side", type=int, default=708, help="of the archive's images, in pixels")
    parser.add_argument("--pattern", type=float, default=1.0, help="the sd of what returns in it")
    parser.add_argument("--memory", type=float, default=0.0, help="its weather's daily correlation")
    options = parser.parse_args()
    for name in options.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), options)


if __name__ == "__main__":
    main()

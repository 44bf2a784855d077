"""Draws the README's picture, from the daily maps that `run` makes with no further options.

Run from the project's root, as `python -m benchmarks.picture`.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from benchmarks.harness import DATA, streamnngp
from streamnngp.readers.places.shoreline import SEA, Shore, outlines

SOURCE = DATA / "accuracy" / "alboran_train.parquet"
PICTURE = Path(__file__).parents[1] / "docs" / "daily-maps.png"
SHOWN = slice(2, 6)  # of the ten days


def draw_land(axes, lon, lat):
    x, y = np.linspace(lon.min(), lon.max(), 900), np.linspace(lat.min(), lat.max(), 600)
    is_sea = Shore().waters(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)) == SEA
    land = np.where(is_sea, np.nan, 1).reshape(len(y), len(x))
    vertices, joined = outlines()[:2]
    shore = np.insert(vertices, np.flatnonzero(~joined) + 1, np.nan, axis=0)
    for each in axes:
        each.pcolormesh(x, y, land, cmap=ListedColormap(["#e9e2d0"]))
        each.plot(*shore.T, color="#444", linewidth=0.5)
        each.set(xlim=x[[0, -1]], ylim=y[[0, -1]], xticks=[], yticks=[], facecolor="#d5d8dc")
        each.set_aspect(1 / np.cos(np.radians(y.mean())))


def main():
    with tempfile.TemporaryDirectory() as folder:
        reading = ("--value", "value", "--time", "time")
        where = ("--grid", 0.02, "--out", f"{folder}/maps/{{time}}.nc")
        streamnngp("run", f"{folder}/sst.zarr", SOURCE, *reading, *where)
        days = [xr.load_dataset(each) for each in sorted(Path(folder, "maps").iterdir())[SHOWN]]
    table = pd.read_parquet(SOURCE)
    figure = Figure(figsize=(12, 5.4), layout="constrained")
    rows = figure.subplots(3, len(days))
    low, high = np.nanquantile([day["mean"] for day in days], [0.005, 0.995])
    scale = {"cmap": "RdYlBu_r", "vmin": low, "vmax": high}
    widest = np.nanquantile([day["signal_sd"] for day in days], 0.99)
    for day, (observed, filled, unsure) in zip(days, rows.T, strict=True):
        date = pd.Timestamp(day.time.values).date()
        seen = table[pd.to_datetime(table.time).dt.date == date]
        observed.scatter(seen.lon, seen.lat, 0.8, seen.value, marker="s", linewidths=0, **scale)
        observed.set_title(f"{date.day} {date:%B %Y}")
        mean = filled.pcolormesh(day.lon, day.lat, day["mean"], **scale)
        sd = unsure.pcolormesh(
            day.lon, day.lat, day["signal_sd"], cmap="magma", vmin=0, vmax=widest
        )
    draw_land(rows.flat, days[0].lon.values, days[0].lat.values)
    for axes, label in zip(rows[:, 0], ("Observed", "The map", "Its uncertainty"), strict=True):
        axes.set_ylabel(label, size=12)
    figure.colorbar(mean, ax=rows[:2], label="sea temperature (°C)", aspect=36, pad=0.01)
    figure.colorbar(sd, ax=rows[2], label="standard deviation (°C)", aspect=18, pad=0.01)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()

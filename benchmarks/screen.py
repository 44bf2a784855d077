"""What quality flags and the cloud screen keep, of real files and of simulated scenes.

Run from the project's root, as `python -m benchmarks.screen [PART ...]`.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.harness import DATA, heading, new_store, row, streamnngp
from streamnngp import Store
from streamnngp.errors import InputError
from tests.scenes import scene

SST = ("--value", "sea_surface_temperature")
ALBORAN = (DATA / "grids" / "alboran_l3.nc", "--value", "SST", "--time", "time")
SEA = {"units": "K", "standard_name": "sea_surface_skin_temperature"}
PER_DEGREE = 256
SCENES = {
    "thin cloud over 30%": {},
    "the same, with 0.25 K of noise": {"noise": 0.25},
    "thick cloud over 60%": {"clouds": "thick", "cover": 0.6},
    "thick cloud over 90%": {"clouds": "thick", "cover": 0.9},
    "broken cloud over 30%": {"clouds": "broken"},
    "broken cloud over 60%": {"clouds": "broken", "cover": 0.6},
    "thin cloud, and noise that doubles towards the edges": {
        "noise": 0.1 + 0.1 * np.linspace(-1, 1, 300) ** 2
    },
}


def real(folder):
    terra, amsr2 = (DATA / "swaths" / f"{x}_l2p.nc" for x in ("modis_terra", "amsr2"))
    heading("file", "kept", "map's least", "greatest", "RMSE against AMSR2")
    for file, *options in ((terra,), (terra, "--screen", "none"), (amsr2,)):
        store, mapping = new_store(folder), ("--grid", 0.1, "--out", folder / "map.nc")
        kept = streamnngp("run", store, file, *SST, *options, *mapping).result["observations"]
        means, rmse = xr.load_dataset(folder / "map.nc")["mean"], ""
        if file == terra:
            test = DATA / "accuracy" / "terra_test.parquet"
            rmse = streamnngp("score", store, test).result["rmse"]
        row(" ".join([file.name, *options]), kept, f"{means.min():.1f}", f"{means.max():.1f}", rmse)
    for screen in ("auto", "uniformity"):
        run = streamnngp("ingest", new_store(folder), *ALBORAN, "--screen", screen)
        row(f"{ALBORAN[0].name} --screen {screen}", run.result["observations"], "", "", "")


def gridded(image):
    lat, lon = (np.arange(size) / PER_DEGREE for size in image.shape)
    return xr.DataArray(image, {"lat": lat, "lon": lon}, name="v", attrs=SEA)


def kept_of(image, folder, screen):
    store, kept = Store(new_store(folder), scheduler="synchronous"), np.zeros(image.shape, bool)
    try:
        store.ingest(gridded(image), value="v", screen=screen)
    except InputError as error:
        if "no valid observations" not in str(error):
            raise
        return kept
    found = store.observations()
    kept[tuple(np.rint(PER_DEGREE * found[x].values).astype(int) for x in ("lat", "lon"))] = True
    return kept


def simulated(folder):
    """Each share is over four scenes. Cloud counts if it cools a pixel by 0.5 K."""
    heading("scene", "screen", "clear sea kept", "within 3 pixels of the front", "cloud kept")
    for name, options in SCENES.items():
        scenes = [scene(**options, seed=seed) for seed in range(10, 14)]
        clear = np.array([each.clear for each in scenes])
        near = clear & [each.distance < 3 for each in scenes]
        cloud = np.array([each.cooling > 0.5 for each in scenes])
        for screen in ("auto", "uniformity"):
            kept = np.array([kept_of(each.image, folder, screen) for each in scenes])
            row(name, screen, *(f"{kept[part].mean():.1%}" for part in (clear, near, cloud)))


def cost(folder):
    gridded(np.tile(scene(shape=(250, 250)).image, (20, 20))).to_netcdf(file := folder / "big.nc")
    heading("ingest of 25 million pixels", "seconds", "peak GB")
    for screen in ("auto", "uniformity", "none"):
        options = ("--value", "v", "--screen", screen, "--memory", "2GB")
        run = streamnngp("ingest", new_store(folder), file, *options)
        row(f"--screen {screen}", run.seconds, run.peak)


def main():
    parts = {each.__name__: each for each in (real, simulated, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    logging.disable()
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()

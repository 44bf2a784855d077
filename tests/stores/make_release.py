"""Writes an archive of stores, and of what the installed streamnngp says about them.

Run it with a release installed, as `python make_release.py NAME.zip [RECIPE...]`.
 It uses only the public
interface, and its data is simulated. `test_release.py` holds later versions to the archive.
"""

import contextlib
import io
import json
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from streamnngp import Store, cli

FIXED = {"phi": 4.0, "delta2": 0.1, "draws": 16}
# For each store: the options of `ingest`, of `tune` and of `fit`. None leaves a step out.
RECIPES = {
    "latent": ({}, None, FIXED),
    "response": ({}, None, {"model": "response", "phi": 4.0, "delta2": 0.1}),
    "sampled": ({}, None, {"model": "response-mcmc", "chains": 2, "samples": 40}),
    "auto": ({"value": "streaked"}, {}, {"draws": 16}),
    "sum": ({}, {"method": "likelihood", "kernel": "matern32+exponential"}, {"draws": 16}),
    "chosen": (
        {},
        {"method": "variogram", "transform": "log", "kernel": "matern32", "neighbors": 7},
        {"draws": 16},
    ),
    "unfitted": ({}, {"method": "cv", "kernel": "matern52", "neighbors": 7, "folds": 2}, None),
    "implicit": ({}, None, {"draws": 16}),
    "time": ({"time": "date"}, None, FIXED | {"time_scale": 0.05}),
    "log": ({}, None, FIXED | {"transform": "log"}),
    "tiles": ({}, None, FIXED | {"tile_size": 40, "neighbors": 6}),
    "covariates": ({"covariates": "c", "noise_sd": "error"}, None, FIXED),
    "sphere": ({"coords": "lon,lat"}, None, FIXED | {"phi": 0.004}),
    "ingested": ({}, None, None),
    "patterns": ({"time": "date", "sensor": "a"}, None, FIXED | {"patterns": "auto"}),
    "steps": ({"time": "date"}, None, FIXED | {"time_scale": 0.05, "nearby_steps": 1}),
    "adapted": ({}, None, FIXED | {"variance": "local", "noise": "student"}),
    "window": ({"time": "date"}, None, FIXED | {"patterns": "auto"}),
}


def simulated(count, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, count))
    c, error = rng.normal(0, 1, count), rng.uniform(0.1, 0.3, count)
    noise = error * rng.normal(size=count)
    columns = {"x": x, "y": y, "lon": 10 * x - 30, "lat": 10 * y + 40, "c": c, "error": error}
    columns["v"] = 10 + np.sin(5 * x) * np.cos(3 * y) + 0.1 * c + noise
    columns["streaked"] = np.sin(9 * x + 5 * y) + noise / 4
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 4, count), "D")
    return pd.DataFrame(columns).round(4).assign(date=dates)


def info(store):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert cli.run(["info", store.path.name, "--json"]) == 0
    return json.loads(printed.getvalue())


def predicted(store, **options):
    result = store.predict(at="targets.csv", **options)
    return {name: each.values.tolist() for name, each in result.data_vars.items()}


def predictions(store):
    found = {"neighbors": predicted(store, method="neighbors")}
    if store.info().attrs["fit"]["model"] == "latent":
        found["joint"] = predicted(store, method="joint", draws=2)
    return found


def record(archive, name, reading, tuning, fitting):
    store = Store(f"{name}.zarr", scheduler="synchronous")
    store.ingest("first.csv", **{"value": "v", "coords": "x,y"} | reading)
    if tuning is not None:
        store.tune(**tuning)
    if fitting is not None:
        store.fit(**fitting)
    if name == "window":  # the first file leaves it, and only the patterns recall that
        simulated(60, 9).assign(date="2024-01-09").to_csv("later.csv", index=False)
        store.update("later.csv", window="2d")
    for path in sorted(Path(store.path.name).rglob("*")):
        if path.is_file():
            archive.write(path)
    expected = {"info": info(store)}
    if fitting is None:
        expected["fit"] = {"draws": 16} if tuning else FIXED
        store.fit(**expected["fit"])
    expected["before"] = predictions(store)
    expected["refit"] = store.update("further.csv").attrs["refit"]
    expected["after"] = predictions(store)
    archive.writestr(f"{name}.json", json.dumps(expected))


def main(path, *names):
    with (
        zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive,
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
    ):
        for seed, (name, count) in enumerate({"first": 120, "further": 15, "targets": 8}.items()):
            simulated(count, seed).to_csv(f"{name}.csv", index=False)
            archive.write(f"{name}.csv")
        for name in names or RECIPES:
            record(archive, name, *RECIPES[name])


if __name__ == "__main__":
    main(*sys.argv[1:])

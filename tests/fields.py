"""Small data sets for tests."""

import numpy as np
import pandas as pd

from streamnngp import Store

KINDS = ("uniform", "grid", "clusters", "line", "signed", "cube")


def locations(kind, count, seed):
    """Distinct points. Grids are all ties; clusters span twelve orders of magnitude."""
    rng = np.random.default_rng(seed)
    if kind == "grid":
        points = rng.integers(-9, 10, (count, 2)) * 0.25
    elif kind == "clusters":
        spreads = 10.0 ** rng.integers(-9, 3, (4, 1))
        which = rng.integers(0, 4, count)
        points = rng.normal(0, 1e3, (4, 2))[which] + spreads[which] * rng.normal(size=(count, 2))
    elif kind == "line":
        points = np.column_stack([np.full(count, 3.0), rng.integers(0, 500, count)])
    elif kind == "signed":
        points = rng.normal(size=(count, 2)) * [1, 100]
    else:
        points = rng.random((count, 3 if kind == "cube" else 2))
    return rng.permutation(np.unique(points + 0.0, axis=0))


def table(count, seed=0):
    """Columns x, y, a covariate c, a stated error and a smooth, noisy value v."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, count))
    c, error = rng.normal(5, 2, count), rng.uniform(0.1, 0.4, count)
    v = 10 + np.sin(5 * x) * np.cos(3 * y) + 0.5 * c + error * rng.normal(size=count)
    return pd.DataFrame({"x": x, "y": y, "c": c, "error": error, "v": v})


def saved(frame, path):
    frame.to_parquet(path)
    return path


def store_of(frame, folder, name="store", **reading):
    """A store that runs without a cluster, holding the table."""
    store = Store(folder / f"{name}.zarr", scheduler="synchronous")
    store.ingest(saved(frame, folder / f"{name}.parquet"), **{"value": "v"} | reading)
    return store


def predictions(store, frame, **options):
    return store.predict(at=saved(frame, store.path.with_suffix(".targets.parquet")), **options)


def snapshot(folder):
    """Every file's content, to show that a store is unchanged."""
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}

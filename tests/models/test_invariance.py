"""Results depend on the data and the model, and not on how the work is divided."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from streamnngp import Store
from streamnngp.runtime.plan import Plan, Room
from streamnngp.solver import assembly
from tests.fields import predictions, saved, store_of, table

MODEL = {"phi": 6, "delta2": 0.2, "neighbors": 8, "draws": 20}
TARGETS = table(50, seed=9)


def gridded(count, seed):
    """On a coarse grid, for ties and repeats."""
    return table(count, seed).round({"x": 1, "y": 2})


def outcome(store, **options):
    fit = store.fit(**MODEL | options)
    return xr.merge([fit[["beta", "sigma2"]], predictions(store, TARGETS, draws=20)])


def assert_same(first, second):
    exact = ["beta", "sigma2", "mean", "latent_mean"]
    xr.testing.assert_allclose(first[exact], second[exact], rtol=0, atol=1e-6)
    xr.testing.assert_allclose(first, second, rtol=0, atol=1e-3)  # the draws' tolerance


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(
    seed=st.integers(0, 999),
    tile_size=st.integers(20, 300),
    files=st.integers(1, 4),
    ordering=st.sampled_from(["multiscale", "x", "random"]),
    kernel=st.sampled_from(["exponential", "matern32"]),
)
def test_tiles_rows_and_files_do_not_matter(
    tmp_path_factory, seed, tile_size, files, ordering, kernel
):
    folder, data = tmp_path_factory.mktemp("invariance"), gridded(500, seed)
    whole = outcome(store_of(data, folder, covariates="c"), ordering=ordering, kernel=kernel)
    shuffled = data.sample(frac=1, random_state=seed)
    parts = [saved(shuffled[part::files], folder / f"{part}.parquet") for part in range(files)]
    store = Store(folder / "split.zarr", scheduler="synchronous", tile_size=tile_size)
    store.ingest(parts[::-1], value="v", covariates="c")
    assert_same(whole, outcome(store, ordering=ordering, kernel=kernel))


@pytest.mark.parametrize(
    ("workers", "room"), [(1, Room(1, True)), (3, Room(2, False)), (3, Room(0, False, 40_000))]
)
def test_workers_and_the_route_of_draws_do_not_matter(tmp_path, monkeypatch, workers, room):
    store = store_of(gridded(600, 0), tmp_path)
    expected = outcome(store)
    monkeypatch.setattr(Plan, "room", lambda *_, **__: room)
    monkeypatch.setattr(assembly, "_SHARED_ROWS", 50)
    assert_same(expected, outcome(Store(store.path, workers=workers, tile_size=120)))


def test_a_draw_depends_on_the_seed_and_not_on_how_many_there_are(tmp_path):
    store = store_of(table(200), tmp_path)
    first = outcome(store).draws
    np.testing.assert_allclose(outcome(store, draws=50).draws, first, atol=1e-5)
    assert np.abs(outcome(store, seed=1).draws - first).mean() > 0.1 * first.std("draw").mean()


def test_the_date_line_and_the_pole_are_like_anywhere_else(tmp_path):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-20, 20, 120), rng.uniform(60, 90, 120)
    means = []
    for turn in (0, 180):
        data = pd.DataFrame(
            {"lon": (lon + turn + 180) % 360 - 180, "lat": lat, "v": np.sin(lon / 9)}
        )
        store = store_of(data, tmp_path, f"turned{turn}")
        store.fit(phi=0.001, delta2=0.01, neighbors=120, draws=0)
        means.append(store.predict(grid=5, region=(turn - 20, turn + 20, 60, 90))["mean"].values)
    np.testing.assert_allclose(*means, atol=1e-6)
    assert np.ptp(means[0][-1]) == 0

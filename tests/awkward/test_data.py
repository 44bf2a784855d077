"""Data that breaks kriging gives a right answer or a clear message.

The right answer is the dense Gaussian process's: with every location as a neighbour, the model
is exactly that. With fewer neighbours, or tuned parameters, it must be sound.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from streamnngp import InputError, Store
from tests.fields import predictions, saved, store_of, table

KERNELS = {
    "exponential": lambda r: np.exp(-r),
    "matern52": lambda r: (1 + r + r**2 / 3) * np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2)),
}
METHODS = ("neighbors", "joint")


def awkward(kind, count):
    """Observations, and the length over which they vary."""
    data = table(count)[["x", "y", "v"]]
    half = data[: count // 2]
    other_values = data.v[count // 2 :].values
    return {
        "repeated": (pd.concat([half, half.assign(v=other_values)]), 1),
        "1e-9 apart": (pd.concat([half, half.assign(x=half.x + 1e-9, v=half.v + 0.1)]), 1),
        "on a line": (data.assign(y=2 * data.x), 1),
        "along an axis": (data.assign(y=0.5), 1),
        "one point": (data[:1], 1),
        "two points": (data[:2], 1),
        "fewer than m": (data[:5], 1),
        "one location": (data.assign(x=0.5, y=0.5), 1),
        "constant": (data.assign(v=7.25), 1),
        "utm": (data.assign(x=500_000 + 100 * data.x, y=6_000_000 + 100 * data.y), 100),
        "integers": (data.assign(x=(10 * data.x).astype("i2"), y=(10 * data.y).astype("i2")), 10),
    }[kind]


KINDS = [
    "repeated", "1e-9 apart", "on a line", "along an axis", "one point", "two points",
    "fewer than m", "one location", "constant", "utm", "integers",
]  # fmt: skip


def targets_for(data, length):
    """On observations, a hair from them, among them and beyond them, with one twice."""
    on = data[["x", "y"]].to_numpy(float)[:3]
    rows = np.vstack([on, on + 1e-9 * length, on + 0.13 * length, on + 3 * length, on[:1]])
    return pd.DataFrame(rows, columns=["x", "y"])


def kriged(data, targets, correlation, delta2):
    """Ordinary kriging: the mean, and the signal's variance over sigma2."""
    points, ones = data[["x", "y"]].to_numpy(float), np.ones((len(data), 1))
    covariance = correlation(cdist(points, points)) + delta2 * np.eye(len(data))
    sides = np.vstack([correlation(cdist(points, targets)), np.ones(len(targets))])
    weights = np.linalg.solve(np.block([[covariance, ones], [ones.T, 0]]), sides)
    return data.v.to_numpy() @ weights[:-1], 1 - np.sum(weights * sides, axis=0)


def assert_sound(result):
    assert all(np.isfinite(each).all() for each in result.values())
    assert (result.sd >= result.signal_sd).all() and (result.signal_sd >= 0).all()
    assert (result.lower <= result["mean"]).all() and (result["mean"] <= result.upper).all()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("kind", KINDS)
def test_with_all_neighbours_the_answer_is_the_dense_one(tmp_path, kind, kernel):
    data, length = awkward(kind, 20)
    store, targets = store_of(data, tmp_path), targets_for(data, length)
    fit = store.fit(kernel=kernel, phi=3 / length, delta2=0.1, neighbors=40, draws=256)
    mean, variance = kriged(data, targets, lambda d: KERNELS[kernel](3 * d / length), 0.1)
    sigma2 = fit["sigma2"].values[0]
    for method in METHODS:
        result = predictions(store, targets, method=method)
        assert_sound(result)
        np.testing.assert_allclose(result["mean"], mean, atol=1e-3)
        # 256 draws estimate an sd to within 4.4%.
        np.testing.assert_allclose(result.signal_sd, np.sqrt(sigma2 * variance), rtol=0.18)


@pytest.mark.parametrize("kernel", ["matern52", "gaussian"])
@pytest.mark.parametrize("kind", ["repeated", "1e-9 apart", "on a line", "utm"])
def test_with_few_neighbours_and_little_noise_a_smooth_field_is_recovered(tmp_path, kind, kernel):
    data, length = awkward(kind, 400)
    data = data.assign(v=np.sin(3 * data.x / length) + np.cos(2 * data.y / length))
    store = store_of(data, tmp_path)
    store.fit(kernel=kernel, phi=2 / length, delta2=1e-6, draws=16)
    for method in METHODS:
        result = predictions(store, targets_for(data, length), method=method)
        assert_sound(result)
        np.testing.assert_allclose(result["mean"][:6], np.tile(data.v[:3], 2), atol=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_run_with_no_options_gives_a_sound_map_or_says_why_not(tmp_path, kind):
    data, length = awkward(kind, 60)
    store, out = Store(tmp_path / "store.zarr", scheduler="synchronous"), tmp_path / "map.nc"
    options = {"value": "v", "grid": length / 4, "out": out}
    file = saved(data, tmp_path / "data.parquet")
    if kind in ("one point", "one location"):
        with pytest.raises(InputError, match="location"):
            store.run(file, **options)
        return
    store.run(file, **options)
    with xr.open_dataset(out) as result:
        assert_sound(result)
        room = np.ptp(data.v) + 1e-9
        assert data.v.min() - room <= result["mean"].min()
        assert result["mean"].max() <= data.v.max() + room


@pytest.mark.parametrize("second", [lambda d: 2 * d.c + 1, lambda d: 3.0])
@pytest.mark.parametrize("model", [{}, {"phi": 3, "delta2": 0.1}])
def test_collinear_covariates_are_named(tmp_path, second, model):
    store = store_of(table(50).assign(twin=second), tmp_path, covariates="c,twin")
    with pytest.raises(InputError, match="twin"):
        store.fit(**model)


def test_infinite_values_are_dropped_and_infinite_targets_left_empty(tmp_path):
    clean = table(30)
    spoilt = clean[:3].assign(v=[np.inf, -np.inf, 1], x=[0.1, 0.2, np.inf])
    store = store_of(pd.concat([spoilt, clean]), tmp_path)
    store.fit(phi=3, delta2=0.1, neighbors=40, draws=0)
    expected = kriged(clean, spoilt[["x", "y"]][:2], lambda d: np.exp(-3 * d), 0.1)[0]
    for method in METHODS:
        result = predictions(store, spoilt, method=method)
        np.testing.assert_allclose(result["mean"], [*expected, np.nan], atol=1e-3)


@pytest.mark.parametrize("size", [1e-30, 1e100, 1e-100])
def test_values_of_any_size_scale_the_answer(tmp_path, size):
    data, results = table(40), []
    for name, scale in (("plain", 1), ("scaled", size)):
        store = store_of(data.assign(v=scale * data.v), tmp_path, name)
        store.fit(phi=3, delta2=0.1, draws=16)
        results.append(store.predict(grid=0.5)[["mean", "sd"]] / scale)
    xr.testing.assert_allclose(*results, rtol=1e-4)


def test_swapped_latitude_and_longitude_are_refused(tmp_path):
    data = table(30).assign(lon=lambda d: -122 + d.x, lat=lambda d: 37 + d.y)[["lon", "lat", "v"]]
    swapped = data.rename(columns={"lon": "lat", "lat": "lon"})
    with pytest.raises(InputError, match="swapped"):
        store_of(swapped, tmp_path)
    store = store_of(data, tmp_path)
    store.fit(phi=0.02, delta2=0.1, draws=0)
    with pytest.raises(InputError, match="swapped"):
        predictions(store, swapped)


def test_a_covariate_missing_at_the_targets(tmp_path):
    store = store_of(table(40), tmp_path, covariates="c")
    store.fit(phi=3, delta2=0.1, draws=16)
    targets = table(3, seed=1).assign(c=[1, np.nan, np.inf])
    for method in METHODS:
        result = predictions(store, targets, method=method)
        assert_sound(result.isel(target=0))
        assert result.isel(target=[1, 2]).to_dataarray().isnull().all()
    with pytest.raises(InputError, match="needs the covariate 'c'"):
        predictions(store, targets.drop(columns="c"))


def test_limits_are_refused_at_once(tmp_path):
    store = store_of(table(5), tmp_path)
    with pytest.raises(InputError, match="from 1 to 1,000"):
        store.fit(neighbors=1001)
    store.fit(phi=3, delta2=0.1)
    with pytest.raises(InputError, match="limit of 3,000,000,000"):
        store.predict(grid=1e-5, region="0,1,0,1")

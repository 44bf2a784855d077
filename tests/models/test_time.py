import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from streamnngp import InputError
from tests import oracle
from tests.fields import predictions, store_of, table

START = pd.Timestamp(2024, 6, 1)


def dated(data, days):
    return data.assign(day=days, when=START + pd.to_timedelta(days, "D"))


def test_time_is_one_more_axis_of_a_dense_process(tmp_path):
    train, test = dated(table(60), np.arange(60) % 4), dated(table(20, seed=1), np.full(20, 2.5))
    store = store_of(train, tmp_path, time="when")
    store.fit(phi=3, delta2=0.1, time_scale=0.2, neighbors=60, sigma2_prior=(2, 1), tile_size=20)
    points, targets = (each[["x", "y", "day"]].to_numpy() * [1, 1, 0.2] for each in (train, test))
    ones, cov = np.ones((60, 1)), oracle.covariance("exponential", 3)
    exact = oracle.gaussian_process(
        cov, points, ones, train.v, np.full(60, 0.1), targets, ones[:20], (2, 1)
    )
    np.testing.assert_allclose(predictions(store, test)["mean"], exact.mean, atol=1e-6)
    undated = test[["x", "y"]]
    np.testing.assert_allclose(
        predictions(store, undated, when="2024-06-03T12:00")["mean"], exact.mean, atol=1e-6
    )
    assert store.predict(grid=0.5).attrs["time"].startswith("2024-06-04T00:00")


def test_a_store_without_times_refuses_one(tmp_path):
    store = store_of(table(30), tmp_path)
    store.fit(phi=3, delta2=0.1, draws=0)
    with pytest.raises(InputError, match="ingest with --time"):
        store.predict(grid=0.5, when="2024-06-01")


def test_tuning_finds_the_scale_of_time(tmp_path):
    rng = np.random.default_rng(0)
    data = dated(table(1500), rng.integers(0, 6, 1500))
    points = data[["x", "y", "day"]].to_numpy() * [1, 1, 0.05]
    cov = np.exp(-5 * cdist(points, points)) + 0.02 * np.eye(1500)
    data["v"] = np.linalg.cholesky(cov) @ rng.normal(size=1500)
    assert store_of(data, tmp_path, time="when").tune().time_scale == pytest.approx(0.05, rel=0.25)

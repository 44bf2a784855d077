"""Patterns with a kernel, covariates, steps without data, and draws across steps."""

import numpy as np
import pandas as pd
import pytest

from streamnngp.series import forecasts
from tests.archives import FIRST, Archive
from tests.fields import predictions, store_of
from tests.steps.test_layers import SURE, assert_is_kriging, correlation, drawn, network

GIVEN = {"phi": 0.15, "delta2": 0.02, "kernel": "matern32"}


def rmse(store, rows):
    return np.sqrt(np.mean((predictions(store, rows)["mean"].values - rows.truth) ** 2))


def test_with_nearby_steps_the_kernel_adds_to_the_patterns(tmp_path):
    archive = Archive(24, pattern=0.1, memory=0.9, cloud=0.7, noise=0.03)
    store, hidden = archive.store(tmp_path, range(12)), archive.rows([4, 7], clear=False)
    store.fit(**GIVEN, patterns="auto", draws=16)
    alone = rmse(store, hidden)
    fit = store.fit(**GIVEN, patterns="auto", nearby_steps=2, time_scale=3, draws=16)
    assert (fit.patterns, fit.time_scale) == ("auto", 3)
    assert rmse(store, hidden) < alone
    assert len(store.residuals().z) == fit.observations
    assert store.report(out=tmp_path / "page.html").attrs["held_out"]["n"] > 0


def test_patterns_leave_each_step_its_own_slope_between_stations(tmp_path):
    rows, rng = network(50, 12), np.random.default_rng(0)
    rows["height"] = rng.uniform(200, 2000, 50)[rows.station]
    lapse = np.where(rows.day % 3 == 0, 0.003, -0.0065)
    rows["truth"] = 278 + lapse * (rows.height - 1000) + rng.normal(0, 2, 12)[rows.day]
    rows["v"] = rows.truth + rng.normal(0, 0.3, len(rows))
    store = store_of(rows[rows.station < 35], tmp_path, time="time", covariates=["height"])
    assert store.fit().patterns == "auto"
    assert rmse(store, rows[rows.station >= 35]) < 0.25


def test_the_sd_of_a_step_without_data_grows_with_its_lead_up_to_the_usual_spread(tmp_path):
    rows = Archive(14, weather=0.3, memory=0.9, cloud=0.2).rows(range(20))
    rows["v"] += 0.2 * (rows.time - FIRST).dt.days
    store = store_of(rows[(rows.time - FIRST).dt.days != 10], tmp_path, time="time")
    store.fit(**GIVEN, patterns="auto", draws=32)
    days = [FIRST + pd.Timedelta(days=day, hours=12) for day in (10, 20, 24, 400)]
    sds = [float(store.predict(grid=1, when=day).sd.mean()) for day in days]
    usual = np.sqrt(rows.groupby(["x", "y"]).v.var().mean())
    assert sds == sorted(sds)
    assert sds[0] < 0.45 * usual
    assert 0.85 * usual < sds[-1] < 1.15 * usual


def test_a_forecast_tells_day_from_night():
    lags = np.delete(np.arange(-8, 8), 8)
    values = 7.0 * (-1.0) ** lags + np.random.default_rng(0).normal(0, 0.3, len(lags))
    mean, variance = forecasts.of_series(lags, values)
    assert abs(mean - 7) < 0.6
    assert variance < 1


@pytest.mark.parametrize(
    ("hour", "contrast", "step"),
    [(6, 14, "12h"), (1.2, 14, "12h@1970-01-01T07:00"), (1.5, 0.3, "1d")],
)
def test_day_and_night_are_steps_of_their_own_if_they_differ(tmp_path, hour, contrast, step):
    rows, rng = Archive(8).rows(range(8)), np.random.default_rng(1)
    number = (rows.time - FIRST).dt.days
    hours = hour + 12 * number + rng.uniform(-0.7, 0.7, 8)[number]
    rows = rows.assign(
        time=FIRST + pd.to_timedelta(hours, "h").dt.round("min"), v=rows.v + contrast * (number % 2)
    )
    store = store_of(rows, tmp_path, time="time")
    assert store.fit(**GIVEN, patterns="auto", draws=0).time_step == step


def test_draws_of_steps_that_are_fitted_apart_are_joint(tmp_path):
    rows = network(34, 12)
    signal = correlation(rows, time_scale=0.08)
    rows["v"] = drawn(signal + 0.05 * np.eye(len(rows)))
    seen = (rows.station < 30).to_numpy()
    store = store_of(rows[seen], tmp_path, time="time")
    assert store.fit(phi=4, delta2=0.05, time_scale=0.08, nearby_steps=3, **SURE).steps == 12
    found, averages = (
        predictions(store, rows[~seen], draws=1024),
        np.kron(np.eye(4), np.ones(12) / 12),
    )
    assert_is_kriging(found, signal, 0.05 * np.eye(seen.sum()), rows.v[seen].values, seen, averages)
    np.testing.assert_allclose(found["mean"], predictions(store, rows[~seen])["mean"])


def test_under_patterns_what_a_place_never_showed_is_shared_by_its_steps(tmp_path):
    rows = network(70, 20)
    rows["v"] = drawn(correlation(rows, lasting=0.8, time_scale=5) + 0.02 * np.eye(len(rows)))
    store, hidden = (
        store_of(rows[rows.station < 45], tmp_path, time="time"),
        rows[rows.station >= 45],
    )
    store.fit(phi=4, delta2=0.1, patterns="auto")
    found = predictions(store, hidden, draws=128)
    means = found.draws.transpose(..., "draw").values.reshape(25, 20, -1).mean(axis=1)
    # For the true model this is 0.9, and for draws that were independent it would be 0.22.
    assert 0.65 < means.std(axis=1).mean() / found.signal_sd.mean() < 1

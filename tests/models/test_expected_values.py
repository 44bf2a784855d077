"""`mean` is the expected value in the data's units, whatever is chosen for the user."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.ndimage import gaussian_filter

from streamnngp import Store
from streamnngp.numerics.statistics import lognormal
from tests.fields import predictions, saved, store_of, table

SIDE = 28


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("streamnngp.jobs.report.after_run", lambda *_: None)


def simulated(values, seed=0):
    """`values` takes a smooth field and white noise, each with an sd of 1."""
    rng = np.random.default_rng(seed)
    field = gaussian_filter(rng.normal(size=(SIDE, SIDE)), 2.5, mode="wrap").ravel()
    x, y = np.indices((SIDE, SIDE)).reshape(2, -1) / SIDE
    v = values((field - field.mean()) / field.std(), rng.normal(size=SIDE**2))
    return pd.DataFrame({"x": x, "y": y, "v": v})


def ran(folder, rows, name="s"):
    store = Store(folder / f"{name}.zarr", scheduler="synchronous")
    return store, store.run(saved(rows, folder / f"{name}.parquet"), value="v", draws=16)


SKEWED = {
    "showers": lambda field, noise: np.maximum(np.exp(1.3 * field + 0.7 * noise) - 1.5, 0),
    "catches": lambda field, noise: (noise > 0.3) * np.exp(0.5 * field + 2 * noise),
    "lognormal": lambda field, noise: np.exp(0.6 * field + 0.9 * noise),
}


@pytest.mark.parametrize("kind", SKEWED)
def test_the_map_of_skewed_values_holds_as_much_as_they_do(tmp_path, kind):
    store, _ = ran(tmp_path, rows := simulated(SKEWED[kind]))
    assert float(predictions(store, rows)["mean"].mean()) == pytest.approx(rows.v.mean(), rel=0.05)


@pytest.mark.parametrize("floor", [-np.inf, 0.5])
def test_errors_on_one_side_are_still_discounted(tmp_path, floor):
    rows = simulated(lambda field, noise: np.maximum(field + 0.2 * noise, floor) - max(floor, 0))
    errors = 8 * rows.v.std() * (np.random.default_rng(1).random(len(rows)) < 0.025)
    train, test = rows.index % 5 > 0, saved(rows[::5], tmp_path / "test.parquet")
    spoiled, result = ran(tmp_path, rows.assign(v=rows.v + errors)[train])
    clean, _ = ran(tmp_path, rows[train], "clean")
    assert result.noise == "student"
    assert spoiled.score(test).rmse < 1.1 * clean.score(test).rmse


def test_under_the_logarithm_all_results_include_the_local_scatter(tmp_path):
    rows = simulated(lambda field, noise: noise)
    rows["v"] = np.exp(rows.v * np.where(rows.x > 0.5, 1.0, 0.2))
    store, places = store_of(rows, tmp_path), saved(rows[rows.x > 0.7], tmp_path / "at.parquet")
    store.fit(phi=5, delta2=10, transform="log", variance="local", draws=256)
    found = store.predict(at=places, draws=256)
    mean = float(found["mean"].mean())
    assert mean == pytest.approx(rows.v[rows.x > 0.7].mean(), rel=0.1)
    assert float(found.draws.mean()) == pytest.approx(mean, rel=0.02)
    assert float(store.average(at=places).average[0]) == pytest.approx(mean, rel=0.01)
    above = float((found.draws > mean).mean())
    assert float(store.exceed(mean, at=places).probability.mean()) == pytest.approx(above, abs=0.03)


@pytest.mark.parametrize(("mean", "sd"), [(0, 0.5), (-8, 7), (4, 1)])
def test_the_moments_below_a_ceiling_equal_their_integrals(mean, sd):
    x = np.linspace(mean - 9 * sd, mean + 9 * sd, 400_001)
    chance, held = stats.norm(mean, sd).pdf(x), np.exp(np.minimum(x, 3))
    expected = [np.average(held**power, weights=chance) for power in (1, 2)]
    found = [lognormal.moment_below(np.array(mean), np.array(sd), 3, k) for k in (1, 2)]
    assert found == pytest.approx(expected)


def test_a_rate_far_from_the_data_stays_near_those_observed(tmp_path):
    rows = table(200)[["x", "y"]]
    rows["v"] = np.rint(60 * np.exp(-((rows.x - 0.5) ** 2 + (rows.y - 0.5) ** 2) / 0.02))
    store = store_of(rows, tmp_path)
    store.fit(family="poisson", phi=2, delta2=0.02, draws=256)
    where = {"grid": 2, "region": (10, 40, 10, 40)}
    found = store.predict(**where, draws=256)
    assert found["mean"].max() < 2 * rows.v.max()
    assert float(found.draws.mean()) == pytest.approx(float(found["mean"].mean()), rel=0.25)
    assert store.exceed(11 * rows.v.max(), **where).probability.max() == 0


@pytest.mark.parametrize(("count", "value"), [(1, 15.0), (40, 15.0), (40, 0.0)])
def test_values_that_do_not_vary_leave_doubt_elsewhere(tmp_path, count, value):
    store = store_of(table(count).assign(v=value), tmp_path)
    store.fit(phi=4, delta2=0.1, draws=16)
    found = predictions(store, pd.DataFrame({"x": [9.0], "y": [9.0]}))
    assert found["mean"].item() == pytest.approx(value)
    # The prior has the shape 2, and the data adds nothing to its scale.
    assert found.sd.item() > (value or 1) / np.sqrt(1 + count / 2)

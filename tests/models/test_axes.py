"""Coordinates whose units count for different distances."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from streamnngp import InputError, NNGPRegressor
from streamnngp.numerics.geometry import embed
from tests import oracle
from tests.fields import predictions, store_of


def profiles(count, levels, geometry, scales):
    """Correlation falls by e over 40 of the scaled units."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 1, (count, 2)) * (100 if geometry == "plane" else 1) + [20, 40]
    coordinates = np.c_[np.repeat(places, levels, 0), np.tile(np.arange(levels) * 1.0, count)]
    points = embed(geometry, coordinates)
    points = points * np.r_[np.ones(points.shape[1] - 3), scales]
    covariance = np.exp(-cdist(points, points) / 40) + 0.05 * np.eye(len(points))
    names = ["x", "y", "depth"] if geometry == "plane" else ["lon", "lat", "depth"]
    values = np.linalg.cholesky(covariance) @ rng.normal(size=len(points))
    return pd.DataFrame(coordinates, columns=names).assign(v=values), points, names


@pytest.mark.parametrize(("geometry", "scales"), [("plane", (1, 3, 15)), ("sphere", (1, 1, 15))])
def test_given_scales_make_the_dense_process(tmp_path, geometry, scales):
    rows, points, names = profiles(15, 5, geometry, scales)
    store = store_of(rows[:60], tmp_path, coords=names)
    store.fit(
        phi=1 / 40, delta2=0.05, axis_scales=scales, neighbors=60, sigma2_prior=(2, 1), tile_size=20
    )
    ones, cov = np.ones((60, 1)), oracle.covariance("exponential", 1 / 40)
    given = (points[:60], ones, rows.v[:60], np.full(60, 0.05), points[60:], ones[:15], (2, 1))
    exact = oracle.gaussian_process(cov, *given)
    np.testing.assert_allclose(predictions(store, rows[60:])["mean"], exact.mean, atol=1e-6)
    with pytest.raises(InputError, match=f"one for each of {', '.join(names)}"):
        store.fit(phi=1, delta2=1, axis_scales="1,2")


@pytest.mark.parametrize("geometry", ["plane", "sphere"])
def test_the_default_job_finds_the_scale_of_depth(tmp_path, geometry):
    rows, _, names = profiles(70, 10, geometry, (1, 1, 15))
    store = store_of(rows, tmp_path, coords=names)
    assert store.fit().attrs["axis_scales"] == pytest.approx((1, 1, 15), rel=0.35)
    assert store.report(out=tmp_path / "page.html").attrs["held_out"]["coverage"] > 0.85


def test_a_report_maps_what_was_left_out_of_a_store_with_depth_and_time(tmp_path):
    rows, _, names = profiles(30, 5, "sphere", (1, 1, 15))
    rows = rows.assign(time=pd.Timestamp("2024-06-01") + pd.to_timedelta(rows.index % 3, "D"))
    store = store_of(rows, tmp_path, coords=names, time="time", where="v < 1")
    store.fit(
        phi=1 / 40, delta2=0.05, time_scale=10, drift=(5, 0), axis_scales=(1, 1, 15), draws=16
    )
    assert store.report(out=tmp_path / "page.html").attrs["held_out"]["n"] > 0


def test_coordinates_that_are_alike_keep_their_scales():
    rng = np.random.default_rng(0)
    points = rng.random((1500, 3))
    covariance = np.exp(-3 * cdist(points, points)) + 0.05 * np.eye(1500)
    values, model = (
        np.linalg.cholesky(covariance) @ rng.normal(size=1500),
        NNGPRegressor(tuning="likelihood"),
    )
    assert model.fit(points, values).settings_["axis_scales"] is None
    found = model.fit(points * [1, 1, 1000], values).settings_["axis_scales"]
    assert found == pytest.approx((1, 1, 1e-3), rel=0.35)

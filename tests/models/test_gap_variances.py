"""The sds of joint prediction, deep in a gap, against dense algebra."""

import numpy as np
import pandas as pd
import pytest

from streamnngp.simulation import RandomField
from tests import oracle
from tests.fields import predictions, store_of

CELLS = np.indices((48, 48)).reshape(2, -1).T / 48 + 0.013
GAPS = {
    "hole": ((CELLS - 0.5) ** 2).sum(axis=1) < 0.13,
    "side": CELLS @ [1, 0.3] > 0.6,
}


def tables(gap):
    rows = pd.DataFrame(CELLS, columns=["x", "y"])
    rows["v"] = np.sin(5 * rows.x) + np.random.default_rng(0).normal(0, 0.1, len(rows))
    return rows[~GAPS[gap]], rows[GAPS[gap]]


@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize(
    ("kernel", "phi", "delta2", "most"),
    [
        ("exponential", 3, 0.01, 0.015),
        ("exponential", 15, 0.5, 0.015),
        ("matern32", 10, 0.01, 0.03),
    ],
)
def test_the_sd_is_that_of_a_dense_process(tmp_path, gap, kernel, phi, delta2, most):
    train, test = tables(gap)
    store = store_of(train, tmp_path)
    store.fit(kernel=kernel, phi=phi, delta2=delta2, sigma2_prior=(2, 1))
    found = predictions(store, test)
    ones, noise = np.ones((len(CELLS), 1)), np.full(len(train), delta2)
    data = (train.values[:, :2], ones[: len(train)], train.v, noise)
    exact = oracle.gaussian_process(
        oracle.covariance(kernel, phi), *data, test.values[:, :2], ones[: len(test)], (2, 1)
    )
    expected = np.sqrt(exact.signal_cov.diagonal())
    errors = (found.signal_sd.values / expected - 1)[expected > 0.5 * expected.max()]
    assert np.sqrt(np.mean(errors**2)) < most


def test_it_does_not_depend_on_the_tiles(tmp_path):
    train, test = tables("hole")
    store = store_of(train, tmp_path)
    store.fit(phi=3, delta2=0.01, draws=20)
    whole, split = (predictions(store, test, tile_size=size).sd for size in (None, 200))
    np.testing.assert_allclose(split, whole, rtol=1e-4)


def test_a_rough_region_widens_the_gaps_beside_it_and_not_all_empty_space(tmp_path):
    rng, cells = np.random.default_rng(0), np.indices((200, 60)).reshape(2, -1).T
    rough = RandomField("exponential", phi=0.1, resolution=0.5, seed=0)(cells.astype(float))
    value = rough * np.where(cells[:, 0] < 50, 4, 1) + rng.normal(0, 0.1, len(cells))
    store = store_of(pd.DataFrame({"x": cells[:, 0], "y": cells[:, 1], "v": value}), tmp_path)
    store.fit(phi=0.1, delta2=0.01, variance="local", draws=16)
    places = pd.DataFrame({"x": [20, 180] * 2, "y": [75, 75, 220, 220]})
    sd = predictions(store, places, method="neighbors").signal_sd.values
    assert sd[0] > 1.3 * sd[1]
    assert sd[2] == pytest.approx(sd[3], rel=0.02)

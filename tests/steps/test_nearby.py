"""A space-time kernel, fitted to each step's neighbours in time, and with a variance for each."""

import numpy as np
import pandas as pd
import pytest

from tests import oracle
from tests.archives import FIRST, Archive
from tests.fields import predictions, store_of

GIVEN = {"phi": 0.15, "delta2": 0.02, "time_scale": 2.0}


@pytest.mark.parametrize(("day", "used"), [(3, [2, 3, 5]), (4, [3, 5]), (0, [0, 1]), (40, [8])])
def test_a_step_is_the_dense_model_of_its_nearby_steps(tmp_path, day, used):
    archive = Archive(6, memory=0.7)
    store = archive.store(tmp_path, [0, 1, 2, 3, 5, 6, 8])
    assert int(store.fit(**GIVEN, nearby_steps=1, neighbors=99, sigma2_prior=(2, 1)).steps) == 7
    seen, wanted = archive.rows(used), archive.rows([day], clear=False)
    points, targets = (
        np.c_[rows.x, rows.y, 2 * (rows.time - FIRST).dt.days] for rows in (seen, wanted)
    )
    data = (points, np.ones((len(seen), 1)), seen.v.values, np.full(len(seen), 0.02))
    covariance = oracle.covariance("exponential", 0.15)
    exact = oracle.gaussian_process(covariance, *data, targets, np.ones((len(wanted), 1)), (2, 1))
    found = predictions(store, wanted)
    np.testing.assert_allclose(found["mean"], exact.mean, atol=1e-5)
    np.testing.assert_allclose(found.signal_sd, np.sqrt(exact.signal_cov.diagonal()), rtol=0.05)


def test_a_short_archive_is_fitted_whole(tmp_path):
    store = Archive(6).store(tmp_path, range(3))
    assert store.fit(**GIVEN, nearby_steps=1, draws=0).attrs["steps"] is None


@pytest.mark.parametrize("nearby", ["all", 1])
def test_a_local_variance_gives_each_step_its_own_deep_in_a_gap(tmp_path, nearby):
    rows = Archive(24, cloud=0, pattern=0, weather=0, noise=1).rows(range(5))
    wild = rows.time == rows.time.unique()[2]
    rows["v"] = (rows.v - rows.truth) * np.where(wild, 4, 1)
    store = store_of(rows, tmp_path, time="time")
    options = {"variance": "local", "time_step": "1d", "nearby_steps": nearby, "draws": 16}
    store.fit(phi=1, delta2=2, time_scale=20, **options)
    far = pd.DataFrame({"x": 60.0, "y": 0.0, "time": rows.time.unique()[1:3]})
    calm, rough = predictions(store, far).sd.values
    assert rough / calm == pytest.approx(4, rel=0.35)
    assert rough == pytest.approx(4, rel=0.2)

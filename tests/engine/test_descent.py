import logging

import numpy as np
import pandas as pd
import pytest

from tests.fields import predictions, store_of


def test_approximate_neighbours_give_nearly_the_exact_fit_and_report_their_recall(tmp_path, caplog):
    points = np.random.default_rng(0).normal(size=(3100, 12))
    data = pd.DataFrame(points).add_prefix("f").assign(v=np.sin(points[:, :3]).sum(axis=1))
    store = store_of(data[100:], tmp_path, coords=list(data)[:-1])
    results = {}
    for search in ("exact", "approximate"):
        with caplog.at_level(logging.INFO, "streamnngp"):
            fit = store.fit(phi=0.1, delta2=0.01, neighbors=10, draws=0, search=search)
        results[search] = fit, predictions(store, data[:100], method="neighbors")["mean"]
    (exact, expected), (fit, found) = results.values()
    assert 0.98 < fit.recall <= 1
    assert "of the true neighbours" in caplog.text
    assert fit.sigma2[0] == pytest.approx(float(exact.sigma2[0]), rel=0.01)
    assert np.abs(found - expected).max() < 0.02 * data.v.std()

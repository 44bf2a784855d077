"""The full Gaussian process and the linear model, against their textbook formulas."""

import numpy as np
import pandas as pd
import pytest

from tests import fields, oracle
from tests.sampled.quadrature import weights_of

PRIOR = (2.0, 1.0)


@pytest.fixture
def frame():
    frame = fields.table(60)
    return pd.concat([frame, frame[:5].assign(c=4.0, v=12.0)], ignore_index=True)


@pytest.fixture
def store(frame, tmp_path):
    return fields.store_of(frame, tmp_path, covariates="c", noise_sd="error")


def kriged(frame, targets, cov, delta2):
    (points, design), new = (
        (each[["x", "y"]].to_numpy(), np.column_stack([np.ones(len(each)), each.c]))
        for each in (frame, targets)
    )
    noise = delta2 / weights_of(frame)
    return oracle.gaussian_process(cov, points, design, frame.v.to_numpy(), noise, *new, PRIOR)


def test_the_full_gaussian_process(store, frame):
    targets = pd.concat([fields.table(300, seed=1), frame[:10]])[["x", "y", "c"]]
    expected = kriged(frame, targets, oracle.covariance("matern32", 6.0), 0.1)
    fit = store.fit(model="gp", kernel="matern32", phi=6, delta2=0.1, sigma2_prior=PRIOR)
    np.testing.assert_allclose(fit.beta[:, :2].T, [expected.beta, expected.beta_sd], rtol=1e-7)
    assert fit.sigma2[0] == pytest.approx(expected.sigma2, rel=1e-7)

    found = fields.predictions(store, targets, draws=4000)
    sd = np.sqrt(expected.signal_cov.diagonal())
    np.testing.assert_allclose(found["mean"], expected.mean, rtol=1e-7)
    np.testing.assert_allclose(found.signal_sd, sd, rtol=1e-6)
    np.testing.assert_allclose(found.latent_sd**2, expected.latent_cov.diagonal(), rtol=1e-6)
    draws = found["draws"].transpose(..., "draw").to_numpy()
    np.testing.assert_allclose(draws.std(axis=1), sd, rtol=0.06)
    # Draws are joint between the data's own locations and any target.
    correlation = expected.signal_cov / np.outer(sd, sd)
    np.testing.assert_allclose(np.corrcoef(draws)[-10:], correlation[-10:], atol=0.08)


def test_the_evidence_is_that_of_a_response_model_with_every_neighbor(store):
    options = {"phi": 4, "delta2": 0.2, "neighbors": 60}
    full, response = (store.fit(model=model, **options) for model in ("gp", "response"))
    assert full.log_evidence == pytest.approx(float(response.log_evidence), abs=1e-6)


def test_the_linear_model(store, frame):
    targets = fields.table(10, seed=1)[["x", "y", "c"]]
    expected = kriged(frame, targets, lambda a, b: np.zeros((len(a), len(b))), 1.0)
    fit = store.fit(model="linear", tau2_prior=PRIOR, tile_size=20)
    np.testing.assert_allclose(fit.beta[:, :2].T, [expected.beta, expected.beta_sd], rtol=1e-9)
    assert fit.tau2[0] == pytest.approx(expected.sigma2)
    assert fit.attrs["phi"] is None and not fit.sigma2.any()

    found = fields.predictions(store, targets)
    np.testing.assert_allclose(found["mean"], expected.mean)
    np.testing.assert_allclose(found.sd**2, expected.signal_cov.diagonal() + expected.sigma2)
    assert not found.latent_sd.any()

"""With all predecessors as neighbours, the NNGP is the full Gaussian process."""

import numpy as np
import pandas as pd
import pytest

from tests import oracle
from tests.fields import predictions, store_of, table

PRIOR = (3.0, 0.5)


def dense(train, test, kernel, phi, delta2, columns=("c",), noise=None, beta_prior=None):
    designs = [np.column_stack([np.ones(len(each)), each[list(columns)]]) for each in (train, test)]
    points, targets = (each[["x", "y"]].to_numpy() for each in (train, test))
    noise = delta2 * (np.ones(len(train)) if noise is None else noise)
    cov, y = oracle.covariance(kernel, phi), train.v.to_numpy()
    return oracle.gaussian_process(
        cov, points, designs[0], y, noise, targets, designs[1], PRIOR, beta_prior
    )


def assert_equal(fit, found, exact, noise):
    np.testing.assert_allclose(fit.beta[:, 0], exact.beta, atol=1e-6)
    np.testing.assert_allclose(fit.beta[:, 1], exact.beta_sd, rtol=1e-6)
    assert fit.sigma2[0] == pytest.approx(exact.sigma2, rel=1e-6)
    np.testing.assert_allclose(found["mean"], exact.mean, atol=1e-6)
    np.testing.assert_allclose(found.latent_mean, exact.latent_mean, atol=1e-6)
    # Monte Carlo error in an sd from 2,048 draws is at most 1.6%.
    variance = exact.signal_cov.diagonal()
    np.testing.assert_allclose(found.signal_sd, np.sqrt(variance), rtol=0.05)
    np.testing.assert_allclose(found.latent_sd, np.sqrt(exact.latent_cov.diagonal()), rtol=0.05)
    np.testing.assert_allclose(found.sd**2 - found.signal_sd**2, exact.sigma2 * noise, rtol=1e-6)


def fitted(store, **options):
    return store.fit(**{"neighbors": 200, "sigma2_prior": PRIOR, "draws": 2048} | options)


@pytest.mark.parametrize(
    ("kernel", "ordering", "tile_size"),
    [("exponential", "multiscale", 25), ("matern32", "x", 25), ("matern52", "random", None)],
)
def test_each_kernel_and_ordering(tmp_path, kernel, ordering, tile_size):
    train, test = table(70), table(30, seed=1)
    store = store_of(train, tmp_path, covariates="c")
    fit = fitted(store, kernel=kernel, phi=8, delta2=0.2, ordering=ordering, tile_size=tile_size)
    assert_equal(fit, predictions(store, test), dense(train, test, kernel, 8, 0.2), 0.2)


def test_repeats_with_their_own_values_covariates_and_errors(tmp_path):
    train, test = table(90), table(30, seed=1)
    train.loc[40:, ["x", "y"]] = train.loc[np.arange(50) % 7, ["x", "y"]].to_numpy()
    store = store_of(train, tmp_path, covariates="c", noise_sd="error")
    fit = fitted(store, phi=4, delta2=0.3, tile_size=16)
    assert (fit.observations, fit.locations) == (90, 40)
    mean_variance = np.sqrt(np.mean(train.error**2)).round(2) ** 2
    exact = dense(train, test, "exponential", 4, 0.3, noise=train.error**2 / mean_variance)
    assert_equal(fit, predictions(store, test), exact, 0.3 * test.error**2 / mean_variance)
    assert_equal(fit, predictions(store, test.drop(columns="error")), exact, 0.3)


def test_a_linear_trend_and_a_normal_prior(tmp_path):
    train, test = table(60), table(30, seed=1)
    store = store_of(train, tmp_path, covariates="c")
    prior = [8, 0.2, 0, -1], np.diag([4, 0.01, 1, 2]) + 0.005
    fit = fitted(store, phi=4, delta2=0.3, trend="linear", beta_prior=prior)
    assert list(fit.coefficient) == ["intercept", "c", "x", "y"]
    exact = dense(train, test, "exponential", 4, 0.3, ("c", "x", "y"), beta_prior=prior)
    assert_equal(fit, predictions(store, test), exact, 0.3)


def test_draws_have_the_dense_posteriors_mean_and_covariance(tmp_path):
    train = table(40)
    # The paper's predictor is exact jointly for the observed locations and any one other.
    test = pd.concat([train, table(1, seed=1)])
    store, count = store_of(train, tmp_path, covariates="c"), 8000
    fitted(store, phi=3, delta2=1.0, tile_size=16, draws=count)
    draws = predictions(store, test, draws=count).draws.to_numpy()
    exact = dense(train, test, "exponential", 3, 1.0)
    white = np.linalg.solve(np.linalg.cholesky(exact.signal_cov), (draws - exact.mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(len(test))).max() < 5.5 / np.sqrt(count)
    # sigma2 is drawn too, so the draws' squared lengths follow an F distribution, not a chi-square.
    k, nu = len(test), 2 * exact.shape
    expected = np.sqrt(2 * k * (k + nu - 2) / (nu - 4))
    assert np.std((white**2).sum(axis=0)) == pytest.approx(expected, rel=0.05)

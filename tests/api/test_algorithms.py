"""The paper's algorithms, written out densely in its own symbols, against the product.

The paper is Zhang, Datta and Banerjee, "Practical Bayesian Modeling and Inference for Massive
Spatial Datasets on Modest Computing Environments". The data follows its simulation study.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from tests.fields import predictions, saved, store_of

BETA, SIGMA2, TAU2, PHI = np.array([1.0, -5.0]), 2.0, 0.2, 16.0
DELTA2, M = TAU2 / SIGMA2, 10
A_SIGMA, B_SIGMA = 2.0, 2.0
MU_BETA, V_BETA = np.array([0.5, -4.0]), np.array([[4.0, 0.5], [0.5, 2.0]])
READING = {"value": "y", "coords": "sx,sy", "covariates": "x"}
MODEL = {
    "neighbors": M,
    "ordering": "x",
    "sigma2_prior": (A_SIGMA, B_SIGMA),
    "beta_prior": (MU_BETA, V_BETA),
}


def simulated(n, side=1.0):
    """An intercept, a standard normal predictor, an exponential field w and noise, on a square."""
    rng = np.random.default_rng(0)
    s, x = side * rng.random((n, 2)), rng.normal(size=n)
    w = np.linalg.cholesky(SIGMA2 * np.exp(-PHI * cdist(s, s))) @ rng.normal(size=n)
    y = BETA[0] + BETA[1] * x + w + rng.normal(0, np.sqrt(TAU2), n)
    return pd.DataFrame({"sx": s[:, 0], "sy": s[:, 1], "x": x, "w": w, "y": y})


def arrays(data):
    """S, X and y."""
    X = np.column_stack([np.ones(len(data)), data.x])
    return data[["sx", "sy"]].to_numpy(), X, data.y.to_numpy()


def kriging(U, S, phi, earlier_only=False):
    """A and D: the regression of the field at each of U on its M nearest neighbours in S."""
    A, D = np.zeros((len(U), len(S))), np.ones(len(U))
    for i, distances in enumerate(cdist(U, S)):
        near = np.argsort(distances[:i] if earlier_only else distances)[:M]
        c = np.exp(-phi * distances[near])
        A[i, near] = np.linalg.solve(np.exp(-phi * cdist(S[near], S[near])), c)
        D[i] -= A[i, near] @ c
    return A, D


class Regression(NamedTuple):
    gamma: np.ndarray  # the mean of (beta, w)
    precision: np.ndarray  # X*' X*
    a: float
    b: float


def algorithm_1(data, phi, delta2):
    """For rows in the paper's order, which is that of the first coordinate."""
    S, X, y = arrays(data)
    (n, p), delta, identity = X.shape, np.sqrt(delta2), np.eye(len(y))
    L_inverse = np.linalg.inv(np.linalg.cholesky(V_BETA))
    A, D = kriging(S, S, phi, earlier_only=True)
    X_star = np.block(
        [
            [X / delta, identity / delta],
            [L_inverse, np.zeros((p, n))],
            [np.zeros((n, p)), (identity - A) / np.sqrt(D)[:, None]],
        ]
    )
    y_star = np.concatenate([y / delta, L_inverse @ MU_BETA, np.zeros(n)])
    precision = X_star.T @ X_star
    gamma = linalg.solve(precision, X_star.T @ y_star, assume_a="pos")
    residual = y_star - X_star @ gamma
    return Regression(gamma, precision, A_SIGMA + n / 2, B_SIGMA + residual @ residual / 2)


def predictor(train, test, phi):
    """[X(U) : A_u], and D_u."""
    U, X_u, _ = arrays(test)
    A_u, D_u = kriging(U, arrays(train)[0], phi)
    return np.hstack([X_u, A_u]), D_u


class Study(NamedTuple):
    train: pd.DataFrame
    test: pd.DataFrame
    exact: Regression
    covariance: np.ndarray  # of gamma, with sigma2 integrated out


@pytest.fixture(scope="module")
def study():
    data = simulated(1200)
    train, test = data[:1000].sort_values("sx"), data[1000:]
    exact = algorithm_1(train, PHI, DELTA2)
    return Study(train, test, exact, exact.b / (exact.a - 1) * np.linalg.inv(exact.precision))


@pytest.fixture(scope="module", params=[None, 150], ids=["one tile", "many tiles"])
def fitted(request, study, tmp_path_factory):
    shuffled = study.train.sample(frac=1, random_state=0)
    store = store_of(shuffled, tmp_path_factory.mktemp("study"), **READING)
    fit = store.fit(phi=PHI, delta2=DELTA2, tile_size=request.param, **MODEL)
    assert fit.tiles == 1 if request.param is None else fit.tiles >= 7
    return store, fit


def relative_rms(found, expected):
    return np.sqrt(np.mean((np.asarray(found) / expected - 1) ** 2))


def test_algorithm_1_gives_the_same_parameters(study, fitted):
    (_, fit), exact = fitted, study.exact
    sigma2 = stats.invgamma(exact.a, scale=exact.b)
    expected = [sigma2.mean(), sigma2.std(), *sigma2.interval(0.95)]
    np.testing.assert_allclose(fit.sigma2, expected, rtol=1e-7)
    np.testing.assert_allclose(fit.beta[:, 0], exact.gamma[:2], atol=1e-6)
    np.testing.assert_allclose(fit.beta[:, 1], study.covariance.diagonal()[:2] ** 0.5, rtol=1e-6)


def test_algorithm_1_gives_the_same_field(study, fitted):
    found = predictions(fitted[0], study.train, method="neighbors")
    np.testing.assert_allclose(found.latent_mean, study.exact.gamma[2:], atol=1e-5)
    assert relative_rms(found.latent_sd, study.covariance.diagonal()[2:] ** 0.5) < 0.01


def test_algorithm_1_gives_the_same_predictions(study, fitted):
    found, exact = predictions(fitted[0], study.test, method="neighbors"), study.exact
    rows, D_u = predictor(study.train, study.test, PHI)
    np.testing.assert_allclose(found["mean"], rows @ exact.gamma, atol=1e-5)
    variance = np.sum(rows @ study.covariance * rows, axis=1)
    variance += exact.b / (exact.a - 1) * (D_u + DELTA2)
    assert relative_rms(found["sd"], np.sqrt(variance)) < 0.005


def test_the_true_parameters_and_field_are_recovered(study, fitted):
    store, fit = fitted
    summaries = [*fit.beta, fit.sigma2, fit.tau2]
    for summary, truth in zip(summaries, [*BETA, SIGMA2, TAU2], strict=True):
        assert summary.sel(statistic="lower") < truth < summary.sel(statistic="upper")
    field = predictions(store, study.train, method="neighbors")
    covered = abs(field.latent_mean - study.train.w.to_numpy()) < 1.96 * field.latent_sd
    assert 0.92 < covered.mean() < 0.98
    score = store.score(saved(study.test, store.path.with_name("test.parquet")))
    assert score.rmse == pytest.approx(0.94, abs=0.1)  # the paper's, on its own draw of the data


def test_algorithm_2_gives_the_same_scores_and_pair(tmp_path):
    """With a fold for each row, the result does not depend on how the rows are dealt out."""
    n, phis, delta2s = 36, [2.0, 16.0, 128.0], [0.01, 0.1, 1.0, 10.0]
    data = simulated(n, side=0.18).sort_values("sx")  # about as dense as the study's
    rmspe = {}
    for phi, delta2 in product(phis, delta2s):
        e = 0.0
        for k in data.index:
            train, held = data.drop(k), data.loc[[k]]
            y_hat = predictor(train, held, phi)[0] @ algorithm_1(train, phi, delta2).gamma
            e += (held.y[k] - y_hat[0]) ** 2
        rmspe[phi, delta2] = np.sqrt(e / n)

    store = store_of(data, tmp_path, **READING)
    found = store.tune(method="cv", folds=n, phi_grid=phis, delta2_grid=delta2s, **MODEL)
    scores = {(each["phi"], each["delta2"]): each["score"] for each in found.surface}
    assert scores == pytest.approx(rmspe, rel=1e-4)
    assert (float(found.phi), float(found.delta2)) == min(rmspe, key=rmspe.get)

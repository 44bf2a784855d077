"""The response model, joint prediction, further kernels, anisotropy and the log transform."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

from streamnngp import InputError, Store
from streamnngp.numerics.statistics import lognormal
from tests import oracle
from tests.fields import predictions, saved, store_of, table

PRIOR = (3.0, 0.5)
EXACT = {"neighbors": 150, "sigma2_prior": PRIOR}


def dense(train, test, cov, delta2):
    ones, (points, targets) = (
        np.ones((len(train) + len(test), 1)),
        (e[["x", "y"]].to_numpy() for e in (train, test)),
    )
    noise = np.full(len(train), delta2)
    return oracle.gaussian_process(
        cov, points, ones[: len(train)], train.v, noise, targets, ones[: len(test)], PRIOR
    )


@pytest.mark.parametrize("tile_size", [None, 150])
def test_the_response_model_matches_spnngp(shared_data, tmp_path, tile_size):
    paper, store = shared_data / "paper", Store(tmp_path / "s.zarr", scheduler="synchronous")
    store.ingest(paper / "train.csv", value="y", coords="sx,sy", covariates="x")
    model = {
        "phi": 17.64706,
        "delta2": 0.09,
        "neighbors": 10,
        "ordering": "x",
        "sigma2_prior": (2, 2),
    }
    fit = store.fit(model="response", tile_size=tile_size, **model)
    np.testing.assert_allclose(fit.beta[:, 0], [1.0577524400, -4.9657301245], atol=1e-7)
    assert fit.sigma2[0] == pytest.approx(1.9378414896, rel=1e-7)
    found, expected = (
        store.predict(at=paper / "test.csv"),
        pd.read_csv(paper / "spnngp_response_predictions.csv"),
    )
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(found.sd**2, expected.variance, rtol=1e-5)


def test_the_response_model_and_its_evidence_equal_a_dense_process(tmp_path):
    train, test = table(80).round({"x": 1, "y": 1}), table(20, seed=1)
    store, cov = store_of(train, tmp_path), oracle.covariance("matern32", 4)
    fit = store.fit(model="response", kernel="matern32", phi=4, delta2=0.3, tile_size=15, **EXACT)
    found, exact = predictions(store, test), dense(train, test, cov, 0.3)
    np.testing.assert_allclose(found["mean"], exact.mean, atol=1e-7)
    np.testing.assert_allclose(found.signal_sd**2, exact.signal_cov.diagonal(), rtol=1e-6)
    # With beta flat, the evidence is a multivariate t density integrated over the intercept.
    points = train[["x", "y"]].to_numpy()
    law = stats.multivariate_t(
        np.zeros(80), PRIOR[1] / PRIOR[0] * (cov(points, points) + 0.3 * np.eye(80)), 2 * PRIOR[0]
    )
    peak = law.logpdf(train.v - exact.beta[0])
    area = integrate.quad(
        lambda beta: np.exp(law.logpdf(train.v - beta) - peak), 0, 25, points=exact.beta
    )[0]
    # The prior is flat in beta over sigma, which leaves a factor of about sqrt(2 pi) sigma.
    shape = PRIOR[0] + 79 / 2
    sigma = np.sqrt(2 * np.pi * exact.scale) * np.exp(
        special.gammaln(shape) - special.gammaln(shape + 0.5)
    )
    assert fit.log_evidence == pytest.approx(peak + np.log(area) - np.log(sigma), abs=1e-6)


def test_joint_draws_have_the_dense_covariance_inside_a_gap(tmp_path):
    train = table(90).query("x < 0.3 or x > 0.7")
    test = table(25, seed=1).assign(x=lambda data: 0.4 + 0.2 * data.x)
    store, count = store_of(train, tmp_path), 4000
    store.fit(phi=3, delta2=0.1, draws=count, **EXACT)
    found = predictions(store, test, draws=count)
    exact = dense(train, test, oracle.covariance("exponential", 3), 0.1)
    assert found.attrs["method"] == "joint"
    np.testing.assert_allclose(found["mean"], exact.mean, atol=1e-6)
    np.testing.assert_allclose(found.signal_sd**2, exact.signal_cov.diagonal(), rtol=0.07)
    white = np.linalg.solve(
        np.linalg.cholesky(exact.signal_cov), (found.draws.values - exact.mean).T
    )
    assert np.abs(np.cov(white) - np.eye(25)).max() < 5.5 / np.sqrt(count)


def test_the_default_predictor_is_joint_in_gaps_and_nearer_the_dense_answer(tmp_path):
    data = table(1200)
    hole = (data.x - 0.5) ** 2 + (data.y - 0.5) ** 2 < 0.1
    train, test = data[~hole].assign(v=lambda d: d.v - 0.5 * d.c), data[hole]
    store = store_of(train, tmp_path)
    store.fit(phi=2, delta2=0.05, draws=0, sigma2_prior=PRIOR, tile_size=300)
    exact = dense(train, test, oracle.covariance("exponential", 2), 0.05).mean
    default, papers = predictions(store, test), predictions(store, test, method="neighbors")
    assert np.std(default["mean"] - exact) < 0.3 * np.std(papers["mean"] - exact)
    assert predictions(store, train + 1e-3).attrs["method"] == "neighbors"
    store.fit(model="response", phi=2, delta2=0.05)
    with pytest.raises(InputError, match="needs the latent model"):
        predictions(store, test, method="joint")


def test_tiny_noise_does_not_hide_the_gaps_from_the_solver(tmp_path):
    train, test = table(100).query("x < 0.3 or x > 0.7"), table(40, seed=1)
    store = store_of(train, tmp_path)
    means = []
    for delta2 in (1e-7, 1e-11):
        store.fit(phi=3, delta2=delta2, neighbors=5, draws=0)
        means.append(predictions(store, test, method="joint")["mean"])
    np.testing.assert_allclose(*means, atol=1e-4)


def test_anisotropy_and_a_sum_equal_a_dense_process(tmp_path):
    train, test = table(60), table(20, seed=1)
    store = store_of(train, tmp_path)
    options = {"phi": 9, "phi2": 2, "share": 0.3, "anisotropy": (3, 30), "delta2": 0.2, "draws": 0}
    store.fit(kernel="matern32+exponential", **options, **EXACT)
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    along_and_across = np.array([[cos, -3 * sin], [sin, 3 * cos]])

    def cov(a, b):
        d = cdist(a @ along_and_across, b @ along_and_across)
        return 0.3 * (1 + 9 * d) * np.exp(-9 * d) + 0.7 * np.exp(-2 * d)

    np.testing.assert_allclose(
        predictions(store, test)["mean"], dense(train, test, cov, 0.2).mean, atol=1e-6
    )


def test_the_log_transform_reports_in_the_datas_units(tmp_path):
    logs, test = table(200).assign(v=lambda data: data.v / 3), table(30, seed=1)
    model, stores = {"phi": 3, "delta2": 0.5, "draws": 2000}, []
    for name, data, transform in (
        ("plain", logs, "none"),
        ("log", logs.assign(v=np.exp(logs.v)), "log"),
    ):
        stores.append(store_of(data, tmp_path, name))
        stores[-1].fit(transform=transform, **model)
    plain, found = (predictions(each, test, method="neighbors", draws=2000) for each in stores)
    for name, other in (("median", "mean"), ("lower", "lower"), ("upper", "upper")):
        np.testing.assert_allclose(found[name], np.exp(plain[other]), rtol=1e-6)
    np.testing.assert_allclose(found["mean"], stats.lognorm(plain.sd, scale=found["median"]).mean())
    scatter = stats.lognorm(np.sqrt(plain.sd**2 - plain.signal_sd**2)).mean()
    np.testing.assert_allclose(found.draws, np.exp(plain.draws) * scatter, rtol=1e-6)
    signal = stats.lognorm(plain.signal_sd, scale=scatter * found["median"])
    np.testing.assert_allclose(found.signal_sd, signal.std())
    np.testing.assert_allclose(found.sd, stats.lognorm(plain.sd, scale=found["median"]).std())
    values = np.exp(test.v / 3)
    score = stores[1].score(
        saved(test.assign(v=values), tmp_path / "test.parquet"), method="neighbors"
    )
    assert score.mae == pytest.approx(np.abs(found["mean"].values - values).mean())
    with pytest.raises(InputError, match="positive"):
        store_of(logs.assign(v=logs.v - 4), tmp_path, "signed").fit(transform="log", **model)


@pytest.mark.parametrize("value", [-1.0, 0.5, 30.0])
def test_the_lognormal_crps_equals_its_integral(value):
    law = stats.lognorm(0.8, scale=np.exp(0.3))
    below = integrate.quad(lambda x: law.cdf(x) ** 2, min(value, 0), value)[0]
    above = integrate.quad(lambda x: law.sf(x) ** 2, max(value, 0), np.inf)[0] + max(-value, 0)
    assert lognormal.crps(np.array(value), np.array(0.3), np.array(0.8)) == pytest.approx(
        below + above
    )

import numpy as np
import pytest
from scipy import integrate, stats

from streamnngp.numerics import randomness
from streamnngp.numerics.moments import Moments, merge, sums_of_products
from streamnngp.numerics.statistics import scores
from streamnngp.numerics.statistics.conjugate import Regression

GRID = np.indices((100, 200)).reshape(2, -1).T.astype(float)


def test_keyed_normals_are_standard_and_independent():
    normals = randomness.normal_pairs(
        randomness.location_keys(GRID), randomness.streams(0, range(16))
    )
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.01
    assert stats.kurtosis(normals.ravel()) == pytest.approx(0, abs=0.025)
    columns = np.hstack([*normals, np.roll(normals[0], 1, axis=0), normals[1] ** 2])
    correlations = np.corrcoef(columns.T) - np.eye(columns.shape[1])
    assert np.abs(correlations).max() < 4.5 / np.sqrt(len(GRID))


def test_a_normal_depends_on_its_seed_draw_and_location_alone():
    keys = randomness.location_keys(GRID[:300])
    everything = randomness.normal_pairs(keys, randomness.streams(7, range(16)))
    some = randomness.normal_pairs(keys[100:107], randomness.streams(7, range(3, 6)))
    np.testing.assert_allclose(some, everything[:, 100:107, 3:6], atol=1e-5)
    other = randomness.normal_pairs(keys, randomness.streams(8, range(16)))
    assert abs(np.corrcoef(other.ravel(), everything.ravel())[0, 1]) < 0.04


@pytest.mark.parametrize("degrees", [5, 40, 1e7])
@pytest.mark.parametrize("error", [0.0, -0.7, 9.0])
def test_crps_equals_its_integral(degrees, error):
    forecast = stats.t(degrees, scale=2 * np.sqrt(1 - 2 / degrees))
    below = integrate.quad(lambda x: forecast.cdf(x) ** 2, -np.inf, error)[0]
    above = integrate.quad(lambda x: forecast.sf(x) ** 2, error, np.inf)[0]
    assert scores.crps(np.array(error), np.array(2.0), degrees) == pytest.approx(below + above)


def test_the_interval_score_charges_forty_times_a_miss():
    assert list(scores.interval_score(np.array([-2, 0, 1.5]), -1, 1)) == pytest.approx([42, 2, 22])


def test_summaries_match_scipy():
    posterior = Regression(np.array([3.0]), np.array([[0.5]]), 6.0, 10.0)
    sigma2, beta = stats.invgamma(6, scale=10), stats.t(12, 3, 0.5 * np.sqrt(10 / 6))
    for found, law in (
        (posterior.sigma2_summary(), sigma2),
        (posterior.linear_summary(np.eye(1), np.zeros(1))[0], beta),
    ):
        np.testing.assert_allclose(found, [law.mean(), law.std(), *law.interval(0.95)])


@pytest.mark.parametrize("shape", [(0, 2), (1, 1), (50, 3)])
def test_sums_of_products_match_dense_algebra(shape):
    random = np.random.default_rng(0)
    columns, weight = random.normal(size=shape), random.normal(size=shape[0])
    assert np.allclose(sums_of_products(columns, weight), columns.T @ np.diag(weight) @ columns)
    assert np.allclose(sums_of_products(columns), columns.T @ columns)


def test_merged_moments_survive_a_large_offset():
    rows = np.random.default_rng(0).normal(1e9, 1, (3, 1000))
    merged = merge(Moments.of(part) for part in np.split(rows, [1, 400], axis=1))
    np.testing.assert_allclose(merged.covariance, np.cov(rows, ddof=0), atol=1e-6)
    assert np.array_equal(merged.low, rows.min(axis=1))


@pytest.mark.parametrize("shape", [3.0, 19_999.5, 20_000.0, 1e6])
def test_intervals_match_scipys_at_any_shape(shape):
    posterior = Regression(np.zeros(1), np.ones((1, 1)), shape, 7.0)
    t, inverse_gamma = stats.t(2 * shape), stats.invgamma(shape, scale=7.0)
    assert posterior.interval_sds == pytest.approx(t.ppf(0.975) / t.std(), rel=1e-12)
    assert np.allclose(posterior.sigma2_summary()[2:], inverse_gamma.interval(0.95), 1e-12, 0)

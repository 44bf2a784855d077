import numpy as np
import pytest
from scipy import stats

from streamnngp import InputError, measures


def test_the_divergence_is_the_mean_log_ratio_under_the_truth():
    truth = measures.Normal([0.0, 1.0], [[2.0, 0.9], [0.9, 1.0]])
    fitted = measures.Normal([0.5, 0.0], [[1.0, -0.2], [-0.2, 3.0]])
    q, p = stats.multivariate_normal(*truth, seed=0), stats.multivariate_normal(*fitted)
    points = q.rvs(200_000)
    expected = np.mean(q.logpdf(points) - p.logpdf(points))
    assert measures.kl_divergence(truth, fitted) == pytest.approx(expected, rel=0.02)
    with pytest.raises(InputError, match="positive definite"):
        measures.kl_divergence(truth, measures.Normal([0, 0], np.ones((2, 2))))


def test_waic_of_a_normal_mean_has_its_closed_form():
    rng, n, variance = np.random.default_rng(0), 40, 2.0
    values = rng.normal(3, variance**0.5, n)
    means = rng.normal(values.mean(), (variance / n) ** 0.5, 50_000)
    fit = stats.norm.logpdf(values, values.mean(), (variance * (1 + 1 / n)) ** 0.5).sum()
    penalty = values.var() / variance + 1 / (2 * n)
    found = measures.waic(values, np.tile(means, (n, 1)), variance)
    assert found.parameters == pytest.approx(penalty, rel=0.02)
    assert found.waic == pytest.approx(-2 * (fit - penalty), abs=0.05)


def test_the_error_and_coverage_of_a_field():
    assert measures.field_error([1, 2], [[1, 2, 4], [2, 0, 6]]).tolist() == [0, 5, 25]
    assert measures.field_coverage([1.95, -1.97, 3.9], [0, 0, 0], [1, 1, 2]) == 2
    with pytest.raises(InputError, match="a row for each value"):
        measures.field_error([1, 2, 3], [[1, 2, 4], [2, 0, 6]])

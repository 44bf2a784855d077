import numpy as np
import pytest

from streamnngp.numerics.algebra.factor import condition
from streamnngp.numerics.correlation import correlations
from streamnngp.numerics.kernels import TERMS
from tests import oracle


@pytest.mark.parametrize("name", oracle.FORMULAS)
def test_kernels_follow_their_formulas(name):
    distances = np.r_[0, np.geomspace(1e-12, 30, 2000)]
    expected = oracle.FORMULAS[name](3 * distances)
    np.testing.assert_allclose(correlations(TERMS[name](3.0), distances), expected, rtol=1e-13)


@pytest.mark.parametrize("name", oracle.FORMULAS)
@pytest.mark.parametrize("dimensions", [2, 3, 6])
@pytest.mark.parametrize("noisy", [False, True])
def test_rows_equal_dense_regressions(name, dimensions, noisy):
    rng = np.random.default_rng(0)
    sources, points = rng.random((60, dimensions)), rng.random((37, dimensions))
    nuggets = rng.random(60) if noisy else None
    sets = [rng.choice(60, row % 8, replace=False) for row in range(37)]
    padded = np.array([np.r_[each, [-1] * (7 - len(each))] for each in sets], int)
    weights, variances = condition(TERMS[name](9.0), points, sources, padded, nuggets)
    dense, expected = oracle.regression(
        oracle.covariance(name, 9.0), sources, points, sets, nuggets
    )
    chosen = np.where(padded >= 0, np.take_along_axis(dense, padded, axis=1), 0)
    np.testing.assert_allclose(weights, chosen, atol=1e-7)
    np.testing.assert_allclose(variances, expected, atol=1e-8)


def test_nearly_coincident_neighbours_leave_a_positive_variance():
    sources = 1e-9 * np.random.default_rng(1).random((10, 2))
    weights, variances = condition(
        TERMS["matern52"](1.0), sources[:1], sources, np.arange(1, 10)[None]
    )
    assert 0 < variances[0] < 1e-9
    assert weights.sum() == pytest.approx(1)

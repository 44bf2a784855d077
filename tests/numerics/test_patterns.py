"""The numerics of patterns, against dense algebra."""

import numpy as np
import pytest

from streamnngp.numerics.images import blending
from streamnngp.numerics.images.ensemble import Basis, Ensemble, spread_out
from tests.archives import Archive


def test_spread_out_takes_the_farthest_point_each_time_and_stops_at_repeats():
    points = np.tile(np.random.default_rng(0).random((30, 3)), (2, 1))
    rows = spread_out(points, 50)
    assert len(rows) == 30
    for count in range(1, 30):
        apart = np.linalg.norm(points[:, None] - points[rows[:count]], axis=2).min(axis=1)
        assert apart[rows[count]] == apart.max()


def test_a_basis_keeps_constants_and_has_no_jumps():
    basis = Basis(np.random.default_rng(1).random((40, 2)))
    weights = basis.at(np.linspace([-0.2, 0.1], [1.2, 0.9], 20_001)).toarray()
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert np.abs(np.diff(weights, axis=0)).max() < 0.005


@pytest.fixture(scope="module")
def stack():
    days = [Archive(40, cloud=0.5, weather=1.5).day(day) for day in range(12)]
    whole, clear = (np.column_stack([day[name] for day in days]) for name in ("v", "clear"))
    seen = clear.any(axis=1)
    points, values = days[0][["x", "y"]].values[seen], np.where(clear, whole, np.nan)[seen]
    return points, values, whole[seen], Ensemble.fit(points, values)


def test_gaps_are_filled_with_the_conditional_mean(stack):
    points, values, _, model = stack
    filled, doubt = model.filled(weights := model.basis.at(points), values)
    weather, shared = weights @ model.weather, model.loadings @ model.loadings.T
    for row in range(0, len(points), 7):
        seen = np.isfinite(values[row])
        gain = shared[:, seen] @ np.linalg.inv((shared + np.diag(model.noise))[seen][:, seen])
        expected = weather[row] + gain @ (values[row] - weather[row])[seen]
        np.testing.assert_allclose(filled[row], np.where(seen, values[row], expected), 1e-7)
        assert doubt[row] == pytest.approx((shared - gain @ shared[seen]).mean(), 1e-5)


def test_clouds_leave_fainter_outlines_in_the_mean_image(stack):
    points, values, whole, model = stack
    filled, _ = model.filled(model.basis.at(points), values)
    beside = np.diff(points[:, 0]) == 0

    def jumps(mean):
        return np.std(np.diff(mean - whole.mean(axis=1))[beside])

    plain = np.nanmean(values - np.nanmean(values, axis=0), axis=1)
    assert jumps(filled.mean(axis=1)) < 0.7 * jumps(plain)


@pytest.mark.parametrize(("rows", "patterns", "centers"), [(200, 8, 3), (12, 3, 2), (50, 1, 1)])
def test_a_blend_is_the_dense_posterior_under_one_of_the_priors(rows, patterns, centers):
    rng = np.random.default_rng(rows)
    broad, detail = rng.normal(size=(2, rows, patterns))
    local = rng.dirichlet(np.ones(centers), rows)
    X, flat = blending.regressors(broad, detail, local), np.ones((rows, 1))
    # Noise of one size has no outliers, so no row is discounted.
    y = 3 + X @ rng.normal(0, 0.3, X.shape[1]) + 0.5 * rng.choice([-1, 1], rows) * (rows > 12)
    found = blending.blend(np.column_stack([flat, X, y]), 1, patterns, centers, 0.25)
    centred = np.eye(rows) - 1 / rows
    covariance = found.root @ found.root.T
    prior = np.linalg.inv(covariance) - X.T @ centred @ X / found.sigma2
    np.testing.assert_allclose(prior, np.diag(prior.diagonal()), atol=1e-5)
    assert prior[0, 0] == pytest.approx(4, 1e-4)
    variances = np.diag(1 / prior.diagonal())
    marginal = X @ variances @ X.T + found.sigma2 * np.eye(rows) + 1e7 * flat @ flat.T
    np.testing.assert_allclose(
        found.mean, variances @ X.T @ np.linalg.solve(marginal, y), atol=1e-4
    )
    np.testing.assert_allclose(
        blending.combined(broad, detail, local, found.mean),
        broad[:, 0] + detail[:, 0] + X @ found.mean,
    )


def test_a_blend_shrugs_off_outliers():
    rng = np.random.default_rng(0)
    X = blending.regressors(*rng.normal(size=(2, 1000, 2)), np.ones((1000, 1)))
    y = 0.5 * X[:, 0] + rng.normal(0, 0.1, 1000) + 30 * (np.arange(1000) < 20) * np.sign(X[:, 0])
    found = blending.blend(np.column_stack([X, y]), 0, 2, 1, 0.01)
    plain = X @ np.linalg.lstsq(X, y)[0] - 0.5 * X[:, 0]
    assert np.std(X @ found.mean - 0.5 * X[:, 0]) < np.std(plain) / 3


@pytest.mark.parametrize("share", [0.0, 0.4, 0.8])
def test_the_share_of_variance_that_follows_the_spread_is_recovered(share):
    rng = np.random.default_rng(0)
    spread = rng.exponential(3, 20_000)
    misses = rng.normal(5, np.sqrt(1 - share + share * spread / 3))
    white = np.column_stack([np.ones(20_000), rng.normal(size=20_000), misses])
    nothing = blending.Blend(np.zeros(1), np.eye(1), 0.0, 1.0)
    assert blending.share_following(white, 1, nothing, spread) == pytest.approx(share, abs=0.06)

"""Predictive distributions against sums over a fine grid of eta."""

import numpy as np
import pytest
from scipy import special

from streamnngp.numerics.statistics.families import FAMILIES
from streamnngp.numerics.statistics.forecasts import Forecast
from tests.families.reference import distribution, log_density

NODES = np.linspace(-8, 10, 1201)
WEIGHTS = special.softmax(-(NODES**2) / 2)
CASES = [
    ("binomial", 1, None),
    ("binomial", 7, None),
    ("binomial", 400, None),
    ("poisson", 1, None),
    ("negative-binomial", 1, 0.01),
    ("negative-binomial", 1, 3.0),
    ("gamma", 1, 0.02),
    ("gamma", 1, 2.0),
]
MEANS, SDS = (each.ravel() for each in np.meshgrid([-4.0, 0.0, 1.5, 5.0], [0.02, 0.5, 1.5]))
ETAS = MEANS + SDS * NODES[:, None]


def forecast(family, trials, dispersion, means=MEANS, sds=SDS):
    return Forecast(
        FAMILIES[family](np.full(len(means), float(trials)), dispersion or 0), means, sds
    )


@pytest.mark.parametrize("case", CASES)
def test_moments_quantiles_and_densities(case):
    family, *given = case
    truth, found = distribution(family, ETAS, *given), forecast(*case).outputs()
    mean = WEIGHTS @ truth.mean()
    spread = WEIGHTS @ (truth.mean() - mean) ** 2
    np.testing.assert_allclose(found["mean"], mean, rtol=1e-5)
    np.testing.assert_allclose(found["signal_sd"] ** 2, spread, rtol=1e-3)
    np.testing.assert_allclose(found["sd"] ** 2, spread + WEIGHTS @ truth.var(), rtol=1e-4)
    for end, chance in (("lower", 0.025), ("upper", 0.975)):
        y = found[end]
        assert np.all(WEIGHTS @ truth.cdf(y) > chance - 0.002)
        assert np.all(WEIGHTS @ truth.cdf(y - (family != "gamma")) < chance + 0.002)
        density = special.logsumexp(log_density(family, y, ETAS, *given).T, 1, WEIGHTS)
        np.testing.assert_allclose(forecast(*case).log_density(y), density, atol=2e-3)
        bound = distribution(family, MEANS + special.ndtri(chance) * SDS, *given).mean()
        np.testing.assert_allclose(found[f"signal_{end}"], bound)


@pytest.mark.parametrize("case", CASES)
def test_crps_is_that_of_simulated_observations(case):
    rng, count = np.random.default_rng(0), 40_000
    etas = MEANS + SDS * special.ndtri((np.arange(count)[:, None] + 0.5) / count)
    draws = np.sort(distribution(case[0], etas, *case[1:]).rvs(random_state=rng), axis=0)
    half_spread = (2 * np.arange(count) - count + 1) @ draws / count**2
    for y in draws[[count // 3, -count // 50]].astype(float):
        expected = np.abs(draws - y).mean(axis=0) - half_spread
        np.testing.assert_allclose(forecast(*case).crps(y), expected, rtol=0.04, atol=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_extreme_predictions_are_ordered_and_missing_ones_stay_missing(case):
    means, sds = np.meshgrid([-40.0, -12, 0, 20, np.nan], [1e-6, 1, 7])
    found = forecast(*case, means.ravel(), sds.ravel()).outputs()
    for each in found.values():
        assert np.array_equal(np.isfinite(each), np.isfinite(means.ravel()))
    assert not np.any(found["lower"] > found["upper"])

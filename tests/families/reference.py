"""Families by SciPy's distributions and dense algebra. Nothing here uses the package."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

DISPERSIONS = {
    "binomial": None,
    "poisson": None,
    "negative-binomial": 0.5,
    "gamma": 0.4,
    "tweedie": 1.2,
}
POWERS = {"tweedie": 1.4}


class CompoundPoisson:
    """The sum of a Poisson number of gamma variables, whose variance is dispersion mean^power."""

    def __init__(self, eta, dispersion, power, most_terms=250):
        self.expected, self.shape = np.exp(eta), (2 - power) / (power - 1)
        self.count = stats.poisson(self.expected ** (2 - power) / (dispersion * (2 - power)))
        self.scale = dispersion * (power - 1) * self.expected ** (power - 1)
        self.terms = np.arange(1, most_terms)[:, None]

    def mean(self):
        return self.expected

    def rvs(self, random_state):
        count = self.count.rvs(random_state=random_state)
        return random_state.gamma(count * self.shape, self.scale)

    def logpdf(self, y):
        given = stats.gamma.logpdf(np.where(y > 0, y, 1), self.terms * self.shape, scale=self.scale)
        some = special.logsumexp(self.count.logpmf(self.terms) + given, axis=0)
        return np.where(y > 0, some, self.count.logpmf(0))


def distribution(family, eta, trials=1, dispersion=None):
    shape = 1 / (dispersion or DISPERSIONS[family] or 1)
    if family in POWERS:
        return CompoundPoisson(eta, 1 / shape, POWERS[family])
    if family == "binomial":
        return stats.binom(trials, special.expit(eta))
    if family == "poisson":
        return stats.poisson(np.exp(eta))
    if family == "gamma":
        return stats.gamma(shape, scale=np.exp(eta) / shape)
    return stats.nbinom(shape, shape / (shape + np.exp(eta)))


def log_density(family, y, *given):
    found = distribution(family, *given)
    return found.logpdf(y) if family in ("gamma", *POWERS) else found.logpmf(y)


def simulated(family, count, seed=0, sigma2=1.0, phi=6.0, level=0.0, trials=1):
    """Columns x, y, a covariate c, an offset, trials, the true `signal` and a value v."""
    rng = np.random.default_rng(seed)
    points, c, offset = rng.random((count, 2)), rng.normal(size=count), rng.uniform(-1, 1, count)
    root = np.linalg.cholesky(sigma2 * np.exp(-phi * cdist(points, points)))
    eta = level + 0.5 * c + offset + root @ rng.normal(size=count)
    rows = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "c": c, "offset": offset})
    rows["trials"] = rng.integers(1, trials + 1, count)
    truth = distribution(family, eta, rows.trials.to_numpy())
    return rows.assign(signal=truth.mean(), v=truth.rvs(random_state=rng).astype(float))


def prior_covariance(rows, sigma2, phi, beta_variance):
    """Of eta less its offset, with an intercept and a coefficient for c."""
    points, design = rows[["x", "y"]], np.c_[np.ones(len(rows)), rows.c]
    return sigma2 * np.exp(-phi * cdist(points, points)) + beta_variance * design @ design.T


def laplace(family, rows, covariance):
    """Newton's method with numerical derivatives. Rows without a value are targets."""
    seen, step = rows.v.notna().to_numpy(), 0.02
    y, offset, trials = (rows[name].to_numpy()[seen] for name in ("v", "offset", "trials"))
    among, across, mode = covariance[np.ix_(seen, seen)], covariance[:, seen], np.zeros(len(y))
    for _ in range(40):
        near = (mode + offset + k * step for k in range(-2, 3))
        a, b, c, d, e = (log_density(family, y, eta, trials) for eta in near)
        slope, curvature = (a - 8 * b + 8 * d - e) / (12 * step), (2 * c - b - d) / step**2
        inverse = np.linalg.inv(among + np.diag(1 / curvature))
        weights = inverse @ (mode + slope / curvature)
        mode += (move := np.clip(among @ weights - mode, -1, 1))
        if np.abs(move).max() < 1e-7:
            break
    posterior = covariance - across @ inverse @ across.T
    third = (e - 2 * d + 2 * b - a) / (2 * step**3)
    determinant = np.linalg.slogdet(np.eye(len(y)) + among * curvature)[1]
    mode = across @ weights
    return SimpleNamespace(
        mode=mode + rows.offset.to_numpy(),
        skewness=posterior[:, seen] @ (third * posterior.diagonal()[seen]) / 2,
        covariance=posterior,
        log_evidence=c.sum() - (weights @ mode[seen] + determinant) / 2,
    )

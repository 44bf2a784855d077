"""A sampled model's posterior by dense algebra on a grid of phi, sigma2 and tau2."""

import numpy as np
from scipy import stats

from tests import oracle


def weights_of(frame):
    """The root mean square of the stated errors, to two digits, has weight 1."""
    return (np.sqrt(np.mean(frame.error**2)).round(2) / frame.error.to_numpy()) ** 2


def covariances(model, cov, delta2, places, pooled_weight, targets, size):
    """For sigma2 = 1: what targets regress on, the field that the data sees, and A and D."""
    if model == "gp-mcmc":
        size = len(places)
    ranks, nuggets = np.argsort(np.argsort(places[:, 0])), delta2 / pooled_weight
    sets = oracle.neighbor_sets(places, ranks, places, ranks, size)
    around = oracle.neighbor_sets(places, ranks, targets, np.full(len(targets), np.inf), size)
    if model != "response-mcmc":
        nuggets = 0 * nuggets
    weights, variances = oracle.regression(cov, places, places, sets, nuggets)
    root = np.linalg.inv(np.eye(len(places)) - weights) * np.sqrt(variances + nuggets)
    source = root @ root.T
    return (
        source,
        source - np.diag(nuggets),
        *oracle.regression(cov, places, targets, around, nuggets),
    )


def posterior(model, frame, targets, options):
    """The mean and sd of each parameter, and of the signal at the targets, by name."""
    places, owner = np.unique(frame[["x", "y"]], axis=0, return_inverse=True)
    spread = np.eye(len(places))[owner.ravel()]
    weight, y = weights_of(frame), frame.v.to_numpy()
    design, new = (np.column_stack([np.ones(len(each)), each.c]) for each in (frame, targets))
    # A flat prior is the limit of a normal one that does not scale with sigma2.
    center, variance = options.get("beta_prior") or (0.0, np.inf)
    exponent = (len(y) - 2 * (variance == np.inf)) / 2
    sigma2 = np.geomspace(1e-2, 1e2, 150)
    nodes, shares = np.polynomial.legendre.leggauss(10)
    low, high = options["phi_prior"]
    found = []
    for phi, share in zip(low + (high - low) * (nodes + 1) / 2, shares, strict=True):
        for delta2 in np.geomspace(3e-3, 10, 20):
            source, field, a, d = covariances(
                model,
                oracle.covariance("exponential", phi),
                delta2,
                places,
                weight @ spread,
                targets[["x", "y"]].to_numpy(),
                options["neighbors"],
            )
            inverse = np.linalg.inv(spread @ field @ spread.T + np.diag(delta2 / weight))
            beta_cov = np.linalg.inv(design.T @ inverse @ design + np.eye(2) / variance)
            beta = beta_cov @ (design.T @ inverse @ y + center / variance)
            residual, cross = y - design @ beta, a @ source @ spread.T
            squares = residual @ inverse @ residual + np.sum((beta - center) ** 2) / variance
            log_mass = (np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(beta_cov)[1]) / 2
            log_mass += np.log(share) - exponent * np.log(sigma2) - squares / sigma2 / 2
            for name, value in (("sigma2_prior", sigma2), ("tau2_prior", delta2 * sigma2)):
                shape, scale = options[name]
                log_mass += stats.invgamma.logpdf(value, shape, scale=scale) + np.log(value)
            loading = new - cross @ inverse @ design
            signal = a @ source @ a.T - cross @ inverse @ cross.T + loading @ beta_cov @ loading.T
            means = np.r_[phi, beta, new @ beta + cross @ inverse @ residual]
            variances = np.r_[0, beta_cov.diagonal(), signal.diagonal() + d]
            first = np.column_stack([sigma2, delta2 * sigma2, np.tile(means, (len(sigma2), 1))])
            found.append((log_mass, first, first**2 + np.outer(sigma2, np.r_[0, 0, variances])))
    log_mass, first, second = (np.concatenate(each) for each in zip(*found, strict=True))
    mass = np.exp(log_mass - log_mass.max())
    mean, square = mass @ first / mass.sum(), mass @ second / mass.sum()
    moments = np.column_stack([mean, np.sqrt(square - mean**2)])
    names = ("sigma2", "tau2", "phi", "beta[intercept]", "beta[c]")
    return dict(zip(names, moments, strict=False)) | {"signal": moments[5:].T}

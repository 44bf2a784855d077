"""Slow, obvious answers by brute force and dense algebra. Nothing here uses the package."""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.distance import cdist

FORMULAS = {
    "exponential": lambda t: np.exp(-t),
    "matern32": lambda t: (1 + t) * np.exp(-t),
    "matern52": lambda t: (1 + t + t**2 / 3) * np.exp(-t),
}


def covariance(kernel, phi):
    return lambda a, b: FORMULAS[kernel](phi * cdist(a, b))


def neighbor_sets(points, ranks, queries, query_ranks, size):
    """For each query, its nearest points of lower rank; ties go to the lower rank."""
    sets = []
    for query, rank in zip(queries, query_ranks, strict=True):
        earlier = np.flatnonzero(ranks < rank)
        squares = sum((points[earlier, axis] - query[axis]) ** 2 for axis in range(len(query)))
        sets.append(earlier[np.lexsort((ranks[earlier], squares))][:size])
    return sets


def regression(cov, points, queries, sets, nuggets=None):
    """Dense A and the vector D."""
    weights, variances = np.zeros((len(queries), len(points))), np.ones(len(queries))
    for row, near in enumerate(sets):
        cross = cov(points[near], queries[[row]])[:, 0]
        among = cov(points[near], points[near]) + (0 if nuggets is None else np.diag(nuggets[near]))
        weights[row, near] = np.linalg.solve(among, cross)
        variances[row] -= weights[row, near] @ cross
    return weights, variances


def nngp_precision(cov, points, ranks, size):
    weights, variances = regression(
        cov, points, points, neighbor_sets(points, ranks, points, ranks, size)
    )
    root = (np.eye(len(points)) - weights) / np.sqrt(variances)[:, None]
    return root.T @ root


def gaussian_process(cov, points, design, y, noise, targets, target_design, prior, beta_prior=None):
    """Universal kriging with an inverse-gamma prior on sigma2. `noise` is over sigma2."""
    inverse = np.linalg.inv(cov(points, points) + np.diag(noise))
    beta_mean, beta_precision = np.zeros(design.shape[1]), np.zeros((design.shape[1],) * 2)
    if beta_prior:
        beta_mean, beta_precision = np.asarray(beta_prior[0]), np.linalg.inv(beta_prior[1])
    beta_cov = np.linalg.inv(design.T @ inverse @ design + beta_precision)
    beta = beta_cov @ (design.T @ inverse @ y + beta_precision @ beta_mean)
    residual, shift = y - design @ beta, beta - beta_mean
    shape = prior[0] + len(y) / 2
    scale = prior[1] + (residual @ inverse @ residual + shift @ beta_precision @ shift) / 2
    sigma2 = scale / (shape - 1)
    gain = cov(targets, points) @ inverse
    field = cov(targets, targets) - gain @ cov(points, targets)
    loading = target_design - gain @ design
    return SimpleNamespace(
        beta=beta,
        beta_sd=np.sqrt(sigma2 * beta_cov.diagonal()),
        shape=shape,
        scale=scale,
        sigma2=sigma2,
        mean=target_design @ beta + gain @ residual,
        latent_mean=gain @ residual,
        signal_cov=sigma2 * (field + loading @ beta_cov @ loading.T),
        latent_cov=sigma2 * (field + gain @ design @ beta_cov @ design.T @ gain.T),
    )

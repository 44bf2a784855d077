"""One chain of a sampled model, run from start to end by one task."""

from typing import NamedTuple

import numpy as np

from streamnngp.inference.sampled.sampling import Sampling
from streamnngp.model.model import Model
from streamnngp.numerics.chains import metropolis
from streamnngp.numerics.chains.collapsed import Collapsed
from streamnngp.numerics.chains.latent_chain import LatentChain
from streamnngp.numerics.chains.marginal import Conditional
from streamnngp.numerics.chains.metropolis import Proposal
from streamnngp.numerics.statistics.conjugate import Regression
from streamnngp.options.model import DEFAULTS

SCALARS = ("phi", "delta2", "sigma2")  # a sample's first columns; the coefficients follow
_CYCLES = 4  # of the Gibbs sampler, for each sample
_LEAST_STATES = 64


class Field(NamedTuple):
    """The k samples for which the field w is saved, and not only the parameters."""

    samples: np.ndarray  # (k, 3 + p)
    w: np.ndarray  # (k, n)
    mean: np.ndarray  # (p + n,), of beta and w, with less Monte Carlo error than those k have


class Chain(NamedTuple):
    samples: np.ndarray  # (samples, 3 + p)
    field: Field | None = None


def warmup(samples: int) -> int:
    return max(samples // 4, 100)


def states(model: Model) -> int:
    """How many samples are saved with their w. A fit without draws needs some for its means."""
    kept = (model.chains or DEFAULTS["chains"]) * (model.samples or DEFAULTS["samples"])
    return min(max(model.draws or 0, _LEAST_STATES), kept)


def _start(number: int, model: Model) -> tuple[np.random.Generator, int, np.ndarray]:
    """A chain's random numbers, its length, and which of its samples keep their w."""
    assert model.chains and model.samples
    share = len(range(number, states(model), model.chains))
    kept = (np.arange(share) * model.samples) // max(share, 1)
    return np.random.default_rng([model.seed, number, 3]), model.samples, kept


def metropolis_chain(number: int, sampling: Sampling, proposal: Proposal) -> Chain:
    """Samples phi and delta2 with all else integrated out."""
    rng, count, kept = _start(number, sampling.model)
    marginal = sampling.marginal()
    visited = metropolis.sample(marginal, proposal, rng, warmup(count), count)
    samples, betas = map(np.array, zip(*(_complete(each, rng) for each in visited), strict=True))
    if isinstance(marginal.likelihood, Collapsed):
        return Chain(samples, _recover(marginal.likelihood, samples[kept], betas[kept], rng))
    return Chain(samples)


def _complete(state: Conditional, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A sample with sigma2 and beta drawn, and beta's conditional mean."""
    regression: Regression = state.regression
    sigma2 = regression.scale / rng.gamma(regression.shape)
    beta = regression.beta + sigma2**0.5 * regression.root @ rng.standard_normal(
        len(regression.beta)
    )
    return np.array([state.phi, state.delta2, sigma2, *beta]), regression.beta


def _recover(
    collapsed: Collapsed, samples: np.ndarray, betas: np.ndarray, rng: np.random.Generator
) -> Field:
    """Draw w given each sample."""
    w = np.empty((len(samples), len(collapsed.members)), np.float32)
    total = np.zeros(betas.shape[1] + w.shape[1])
    for index, (phi, delta2, sigma2, *beta) in enumerate(samples):
        collapsed(phi, delta2)
        regressors, response = collapsed.smoothed[:-1], collapsed.smoothed[-1]
        w[index] = response - beta @ regressors + sigma2**0.5 * collapsed.deviation(rng)
        total += np.r_[betas[index], response - betas[index] @ regressors]
    return Field(samples, w, total / max(len(samples), 1))


def gibbs_chain(number: int, sampling: Sampling, proposal: Proposal) -> Chain:
    """Samples w beside the parameters."""
    rng, count, kept = _start(number, sampling.model)
    model, marginal = sampling.model, sampling.marginal()
    start = marginal(proposal.dispersed(rng))[1] or marginal(proposal.center)[1]
    assert start is not None
    data = (sampling.tile(), sampling.scatter, model.observations, model.field.kernel)
    chain = LatentChain(*data, sampling.priors, start, rng)
    for _ in range(warmup(count) * _CYCLES):
        chain.cycle(adapt=True)
    samples = np.empty((count, len(SCALARS) + len(chain.beta)))
    w, total = np.empty((len(kept), len(chain.w)), np.float32), np.zeros(len(chain.w))
    for index in range(count):
        for _ in range(_CYCLES):
            chain.cycle(adapt=False)
        samples[index] = chain.phi, chain.tau2 / chain.sigma2, chain.sigma2, *chain.beta
        w[kept == index] = chain.w
        total += chain.w
    mean = np.r_[samples[:, len(SCALARS) :].mean(axis=0), total / count]
    return Chain(samples, Field(samples[kept], w, mean))

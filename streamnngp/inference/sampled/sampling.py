"""What a chain's task is given: the model, where to find its data, and where to start."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamnngp.errors import ConvergenceError, InputError
from streamnngp.inference.direct import neighborhoods
from streamnngp.model.model import Model
from streamnngp.numerics.algebra import likelihood
from streamnngp.numerics.algebra.likelihood import Neighborhoods
from streamnngp.numerics.chains import metropolis
from streamnngp.numerics.chains.marginal import Likelihood, Marginal, Priors, integrate
from streamnngp.numerics.chains.metropolis import Proposal
from streamnngp.numerics.statistics.conjugate import Regression
from streamnngp.spatial.tiling import Tiling
from streamnngp.storage.shelves import Shelf

# A weak normal prior on log(phi * extent) and log(delta2) keeps the pilot off 0 and infinity.
_PILOT_MEAN, _PILOT_SD = np.log([10.0, 0.1]), np.array([3.0, 2.0])
_PAPER_RANGE = (3.0, 300.0)  # of phi * extent: correlation dies within 100% to 1% of the extent
_MARGIN = 10.0


@dataclass(frozen=True)
class Sampling:
    model: Model
    tiles: range
    scatter: np.ndarray
    shelf: Shelf
    scratch: Shelf
    likelihood_of: Callable[["Sampling"], Likelihood]  # called in the task that needs it

    def gather(self, tile: int) -> None:
        """Put a tile and its halo in one bundle, because chains read them thousands of times."""
        gathered = neighborhoods(tile, self.shelf, self.scratch)
        self.scratch.put(f"neighborhoods/{tile}", gathered._asdict())

    def tile(self, number: int = 0) -> Neighborhoods:
        return Neighborhoods(**self.scratch.get(f"neighborhoods/{number}"))

    @property
    def beta_prior(self) -> np.ndarray:
        return self.model.prior_gram + np.zeros_like(self.scatter)

    @property
    def priors(self) -> Priors:
        model = self.model
        assert model.field.sigma2_prior and model.likelihood.tau2_prior and model.field.phi_prior
        return Priors(
            model.field.sigma2_prior,
            model.likelihood.tau2_prior,
            model.field.phi_prior,
            self.beta_prior,
        )

    def response_likelihood(self, phi: float, delta2: float) -> tuple[np.ndarray, float]:
        """The response NNGP's likelihood, summed with one tile open at a time."""
        kernel = self.model.field.kernel.with_phi(phi)
        gram, log_determinant = self.scatter / delta2, self.model.observations * np.log(delta2)
        for number in self.tiles:
            share = likelihood.sums(self.tile(number), kernel, delta2)
            gram, log_determinant = gram + share[0], log_determinant + share[1]
        return gram, log_determinant

    def marginal(self) -> Marginal:
        return Marginal(self.likelihood_of(self), self.priors, self.model.observations)


def started(sampling: Sampling) -> tuple[Sampling, Proposal]:
    """The same, with all its priors, and an approximation to its posterior."""
    boxes, model = Tiling.on(sampling.shelf).boxes, sampling.model
    extent = float(np.linalg.norm(boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0)))
    if extent == 0:
        raise InputError(
            "All the observations are at one location, so they say nothing of phi; add other "
            "locations, or use --model linear."
        )
    phi, delta2, sigma2 = _pilot(sampling, extent)
    low, high = (each / extent for each in _PAPER_RANGE)
    model = model.changed(
        tau2_prior=model.likelihood.tau2_prior or (2.0, delta2 * sigma2),
        phi_prior=model.field.phi_prior or (min(low, phi / _MARGIN), max(high, phi * _MARGIN)),
    )
    sampling = replace(sampling, model=model)
    marginal = sampling.marginal()
    start = np.array([sampling.priors.position_of(phi), np.log(delta2)])
    proposal = metropolis.laplace(marginal, start)
    if marginal(proposal.center)[1] is None:
        raise ConvergenceError(
            "The covariance is singular wherever the sampler looked; try --kernel exponential."
        )
    return sampling, proposal


def _pilot(sampling: Sampling, extent: float) -> tuple[float, float, float]:
    """Rough estimates of phi, delta2 and sigma2."""
    model, count = sampling.model, sampling.model.observations
    units, beta_prior = np.array([extent, 1.0]), sampling.beta_prior
    assert model.field.sigma2_prior is not None
    shape, scale = model.field.sigma2_prior

    def density(point: np.ndarray) -> tuple[float, Regression]:
        gram, log_determinant = sampling.response_likelihood(
            *np.exp(np.clip(point, -20, 20)) / units
        )
        height, regression = integrate(gram + beta_prior, log_determinant, count, shape, scale)
        return height - np.sum(((point - _PILOT_MEAN) / _PILOT_SD) ** 2) / 2, regression

    guesses = [(decay, 0.1) for decay in np.geomspace(3, 3000, 5)]
    guesses.append((model.field.kernel.phi * extent, model.likelihood.delta2))
    mode = metropolis.mode_of(density, max(np.log(guesses), key=lambda point: density(point)[0]))
    phi, delta2 = (np.exp(np.clip(mode, -20, 20)) / units).tolist()
    return phi, delta2, density(mode)[1].sigma2

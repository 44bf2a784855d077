"""A Markov chain over w and the parameters of the latent NNGP, in O(n m) time and memory.

A cycle draws w and the variances several times. It then draws beta twice, given w and given
X beta + w, as one or the other always mixes well. Last it draws phi, with sigma2 integrated out.
"""

import numpy as np

from streamnngp.numerics.algebra.factor import condition
from streamnngp.numerics.algebra.likelihood import Neighborhoods
from streamnngp.numerics.chains import gibbs
from streamnngp.numerics.chains.gibbs import Variance
from streamnngp.numerics.chains.marginal import Conditional, Priors
from streamnngp.numerics.kernels import Kernel

_SWEEPS = 3  # together they cost about as much as one proposal of phi
_ACCEPTANCE = 0.3  # the best rate for such steps in one dimension


def members_of(data: Neighborhoods) -> np.ndarray:
    """The columns (n, m + 1) of B's rows. An absent neighbour is the row itself, with a 0 entry."""
    own = data.rows[:, None]
    return np.hstack([own, np.where(data.neighbors < 0, own, data.neighbors)]).astype(np.uint32)


def factor_entries(data: Neighborhoods, kernel: Kernel) -> np.ndarray:
    """The entries (n, m + 1) of B = D^-1/2 (I - A), the diagonal first."""
    A, variances = condition(kernel, data.points, data.points, data.neighbors)
    entries = np.empty((len(A), A.shape[1] + 1))
    entries[:, 0] = variances**-0.5
    np.multiply(A, -entries[:, :1], out=entries[:, 1:])
    return entries


class LatentChain:
    """The chain's state. `data` holds every location.

    `scatter` is the sum of products of repeated observations about their locations' means.
    """

    def __init__(
        self,
        data: Neighborhoods,
        scatter: np.ndarray,
        observations: int,
        kernel: Kernel,
        priors: Priors,
        start: Conditional,
        rng: np.random.Generator,
    ) -> None:
        self.data, self.scatter, self.kernel, self.priors = data, scatter, kernel, priors
        self.rng, self.repeats = rng, observations - len(data.rows)
        self.members = members_of(data)
        self.by_column = np.argsort(self.members, axis=None, kind="stable")
        self.starts = np.r_[0, np.cumsum(np.bincount(self.members.ravel()))].astype(np.uint64)
        self.rows = (self.by_column // self.members.shape[1]).astype(np.uint32)
        self.regressors = np.ascontiguousarray(data.columns[:, :-1].T)  # (p, n)

        self.position, self.stride, self.adaptations = priors.position_of(start.phi), 0.3, 0
        self.beta, self.sigma2 = start.regression.beta, start.regression.sigma2
        self.tau2 = start.delta2 * self.sigma2
        self.w = self._residual() / (1 + start.delta2)
        self._adopt(factor_entries(data, kernel.with_phi(self.phi)))

    @property
    def phi(self) -> float:
        return self.priors.phi_at(self.position)[0]

    def cycle(self, adapt: bool) -> None:
        self._draw_next_field()
        self._draw_next_beta()
        accepted = self._draw_next_phi()
        if adapt:
            self.adaptations += 1
            self.stride *= np.exp((accepted - _ACCEPTANCE) / np.sqrt(self.adaptations))

    def _residual(self) -> np.ndarray:
        return self.data.columns[:, -1] - self.beta @ self.regressors

    def _adopt(self, entries: np.ndarray) -> None:
        self.entries = entries
        self.factor = gibbs.Columns(self.starts, self.rows, entries.ravel()[self.by_column])
        self.white_columns = np.array([self._whiten(each) for each in self.data.columns.T])

    def _whiten(self, vector: np.ndarray) -> np.ndarray:
        return gibbs.whiten(self.members, self.entries, np.ascontiguousarray(vector))

    def _variances(self) -> tuple[Variance, Variance]:
        priors, contrast = self.priors, np.append(-self.beta, 1.0)
        (a, b), (c, d) = priors.sigma2, priors.tau2
        proper = len(self.beta) - priors.flat_coefficients
        return (
            Variance(a + proper / 2, b + contrast @ priors.beta @ contrast / 2),
            Variance(c + self.repeats / 2, d + contrast @ self.scatter @ contrast / 2),
        )

    def _draw_next_field(self) -> None:
        self.white = self._whiten(self.w)
        white_residual = self.white_columns[-1] - self.beta @ self.white_columns[:-1]
        field, noise = self._variances()
        known = (self.factor, self.data.weight, self._residual(), white_residual, field, noise)
        state = (self.w, self.white, self.sigma2, self.tau2)
        self.sigma2, self.tau2 = gibbs.resample(*known, *state, _SWEEPS, self.rng)

    def _draw_next_beta(self) -> None:
        regressors, white_regressors = self.regressors, self.white_columns[:-1]
        weighted = regressors * (self.data.weight / self.tau2)
        rest = self.data.columns[:, -1] - self.w
        before = self._draw_beta(weighted @ regressors.T, weighted @ rest)

        white_signal = self.white + before @ white_regressors
        weighted = white_regressors / self.sigma2
        self.beta = self._draw_beta(weighted @ white_regressors.T, weighted @ white_signal)
        self.w += (before - self.beta) @ regressors
        self.white = white_signal - self.beta @ white_regressors

    def _draw_beta(self, precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
        shared = self.scatter / self.tau2 + self.priors.beta / self.sigma2
        precision = precision + shared[:-1, :-1]
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal(len(pull))
        return np.linalg.solve(precision, pull + shared[:-1, -1] + noise)

    def _draw_next_phi(self) -> bool:
        field, _ = self._variances()
        shape = field.shape + len(self.w) / 2

        def height(position: float, entries: np.ndarray, white: np.ndarray) -> float:
            fit = np.log(entries[:, 0]).sum() - shape * np.log(field.scale + white @ white / 2)
            return self.priors.phi_at(position)[1] + fit

        # Steps of nearly one length waste fewer proposals than normal ones.
        step = (0.95 if self.rng.random() < 0.5 else -0.95) + 0.3 * self.rng.standard_normal()
        position = self.position + self.stride * step
        phi = self.priors.phi_at(position)[0]
        entries = factor_entries(self.data, self.kernel.with_phi(phi))
        white = gibbs.whiten(self.members, entries, self.w)
        ratio = height(position, entries, white) - height(self.position, self.entries, self.white)
        if accepted := bool(ratio > -self.rng.exponential()):
            self.position, self.white = position, white
            self._adopt(entries)
        self.sigma2 = (field.scale + self.white @ self.white / 2) / self.rng.gamma(shape)
        return accepted

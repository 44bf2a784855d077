"""Distributions of an observation y, given eta, which is the link function of its mean.

Each has a log density that is concave in eta, so a posterior has a single mode.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.numerics.kernels import POSITIVE, Parameter
from streamnngp.numerics.statistics.tails import ABSENT, Threshold, probability

_LARGEST_ETA = 300.0  # so that a squared mean is finite
_NODES = np.linspace(-6, 6, 49)  # for the trapezoid rule over a standard normal
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_STRIDES = 41  # in the Tweedie's series
_LEGENDRE_NODES, _EXACT_TERMS = 24, 2  # for its distribution function
_CERTAIN_ROOT = 4.5  # beyond the root of a Poisson mean, at which a count is sure to exceed it
_DISPERSION = Parameter(POSITIVE, (1e-4, 100), start=0.5, may_be_least=True)


@dataclass(frozen=True)
class Family(ABC):
    """For some rows. The defaults suit the log link."""

    trials: np.ndarray  # (n,), which only the binomial uses
    # The variance of y is a mu^p, and mu more for a count.
    dispersion: float = 0.0  # a
    power: float = 2.0  # p

    parameters: ClassVar[Mapping[str, Parameter]] = {}  # which of those are free
    link_name: ClassVar[str] = "log"
    is_discrete: ClassVar[bool] = True
    support: ClassVar[str] = "whole numbers of 0 or more"

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, trials=self.trials[rows])

    @property
    def largest(self) -> np.ndarray:
        return np.full(len(self.trials), np.inf)

    def allows(self, y: np.ndarray) -> np.ndarray:
        return np.asarray((y >= 0) & (y <= self.largest) & (y == np.rint(y)))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(np.minimum(eta, _LARGEST_ETA)))

    def link(self, mean: np.ndarray) -> np.ndarray:
        """Infinite for a mean beyond those that are possible."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(mean, 0)))

    def start(self, y: np.ndarray) -> np.ndarray:
        """A finite eta at which y is typical."""
        return np.log(y + self.floor)

    @property
    def floor(self) -> float:
        """A mean at which 0 is a typical value."""
        return 0.5 * self.is_discrete

    def noise(self, moment: Callable[[float], np.ndarray]) -> np.ndarray:
        """The mean variance of Y about mu, given the mean of any power of mu."""
        return self.is_discrete * moment(1) + self.dispersion * moment(self.power)

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
        """For a normal eta: the mean of mu, its variance, and the mean variance of Y about it."""
        expected = self.mean(mean + sd**2 / 2)
        square = self.mean(mean + sd**2) ** 2
        noise = self.noise(lambda k: self.mean(mean + k * sd**2 / 2) ** k)
        return expected, -square * np.expm1(-(sd**2)), noise

    @abstractmethod
    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slopes(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density's derivative in eta, and its curvature: minus the second derivative."""

    @abstractmethod
    def skew(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray | float:
        """The derivative in eta of the logarithm of that curvature."""

    @abstractmethod
    def at_most(self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """P(Y <= y), for a normal eta with this mean and sd."""


class Binomial(Family):
    """Successes in some trials, each with the probability 1 / (1 + exp(-eta))."""

    link_name = "logit"
    support = "whole numbers from 0 to the number of trials, which is 1 without --trials"

    @property
    def largest(self) -> np.ndarray:
        return self.trials

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.asarray(self.trials * scipy.special.expit(eta))

    def link(self, mean: np.ndarray) -> np.ndarray:
        share = np.clip(mean / np.maximum(self.trials, 1e-300), 0, 1)
        return np.asarray(scipy.special.logit(share))

    def start(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(np.log((y + 0.5) / (np.maximum(self.trials - y, 0) + 0.5)))

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
        # The rarer outcome is integrated, for its probability keeps its digits.
        rarer, square = np.zeros((2, len(mean)))
        for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
            chance = scipy.special.expit(node * sd - np.abs(mean))
            rarer += weight * chance
            square += weight * chance**2
        spread = self.trials**2 * np.maximum(square - rarer**2, 0)
        expected = self.trials * np.where(mean > 0, 1 - rarer, rarer)
        return expected, spread, self.trials * (rarer - square)

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        ways = -np.log1p(self.trials) - scipy.special.betaln(y + 1, self.trials - y + 1)
        return np.asarray(ways + y * eta - self.trials * np.logaddexp(0, eta))

    def slopes(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _logistic_slopes(y, self.trials - y, eta)

    def skew(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return -np.tanh(eta / 2)

    def at_most(self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return probability(
            Threshold(np.log((y + 1) / (self.trials - y)), y + 1, self.trials - y), mean, sd
        )


class Poisson(Family):
    """A count with the mean and variance mu = exp(eta)."""

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.asarray(y * eta - self.mean(eta) - scipy.special.gammaln(y + 1))

    def slopes(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return y - (mean := self.mean(eta)), mean

    def skew(self, y: np.ndarray, eta: np.ndarray) -> float:
        return 1.0

    def at_most(self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return probability(Threshold(np.log1p(y), y + 1, ABSENT), mean, sd)


class NegativeBinomial(Family):
    """A count with the mean mu = exp(eta) and the variance mu + a mu^2."""

    parameters: ClassVar = {"dispersion": _DISPERSION}

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        shape, odds = 1 / self.dispersion, eta + np.log(self.dispersion)
        ways = -np.log(y + shape) - scipy.special.betaln(y + 1, shape)
        return np.asarray(ways + y * odds - (y + shape) * np.logaddexp(0, odds))

    def slopes(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _logistic_slopes(y, 1 / self.dispersion, eta + np.log(self.dispersion))

    def skew(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.asarray(-np.tanh((eta + np.log(self.dispersion)) / 2))

    def at_most(self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return probability(Threshold(np.log1p(y), y + 1, 1 / self.dispersion), mean, sd)


class Gamma(Family):
    """A positive amount with the mean mu = exp(eta) and the variance a mu^2."""

    parameters: ClassVar = {"dispersion": _DISPERSION}
    is_discrete = False
    support = "values above 0"

    def allows(self, y: np.ndarray) -> np.ndarray:
        return y > 0

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        shape, ratio = 1 / self.dispersion, np.log(y / self.dispersion) - eta
        return np.asarray(
            shape * ratio - self.mean(ratio) - np.log(y) - scipy.special.gammaln(shape)
        )

    def slopes(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = y * self.mean(-eta)
        return (ratio - 1) / self.dispersion, ratio / self.dispersion

    def skew(self, y: np.ndarray, eta: np.ndarray) -> float:
        return -1.0

    def at_most(self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return probability(Threshold(np.log(y), ABSENT, 1 / self.dispersion), mean, sd)


class Tweedie(Family):
    """An amount with the mean mu = exp(eta) and the variance a mu^p, which may be exactly 0.

    It is the sum of a Poisson number of gamma variables, as a catch is the sum of its fish.
    """

    parameters: ClassVar = {
        "dispersion": _DISPERSION,
        "power": Parameter((1.0, 2.0), (1.05, 1.95), start=1.5, is_bounded=True),
    }
    is_discrete = False
    support = "values of 0 or more"

    def allows(self, y: np.ndarray) -> np.ndarray:
        return y >= 0

    @property
    def floor(self) -> float:
        """The mean of half a term. Without a dispersion, as for a pooled level, it is nearly 0."""
        return max(
            (self.dispersion * (2 - self.power) / 2) ** (1 / max(2 - self.power, 0.05)), 1e-30
        )

    @property
    def shape(self) -> float:
        """Of each term."""
        return (2 - self.power) / (self.power - 1)

    def terms(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean number of terms, and y in units of a term's scale."""
        a, p = self.dispersion, self.power
        return self.mean((2 - p) * eta) / (a * (2 - p)), y * self.mean((1 - p) * eta) / (
            a * (p - 1)
        )

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The sum over the number of terms, which is smooth enough to take in strides."""
        positive = np.where(y > 0, y, 1.0)
        likeliest, size = self.terms(positive, np.log(positive))
        stride = np.ceil(np.sqrt(likeliest * (self.power - 1)) / 2)
        first, total = np.maximum(np.rint(likeliest) - _STRIDES // 2 * stride, 1), -np.inf
        for n in (first + k * stride for k in range(_STRIDES)):
            ways = scipy.special.gammaln(n + 1) + scipy.special.gammaln(n * self.shape)
            total = np.logaddexp(total, n * (np.log(likeliest) + self.shape * np.log(size)) - ways)
        return np.where(y > 0, total + np.log(stride / positive), 0.0) - np.add(*self.terms(y, eta))

    def slopes(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (count, size), up, down = self.terms(y, eta), 2 - self.power, self.power - 1
        return down * size - up * count, down**2 * size + up**2 * count

    def skew(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        (count, size), up, down = self.terms(y, eta), 2 - self.power, self.power - 1
        return (up**3 * count - down**3 * size) / np.maximum(self.slopes(y, eta)[1], 1e-300)

    def at_most(self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """By quadrature over the likely etas at which the chance is neither 0 nor 1."""
        a, up, down = self.dispersion, 2 - self.power, self.power - 1
        count, size = ((np.sqrt(y**up / (a * each)) + _CERTAIN_ROOT) ** 2 for each in (up, down))
        with np.errstate(divide="ignore"):
            least = np.maximum(np.log(y / (a * down * size)) / down, np.log(1e-9 * a * up) / up)
        ends = (np.array([least, np.log(a * up * count) / up]) - mean) / np.maximum(sd, 1e-12)
        low, high = np.clip(ends, -6, 6)
        total = scipy.special.ndtr(low)
        for node, weight in zip(*scipy.special.roots_sh_legendre(_LEGENDRE_NODES), strict=True):
            z = low + node * (high - low)
            density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            total += weight * (high - low) * density * self._at_most_given(y, mean + z * sd)
        return np.asarray(total)

    def _at_most_given(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Sums of few terms are exact. The rest get a shifted gamma with their three moments."""
        (count, size), shape = self.terms(y, eta), self.shape
        second = count * shape * (shape + 1)
        rest = np.array([1 + 0 * count, 0 * count, second, second * (shape + 2)])  # about the mean
        total, chance = np.zeros(len(y)), np.exp(-count)
        for n in range(_EXACT_TERMS + 1):
            total += chance * (scipy.special.gammainc(n * shape, size) if n else 1.0)
            gap, own = (n - count) * shape, n * shape
            rest -= chance * np.array(
                [1 + 0 * gap, gap, own + gap**2, own * (2 + 3 * gap) + gap**3]
            )
            chance = chance * count / (n + 1)
        weight, (gap, second, third) = rest[0], rest[1:] / np.maximum(rest[0], 1e-12)
        variance = np.maximum(second - gap**2, 1e-12)
        scale = np.maximum((third - 3 * gap * variance - gap**3) / (2 * variance), 1e-3)
        shifted = np.maximum((size - count * shape - gap) / scale + variance / scale**2, 0)
        return np.asarray(
            total + weight * (y > 0) * scipy.special.gammainc(variance / scale**2, shifted)
        )


def _logistic_slopes(successes: Any, failures: Any, odds: Any) -> tuple[np.ndarray, np.ndarray]:
    chance, against = scipy.special.expit(odds), scipy.special.expit(-odds)
    return successes * against - failures * chance, (successes + failures) * chance * against


FAMILIES: dict[str, type[Family]] = {
    "binomial": Binomial,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
}

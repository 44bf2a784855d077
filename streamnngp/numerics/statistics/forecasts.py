"""What a normal eta implies for a family's mean, and for a new observation."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.numerics.statistics import lognormal
from streamnngp.numerics.statistics.conjugate import LEVEL
from streamnngp.numerics.statistics.families import Family

_TAIL = (1 - LEVEL) / 2
_PRECISION = 2e-4  # of a quantile, relative
_NEGLIGIBLE_TAIL, _STRIPS = 0.002, 32  # for CRPS, on each side of the observation
_NEWTON_STEPS, _HERMITE_NODES = 40, 31


class Forecast(NamedTuple):
    family: Family
    mean: np.ndarray  # (n,), of eta; NaN where there is no prediction
    sd: np.ndarray

    def take(self, rows: np.ndarray) -> "Forecast":
        return Forecast(self.family.take(rows), self.mean[rows], self.sd[rows])

    @property
    def is_binary(self) -> bool:
        return not np.any(self.family.largest > 1)

    def outputs(self) -> dict[str, np.ndarray]:
        expected, spread, noise = self.family.moments(self.mean, self.sd)
        half = -scipy.special.ndtri(_TAIL) * self.sd
        return {
            "mean": expected,
            "sd": np.sqrt(spread + noise),
            "lower": self._quantile(_TAIL, expected, spread + noise),
            "upper": self._quantile(1 - _TAIL, expected, spread + noise),
            "signal_sd": np.sqrt(spread),
            "signal_lower": self.family.mean(self.mean - half),
            "signal_upper": self.family.mean(self.mean + half),
        }

    def outputs_below(self, ceiling: np.ndarray | float) -> dict[str, np.ndarray]:
        """Under a log link, with any eta above the ceiling moved onto it."""
        moment = partial(lognormal.moment_below, self.mean, self.sd, ceiling)
        expected, noise = moment(1), self.family.noise(moment)
        spread = np.maximum(moment(2) - expected**2, 0)
        held = {name: np.minimum(each, np.exp(ceiling)) for name, each in self.outputs().items()}
        return held | {"mean": expected, "sd": np.sqrt(spread + noise), "signal_sd": spread**0.5}

    def at_most(self, y: np.ndarray) -> np.ndarray:
        """P(Y <= y), for values that are possible."""
        if self.is_binary:
            return np.where(y < 1, 1 - self.family.moments(self.mean, self.sd)[0], 1.0)
        found, part = np.ones(len(y)), self.take(rows := np.flatnonzero(y < self.family.largest))
        found[rows] = part.family.at_most(y[rows], part.mean, part.sd)
        return found

    def below(self, y: np.ndarray) -> np.ndarray:
        """P(Y < y). No family but those of counts gives any chance to a single value above 0."""
        found, part = np.zeros(len(y)), self.take(rows := np.flatnonzero(y > 0))
        found[rows] = part.at_most(y[rows] - self.family.is_discrete)
        return found

    def _quantile(self, chance: float, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The least y with P(Y <= y) >= chance, by bisection on a logarithmic scale."""
        if self.is_binary:
            return np.where(np.isnan(expected), np.nan, 1 - expected < chance)
        # Cantelli's inequality brackets it, and so does Markov's, given eta's own quantile.
        low = expected - np.sqrt(variance * (1 - chance) / chance)
        high = expected + np.sqrt(variance * chance / (1 - chance))
        half = (1 - chance) / 2
        high = np.minimum(
            high, self.family.mean(self.mean - scipy.special.ndtri(half) * self.sd) / half
        )
        high, counts = np.minimum(high, self.family.largest), self.family.is_discrete
        if counts:
            low, high = np.maximum(np.ceil(low) - 1, -1), np.floor(high)
        else:
            if self.family.floor:  # then 0 has a chance of its own
                high = np.where(self.at_most(np.zeros(len(low))) >= chance, 0.0, high)
            low = np.maximum(low, 1e-100 * high)
        rows = np.arange(len(low))
        while len(
            rows := rows[high[rows] - low[rows] > np.maximum(counts, _PRECISION * high[rows])]
        ):
            below, above = low[rows], high[rows]
            middle = np.sqrt(below + 2 * counts) * np.sqrt(above + 2 * counts) - 2 * counts
            middle = np.clip(np.floor(middle), below + 1, above - 1) if counts else middle
            is_enough = self.take(rows).at_most(middle) >= chance
            high[rows[is_enough]], low[rows[~is_enough]] = middle[is_enough], middle[~is_enough]
        return np.asarray(high)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """By Gauss-Hermite quadrature about the mode of eta given y."""
        family, mean, sd = self
        if self.is_binary:  # where that would be skewed, and the mean says all
            return np.asarray(np.log(family.moments(np.where(y > 0, mean, -mean), sd)[0]))
        mode = family.start(y)
        for _ in range(_NEWTON_STEPS):
            slope, curvature = family.slopes(y, mode)
            width = 1 / np.sqrt(curvature + 1 / sd**2)
            mode = mode + np.clip(step := (slope - (mode - mean) / sd**2) * width**2, -2, 2)
            if not np.any(np.abs(step) > 0.01 * width):
                break
        total = np.full(len(y), -np.inf)
        for node, weight in zip(*scipy.special.roots_hermitenorm(_HERMITE_NODES), strict=True):
            eta = mode + node * width
            term = family.log_density(y, eta) + (node**2 - ((eta - mean) / sd) ** 2) / 2
            total = np.logaddexp(total, term + np.log(weight))
        return np.asarray(total + np.log(width / sd / np.sqrt(2 * np.pi)))

    def crps(self, y: np.ndarray) -> np.ndarray:
        """The integral of F^2 below y and of (1 - F)^2 above it, where F(y) = P(Y <= y)."""
        expected, spread, noise = self.family.moments(self.mean, self.sd)
        if self.is_binary:
            return np.asarray((y - expected) ** 2)
        chances, counts = (_NEGLIGIBLE_TAIL, 1 - _NEGLIGIBLE_TAIL), self.family.is_discrete
        low, high = (self._quantile(chance, expected, spread + noise) for chance in chances)
        inside = np.clip(y, low, high)
        total, family = np.abs(y - inside), self.family
        for start, stop, ideal in ((low, inside, 0), (inside, high, 1)):
            edges = family.mean(np.linspace(family.start(start), family.start(stop), _STRIPS + 1))
            edges = edges * (1 + 1 / family.largest) - family.floor  # this undoes `start`
            edges = np.rint(edges) if counts else np.maximum(edges, 0)
            for left, right in pairwise(edges):
                rows = np.flatnonzero(right > left)
                middle = (left[rows] + right[rows] - counts) / 2
                total[rows] += (right - left)[rows] * (self.take(rows).at_most(middle) - ideal) ** 2
        return np.asarray(total)

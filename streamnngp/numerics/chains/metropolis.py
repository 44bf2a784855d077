"""A Metropolis-Hastings sampler for a costly density of a few dimensions.

Most proposals are independent draws from a Student t, which starts as the Laplace approximation
and is refitted during warm-up. A few come from a far wider one, to find other modes. The rest are
random-walk steps, which free a chain from any tail that both cover badly. Nothing adapts after
warm-up.
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

Density = Callable[[np.ndarray], tuple[float, Any]]  # the log density, and what to yield there

_DEGREES = 5
_WIDE_SHARE, _WIDE_SCALE = 0.15, 2.5
_WALK_EVERY = 8
_DIFFERENCE = 0.05
_LEAST_CURVATURE = 0.25
_PRIOR_POINTS = 10  # how many effective points the old proposal counts as in a refit


class Proposal(NamedTuple):
    """A Student t with the scale matrix root root', mixed with a wide one."""

    center: np.ndarray
    root: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        white = rng.standard_normal(len(self.center)) * np.sqrt(_DEGREES / rng.chisquare(_DEGREES))
        wide = rng.random() < _WIDE_SHARE
        return self.center + (_WIDE_SCALE * white if wide else self.root @ white)

    def dispersed(self, rng: np.random.Generator) -> np.ndarray:
        """A start for a chain, spread enough for R-hat to mean something."""
        return self.center + 2 * self.root @ rng.standard_normal(len(self.center))

    def log_density(self, point: np.ndarray) -> float:
        offset = point - self.center
        near = _log_student(np.linalg.solve(self.root, offset)) - np.linalg.slogdet(self.root)[1]
        wide = _log_student(offset / _WIDE_SCALE) - len(point) * np.log(_WIDE_SCALE)
        return float(np.logaddexp(np.log(1 - _WIDE_SHARE) + near, np.log(_WIDE_SHARE) + wide))

    def refitted(self, points: np.ndarray, log_importance: np.ndarray) -> "Proposal":
        """The proposal, moved towards the importance-weighted moments of its own draws."""
        if not np.isfinite(log_importance).any():
            return self
        importance = scipy.special.softmax(log_importance)
        trust = 1 / (1 + _PRIOR_POINTS * importance @ importance)
        center = self.center + trust * (importance @ points - self.center)
        spread = (points - center).T * importance @ (points - center)
        scale = trust * spread + (1 - trust) * self.root @ self.root.T
        return Proposal(center, np.linalg.cholesky(scale))


def _log_student(white: np.ndarray) -> float:
    return -(_DEGREES + len(white)) / 2 * np.log1p(white @ white / _DEGREES)


def mode_of(density: Density, start: np.ndarray) -> np.ndarray:
    simplex = start + 0.5 * np.eye(len(start) + 1, len(start), -1)
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.02, "maxfev": 200}
    return scipy.optimize.minimize(
        lambda point: min(-density(point)[0], 1e300), start, method="Nelder-Mead", options=options
    ).x


def laplace(density: Density, start: np.ndarray) -> Proposal:
    mode = mode_of(density, start)
    steps, peak = _DIFFERENCE * np.eye(len(mode)), density(mode)[0]

    def bend(step: np.ndarray) -> float:
        return (2 * peak - density(mode + step)[0] - density(mode - step)[0]) / _DIFFERENCE**2

    curvature = np.empty_like(steps)
    for i, j in combinations_with_replacement(range(len(mode)), 2):
        mixed = i != j and (bend(steps[i] + steps[j]) - bend(steps[i] - steps[j])) / 4
        curvature[i, j] = curvature[j, i] = bend(steps[i]) if i == j else mixed
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
    return Proposal(mode, vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE)))


def sample(
    density: Density, proposal: Proposal, rng: np.random.Generator, warmup: int, samples: int
) -> Iterator[Any]:
    """What `density` gives at each of a chain's states after warm-up."""
    height, found = density(point := proposal.dispersed(rng))
    if not np.isfinite(height):
        height, found = density(point := proposal.center)
    tried: list[tuple[np.ndarray, float]] = []
    for iteration in range(warmup + samples):
        if iteration in (warmup // 3, warmup) and tried:
            proposal, tried = proposal.refitted(*map(np.array, zip(*tried, strict=True))), []
        if walks := iteration % _WALK_EVERY == 0:
            candidate = point + 1.5 * proposal.root @ rng.standard_normal(len(point))
        else:
            candidate = proposal.draw(rng)
        new_height, new_found = density(candidate)
        ratio = new_height - height
        if not walks:
            forward = proposal.log_density(candidate)
            ratio += proposal.log_density(point) - forward
            if iteration < warmup:
                tried.append((candidate, new_height - forward))
        if ratio > -rng.exponential():
            point, height, found = candidate, new_height, new_found
        if iteration >= warmup:
            yield found

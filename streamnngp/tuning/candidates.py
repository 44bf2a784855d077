"""Models worth trying, each with its parameters estimated."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamnngp.models.settings import Settings, parameters_of
from streamnngp.tuning.likelihood import Estimate, Objective
from streamnngp.tuning.parameters import Parameters
from streamnngp.tuning.request import Request
from streamnngp.tuning.sample import Sample

# One scale of any smoothness; two scales, with the broad one rough or smooth.
FAMILIES = ("matern", "matern32+exponential", "matern32+matern32")
_NAMED = {"matern32": 1.5, "matern52": 2.5}


class Candidate(NamedTuple):
    estimate: Estimate
    for_gaps: bool  # whether gaps were part of its objective
    gap_crps: float

    @property
    def name(self) -> str:
        return self.estimate.settings.kernel + " fitted to gaps" * self.for_gaps


@dataclass(frozen=True)
class Estimator:
    sample: Sample
    request: Request
    spacing: float

    @property
    def decays(self) -> tuple[float, float]:
        """Beyond these the data cannot tell one decay from another."""
        return 0.3 / self.sample.extent, 10 / max(self.spacing, 1e-7 * self.sample.extent)

    def starting(self, base: Settings, kernel: str) -> Settings:
        """A guess for a kernel, from the estimate for a single rough one."""
        guess = replace(base, kernel=kernel, delta2=max(base.delta2, 1e-4))
        if "smoothness" in parameters_of(kernel):
            guess = replace(guess, smoothness=0.8)
        if "+" in kernel:
            broad = min(max(base.phi, 10 / self.sample.extent), 0.1 / self.spacing)
            guess = replace(guess, phi=0.4 / self.spacing, phi2=broad, share=0.07)
        elif kernel != "exponential":
            guess = replace(guess, phi=max(2 * base.phi, 10 / self.sample.extent))
        return self.request.settings(guess)

    def estimate(self, start: Settings, anisotropy: bool, for_gaps: bool = False) -> Estimate:
        parameters = Parameters(start, self.request.free(start, anisotropy), self.decays)
        return Objective.on(self.sample, start.trend, for_gaps).optimize(parameters)

    def judged(self, estimate: Estimate, for_gaps: bool = False) -> Candidate:
        settings = estimate.settings
        score = Objective.on(self.sample, settings.trend, with_gaps=True).gap_crps(settings)
        return Candidate(estimate, for_gaps, score if np.isfinite(score) else np.inf)

    def family(self, kernel: str, base: Estimate, anisotropy: bool) -> list[Candidate]:
        """None, unless the likelihood finds the kernel's extra parameters worth their price."""
        likeliest = self.estimate(self.starting(base.settings, kernel), anisotropy)
        if not likeliest.bic < base.bic:
            return []
        found = [self.judged(self._named(likeliest, anisotropy))]
        return [*found, self.judged(self.estimate(likeliest.settings, anisotropy, True), True)]

    def _named(self, estimate: Estimate, anisotropy: bool) -> Estimate:
        """A Matern's closed form, where that does as well."""
        for kernel, smoothness in _NAMED.items():
            if abs(np.log((estimate.settings.smoothness or 0.5) / smoothness)) < 0.25:
                start = replace(estimate.settings, kernel=kernel, smoothness=None)
                return min(estimate, self.estimate(start, anisotropy), key=lambda each: each.bic)
        return estimate

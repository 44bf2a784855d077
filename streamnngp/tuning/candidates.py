"""Models worth trying, each with its parameters estimated."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamnngp.model.model import Model
from streamnngp.numerics.kernels import Sum, Term, parameters_of
from streamnngp.tuning import neighborhoods
from streamnngp.tuning.choices import Choices
from streamnngp.tuning.likelihood import Estimate, Objective
from streamnngp.tuning.method import Method
from streamnngp.tuning.parameters import Parameters
from streamnngp.tuning.sample import Sample

# One range with any smoothness, and two ranges of which the longer is rough or smooth.
RICHER_KERNELS = ("matern", "matern32+exponential", "matern32+matern32")
# Times the data's extent. A longer range predicts no better between observations, but it lets the
# intercept, to which the map returns far from them, drift outside their values.
_LEAST_DECAY = 1.5
_MOST_VARIANCE, _HARMLESS_LOG_VARIANCE = 1.5, 0.5  # times that of the data; and outright
_SHORTENINGS = 4
_SETTLINGS = 3


class Candidate(NamedTuple):
    estimate: Estimate
    for_gaps: bool  # whether gaps were part of its objective
    gap_crps: float

    @property
    def name(self) -> str:
        return self.estimate.model.field.kernel.name + " fitted to gaps" * self.for_gaps


@dataclass(frozen=True)
class Tuner:
    """Estimates parameters on a sample, leaving the user's choices as they are."""

    sample: Sample
    choices: Choices
    method: Method
    spacing: float  # the typical distance from a location to the nearest other
    moving: tuple[str, ...] = ()  # those of `drift` and `axis_scales` that are estimated too
    bounds: tuple[float, float] | None = None  # on the decays, if the sample's extent is no guide

    @property
    def decays(self) -> tuple[float, float]:
        """The least and the most. Beyond them the data cannot tell one decay from another."""
        extent = self.sample.extent
        return self.bounds or (_LEAST_DECAY / extent, 10 / max(self.spacing, 1e-7 * extent))

    def free(self, start: Model, anisotropy: bool = False) -> tuple[str, ...]:
        """The parameters to estimate."""
        names = [name for name in start.parameters if name not in self.choices.values]
        anisotropy |= self.choices.get("anisotropy") == "auto"
        return (*names, *self.moving, *["anisotropy"] * anisotropy)

    def looks_for(self, name: str, *unless: str) -> bool:
        """Whether to try a term of the model. By default that is done `unless` these are chosen."""
        is_open = not any(each in self.choices for each in (name, "phi", *unless))
        is_able = self.choices.takes(name, "auto") and self.method.name in ("auto", "likelihood")
        return is_able and (is_open or self.choices.get(name) == "auto")

    def starting(self, base: Model, kernel: str) -> Model:
        """A guess for a kernel, from the estimate for a single rough one."""
        phi, longest = base.field.kernel.phi, 10 / self.sample.extent
        starts = {name: each.start or phi for name, each in parameters_of(kernel).items()}
        guess = base.changed(kernel=kernel, delta2=max(base.likelihood.delta2, 1e-4), **starts)
        if isinstance(guess.field.kernel, Sum):
            broad = min(max(phi, longest), 0.1 / self.spacing)
            guess = guess.changed(phi=0.4 / self.spacing, phi2=broad)
        elif kernel != base.field.kernel.name:
            guess = guess.changed(phi=max(2 * phi, longest))
        return self.choices.over(guess)

    def with_nugget(self, start: Model) -> Model:
        """From a nugget of nearly nothing, the likelihood would be too flat to move."""
        return self.choices.over(start.changed(delta2=max(start.likelihood.delta2, 1e-3)))

    def estimate(self, start: Model, anisotropy: bool, for_gaps: bool = False) -> Estimate:
        """The range is shortened for as long as sigma2 is more than the data supports."""
        objective = Objective.on(self.sample, start.mean.trend, for_gaps)
        free, most = self.free(start, anisotropy), self.decays[1]
        found = objective.optimize(Parameters(start, free, self.decays))
        for _ in range(_SHORTENINGS):
            if (excess := found.sigma2 / self._most_sigma2(start, for_gaps)) <= 1:
                break
            options = found.model.options()
            slowest = min(options[name] for name in ("phi", "phi2") if options.get(name))
            if (least := slowest * max(excess**0.7, 1.2)) >= most:
                break
            found = objective.optimize(Parameters(found.model, free, (least, most)))
        return found

    def settled(self, start: Model) -> Estimate:
        """By likelihood. The neighbour sets are found again for as long as the metric moves."""
        for _ in range(_SETTLINGS):
            neighborhoods.select(self.sample, start)
            before, start = _scales(start), (found := self.estimate(start, False)).model
            if np.abs(np.log(_scales(start) / before)).max(initial=0) < np.log(2):
                break
        return found

    def _most_sigma2(self, model: Model, for_gaps: bool) -> float:
        """Far from data, a logarithm's variance multiplies the mean by exp(sigma2 / 2).

        And the widest gaps are few, so a fit to them can make up a broad field that is not there.
        """
        log = model.likelihood.transform == "log"
        if not (log or for_gaps) or {"phi", "phi2"} & set(self.choices.given):
            return np.inf
        variance = self.sample.whole.statistics.variables.covariance.diagonal()[int(log)]
        return float(max(_MOST_VARIANCE * variance, _HARMLESS_LOG_VARIANCE * log, 1e-300))

    def judged(self, estimate: Estimate, for_gaps: bool = False) -> Candidate:
        model = estimate.model
        score = Objective.on(self.sample, model.mean.trend, with_gaps=True).gap_crps(model)
        return Candidate(estimate, for_gaps, score if np.isfinite(score) else np.inf)

    def candidates(self, kernel: str, base: Estimate, anisotropy: bool) -> list[Candidate]:
        """The kernel estimated in both ways, or nothing if BIC does not prefer it to the base."""
        likeliest = self.estimate(self.starting(base.model, kernel), anisotropy)
        if not likeliest.bic < base.bic:
            return []
        found = [self.judged(self._simplified(likeliest, anisotropy))]
        return [*found, self.judged(self.estimate(likeliest.model, anisotropy, True), True)]

    def _simplified(self, estimate: Estimate, anisotropy: bool) -> Estimate:
        """A special case of the kernel, where one is near and does as well."""
        kernel = estimate.model.field.kernel
        if not isinstance(kernel, Term):
            return estimate
        for smoothness, name in kernel.special_cases.items():
            if abs(np.log(kernel.smoothness / smoothness)) < 0.25:
                special = self.estimate(estimate.model.changed(kernel=name), anisotropy)
                return min(estimate, special, key=lambda each: each.bic)
        return estimate


def _scales(model: Model) -> np.ndarray:
    return np.array([model.field.time_scale or 1.0, *(model.field.axis_scales or ())])

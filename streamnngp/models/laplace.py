"""The latent NNGP for presences, counts and positive amounts, by Laplace's approximation.

    y ~ family(eta)      eta = offset + X beta + w      w ~ N(0, sigma2 Q^-1)

Near any eta, the log density of y is like that of a normal *working response* eta + slope / W with
precision W, its curvature. That is the conjugate model with tau2 = 1, so delta2 is 1 / sigma2, and
solving it is one step of Newton's method. At the mode, the last of these models stands for the
posterior. It is not exact, and sigma2 is held fixed.

The true posterior is skewed: for rare presences, its mode overstates their number by half. To first
order, its mean is what one more step gives if each slope is lowered by Var(eta) W' / 2.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamnngp.engine.system import System
from streamnngp.engine.workspace import Workspace
from streamnngp.errors import ConvergenceError
from streamnngp.models.design import LINK_PRIOR_SD, Design
from streamnngp.models.interface import SAMPLER_OPTIONS, Change, Chunks, labelled
from streamnngp.models.latent import Latent
from streamnngp.models.settings import DEFAULTS, Settings
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics.conjugate import Posterior
from streamnngp.options.model import DISPERSED

_MOST_STEPS = 100
_SETTLED = 0.01  # the largest change in eta; one more step then leaves about its square
_ROUGH = 1e-3  # the solver's error while eta still moves by 1, and less in proportion
_CERTAIN = 1e12  # the shape of an inverse gamma that stands for a fixed sigma2
# The only values of these options that a family can have.
_PLAIN = {
    "transform": ("none", "auto"),
    "limits": ((None, None), "auto"),
    "variance": ("constant",),
    "noise": ("gaussian",),
    "far_field": ("free",),
    "patterns": ("none",),
    "nearby_steps": ("all",),
}


class Mode(NamedTuple):
    gram: np.ndarray  # G of the last solve, with beta's prior
    beta: np.ndarray


def newton(system: System, spec: Specification, chunks: Chunks, settled: float) -> Mode:
    """Step until no eta moves by more than `settled`. The system is left weighted at the mode."""
    moved = 1.0
    for _ in range(_MOST_STEPS):
        gram = spec.prior_gram + system.smooth(roughly=_ROUGH * min(moved, 1.0))
        beta = _posterior(gram, spec).beta
        if (moved := system.reweigh(chunks, beta)) <= settled:
            return Mode(gram, beta)
    raise ConvergenceError(
        f"The posterior's mode was not found in {_MOST_STEPS} steps; try a larger --delta2."
    )


def _posterior(gram: np.ndarray, spec: Specification) -> Posterior:
    found = Posterior.from_gram(gram, 0, _CERTAIN, 0.0)
    return found._replace(scale=(_CERTAIN - 1) / spec.settings.delta2)


@dataclass(frozen=True)
class Laplace(Latent):
    family: str
    can_adapt = False

    def solve(self, system: System, spec: Specification, chunks: Chunks) -> Fit:
        """Without chunks, the system has the working responses of an earlier fit."""
        system.factor(spec.settings.kernel, spec.settings.delta2)
        if chunks:
            mode = newton(system, spec, chunks, _SETTLED)
            if spec.settings.laplace == "mean":
                system.reweigh(chunks, mode.beta, _posterior(mode.gram, spec).root)
        posterior = _posterior(spec.prior_gram + system.smooth(), spec)
        system.draw(spec.draws, spec.settings.seed)
        effort = {"errors": system.errors, "draw_iterations": system.draw_iterations}
        fit = spec.fitted(posterior, system.graph.locations, len(system.graph.tiles), **effort)
        return replace(fit, warnings=_about_coefficients(fit))

    def completed(self, settings: Settings, design: Design) -> Settings:
        return replace(settings, laplace=settings.laplace or DEFAULTS["laplace"])

    def refit_near(self, work: Workspace, spec: Specification, change: Change) -> None:
        """New data changes the old rows' weights too."""

    def takes(self, option: str, value: Any) -> bool:
        if option in _PLAIN:
            return value in _PLAIN[option]
        if option == "dispersion":
            return self.family in DISPERSED
        return option not in SAMPLER_OPTIONS

    def estimates(self, fit: Fit) -> dict[str, float | None]:
        return super().estimates(fit) | {"sigma2": 1 / fit.settings.delta2, "tau2": None}

    def summary(self, fit: Fit) -> dict[str, Any]:
        sigma2 = 1 / fit.settings.delta2
        fixed = {"sigma2": labelled((sigma2, 0, sigma2, sigma2)), "tau2": None}
        return super().summary(fit) | fixed | {"warnings": list(fit.warnings)}


def _about_coefficients(fit: Fit) -> tuple[str, ...]:
    sizes = np.abs(fit.posterior.beta[1:])
    if fit.settings.beta_prior is not None or sizes.max(initial=0) < 2 * LINK_PRIOR_SD:
        return ()
    return (
        f"The coefficient of {fit.design.names[1 + int(sizes.argmax())]} is so large that the "
        "covariates may together separate the values, and then only the prior keeps it finite; "
        "--beta-prior sets that prior",
    )

"""A model made definite for some data, and what fitting it leaves beside its arrays."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamnngp.engine.tiling import Chunk
from streamnngp.errors import InputError
from streamnngp.models.design import Design
from streamnngp.models.observations import Observations
from streamnngp.models.settings import SAMPLED, Settings
from streamnngp.numerics.conjugate import Posterior
from streamnngp.numerics.geometry import Space, anisotropy_stretch
from streamnngp.records import Batch

_CHAINS, _SAMPLES = 4, 500
_LEAST_STATES = 64


@dataclass(frozen=True)
class Specification:
    settings: Settings  # with every default filled in
    space: Space
    design: Design
    observations: int

    @property
    def draws(self) -> int:
        return self.settings.draws or 0

    @property
    def states(self) -> int:
        """How many samples of w a sampler keeps. Even its means need some."""
        kept = (self.settings.chains or _CHAINS) * (self.settings.samples or _SAMPLES)
        return min(max(self.draws, _LEAST_STATES), kept)

    def chunks(self, readers: Iterable[Callable[[], Batch]]) -> list[Chunk]:
        return [partial(self.design.rows, self.space, read) for read in readers]

    def update(self, gram: np.ndarray) -> Posterior:
        """The posterior, from the data's G."""
        assert self.settings.sigma2_prior is not None
        gram = gram + self.design.prior_gram(self.settings.beta_prior)
        return Posterior.from_gram(gram, self.observations, *self.settings.sigma2_prior)


def specify(data: Observations, settings: Settings) -> Specification:
    """Fill in the defaults, and refuse what cannot be fitted before any work is done."""
    count = data.statistics.count
    design = Design.for_data(data, settings.trend, settings.transform, settings.beta_prior is None)
    design.prior_gram(settings.beta_prior)
    if settings.model == "linear":
        prior = settings.tau2_prior or settings.sigma2_prior or (2.0, design.residual_variance)
        settings = replace(settings, delta2=1.0, neighbors=1, sigma2_prior=prior)
    prior = settings.sigma2_prior or (2.0, design.residual_variance / (1 + settings.delta2))
    if prior[0] + count / 2 <= 2:
        raise InputError(
            f"With {count} observation(s), sigma2 has no finite posterior sd; use a "
            "--sigma2-prior whose shape is 2 or more."
        )
    if "spherical" in settings.kernel and len(data.center) + data.has_time > 3:
        raise InputError(
            "The spherical kernel is valid in up to 3 dimensions; use another --kernel."
        )
    # More draws than most uses need, where they cost little.
    draws = (256 if count <= 50_000 else 64) if settings.draws is None else settings.draws
    if settings.model in SAMPLED:
        settings, draws = _sampler_defaults(settings, draws)
    settings = replace(settings, sigma2_prior=prior, draws=draws)
    return Specification(settings, space_for(data, settings), design, count)


def _sampler_defaults(settings: Settings, draws: int) -> tuple[Settings, int]:
    chains, samples = settings.chains or _CHAINS, settings.samples or _SAMPLES
    if (settings.draws or 0) > chains * samples:
        raise InputError(
            f"{chains} chain(s) of {samples:,} samples cannot give {draws:,} draws; lower --draws, "
            "or raise --samples."
        )
    return replace(settings, chains=chains, samples=samples), min(draws, chains * samples)


def space_for(data: Observations, settings: Settings) -> Space:
    if settings.time_scale is not None and not data.has_time:
        raise InputError("--time-scale needs times; ingest into a new store with --time NAME.")
    stretch = None
    if settings.anisotropy is not None and settings.anisotropy[0] != 1:
        if len(data.coordinate_names) != 2:
            raise InputError("--anisotropy needs two coordinates; rescale the coordinates instead.")
        stretch = anisotropy_stretch(data.geometry, data.center, *settings.anisotropy)
    return Space(data.geometry, stretch, settings.time_scale)


@dataclass(frozen=True)
class Fit(Specification):
    posterior: Posterior
    locations: int
    tiles: int
    errors: tuple[float, ...] = ()  # of the solve for the mean, after each iteration
    draw_iterations: int = 0  # the most that a block of draws took
    log_evidence: float | None = None
    recall: float | None = None  # of an approximate neighbour search
    # A sampled model's summaries and diagnostics. Its `posterior` then only matches the samples'
    # moments, its settings' phi is the posterior mean, and delta2 that of tau2 over sigma2's.
    sampling: dict[str, Any] | None = None

    def estimates(self) -> dict[str, float | None]:
        """One figure for each of phi, delta2, sigma2 and tau2; None where the model has none."""
        variance, settings = self.posterior.sigma2, self.settings
        if settings.model == "linear":
            return {"phi": None, "delta2": None, "sigma2": 0.0, "tau2": variance}
        tau2 = variance * settings.delta2
        return {"phi": settings.phi, "delta2": settings.delta2, "sigma2": variance, "tau2": tau2}

    def to_json(self) -> dict[str, Any]:
        posterior = {
            key: np.asarray(each).tolist() for key, each in self.posterior._asdict().items()
        }
        return vars(self) | {
            "settings": self.settings.to_json(),
            "space": vars(self.space),
            "design": self.design.to_json(),
            "posterior": posterior,
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Fit":
        beta, root, shape, scale = (content["posterior"][key] for key in Posterior._fields)
        nested: dict[str, Any] = {
            "settings": Settings.checked(**content["settings"]),
            "space": Space(**content["space"]),
            "design": Design.from_json(content["design"]),
            "posterior": Posterior(np.array(beta), np.array(root), shape, scale),
        }
        return cls(**content | nested)

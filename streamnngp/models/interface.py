"""What every model offers. Code outside a model's own module asks it, and never checks its name."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from streamnngp.engine.graph import NeighborGraph
from streamnngp.engine.system import System
from streamnngp.engine.tiling import Rows
from streamnngp.engine.workspace import Workspace
from streamnngp.models import STATISTICS
from streamnngp.models.design import Design
from streamnngp.models.outputs import Outputs, Sites
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Fit, Specification
from streamnngp.options.model import FAMILY_OPTIONS
from streamnngp.storage.shelves import Shelf

SAMPLER_OPTIONS = ("tau2_prior", "phi_prior", "chains", "samples")
Chunks = Sequence[Callable[..., Rows]]


class Change(NamedTuple):
    """What has been added and removed since a fit."""

    old: Fit
    old_shelf: Shelf
    size: int  # in observations, added and removed together
    rows: Callable[[Specification], Rows]  # reads them; those removed get negative weights
    staging: Shelf  # for intermediate files


class Model(ABC):
    """A model needs a name, `fit` and `predict`. The other defaults suit a conjugate NNGP."""

    name: ClassVar[str]
    has_field: ClassVar[bool] = True  # a spatial field, and so a kernel to tune
    has_neighbors: ClassVar[bool] = True  # whether it conditions on neighbours alone
    is_sampled: ClassVar[bool] = False  # whether Markov chains sample phi and delta2
    is_joint: ClassVar[bool] = False  # whether targets can be predicted and drawn jointly
    can_adapt: ClassVar[bool] = False  # whether it has local variance and heavy-tailed noise
    is_costly: ClassVar[bool] = False  # whether each target takes dense algebra or a mixture
    stand_in: ClassVar[str] = "latent"  # the conjugate NNGP that tuning and the report fit for it
    lighter: ClassVar[str | None] = None  # the model to suggest if this one is too large for a task
    ignores: ClassVar[tuple[str, ...]] = ()  # options that it accepts and does not depend on,
    ignores_because: ClassVar[str] = ""  # and the reason

    @abstractmethod
    def fit(
        self, work: Workspace, spec: Specification, graph: NeighborGraph, chunks: Chunks
    ) -> Fit:
        """Fit, and put on `work.shelf` what `predict` needs. `graph` was built from `chunks`."""

    @abstractmethod
    def predict(self, fit: Fit, shelf: Shelf, sites: Sites, draws: int) -> Outputs:
        """The outputs at some targets, as responses: a logarithm is not yet undone."""

    def refitter(
        self, work: Workspace, graph: NeighborGraph, chunks: Chunks, tolerance: float
    ) -> Callable[[Specification], Fit]:
        """A function that fits this graph with any parameters, and may reuse work between calls."""
        return lambda spec: self.fit(work, spec, graph, chunks)

    def solve(self, system: System, spec: Specification, chunks: Chunks) -> Fit:
        """For a model that `is_joint`: its fit on a system that may have targets in its graph."""
        raise NotImplementedError

    def refit_near(self, work: Workspace, spec: Specification, change: Change) -> Fit | None:
        """The fit after a change, if that can be had more cheaply than from scratch."""
        return None

    def takes(self, option: str, value: Any) -> bool:
        if (option, value) in (("variance", "local"), ("noise", "student")):
            return self.can_adapt
        if (option, value) == ("patterns", "auto") or (option == "nearby_steps" and value != "all"):
            return self.is_joint
        if option in ("barrier", "barrier_where") and value != "none":
            return self.has_field and self.has_neighbors and not self.is_sampled
        if (option, value) == ("far_field", "level"):
            return not self.is_sampled
        return option not in FAMILY_OPTIONS and (self.is_sampled or option not in SAMPLER_OPTIONS)

    def completed(self, settings: Settings, design: Design) -> Settings:
        """The settings with any defaults that are the model's own."""
        return settings

    def task_bytes(self, spec: Specification) -> int:
        """The memory that a task needs to hold all the data, or 0 if it works tile by tile."""
        return 0

    def has_variances(self, spec: Specification) -> bool:
        return True

    def most_draws(self, spec: Specification) -> int | None:
        """How many draws `predict` can give, or None for any number."""
        return None

    def estimates(self, fit: Fit) -> dict[str, float | None]:
        """One figure for each of phi, delta2, sigma2 and tau2; None where the model has none."""
        phi, delta2, sigma2 = fit.settings.kernel.phi, fit.settings.delta2, fit.posterior.sigma2
        return {"phi": phi, "delta2": delta2, "sigma2": sigma2, "tau2": delta2 * sigma2}

    def summary(self, fit: Fit) -> dict[str, Any]:
        """The posterior, as `fit` reports it."""
        betas = fit.posterior.linear_summary(*fit.design.to_users_units())
        sigma2 = fit.posterior.sigma2_summary()
        return {
            "beta": dict(zip(fit.design.names, map(labelled, betas), strict=True)),
            "sigma2": labelled(sigma2),
            "tau2": labelled(fit.settings.delta2 * sigma2),
        }

    def paired_samples(self, fit: Fit, shelf: Shelf, draws: int) -> np.ndarray:
        """The parameters behind each draw that `predict` makes, as an array (draws, 3 + p).

        The columns are phi, delta2, sigma2, and the coefficients of the standardised regressors.
        """
        posterior, settings = fit.posterior, fit.settings
        sigma, normals = posterior.draw(settings.seed, draws)
        spread = posterior.root @ normals.reshape(len(posterior.beta), -1)
        fixed = np.tile([settings.kernel.phi, settings.delta2], (draws, 1))
        return np.column_stack([fixed, sigma**2, posterior.beta + (sigma * spread).T])

    def chains(self, fit: Fit, shelf: Shelf) -> np.ndarray:
        """Those parameters by chain. ArviZ wants several chains, even of independent draws."""
        return self.paired_samples(fit, shelf, 4 * 500).reshape(4, 500, -1)


def labelled(figures: Iterable[float]) -> dict[str, float]:
    return dict(zip(STATISTICS, map(float, figures), strict=True))


def one_tile_bytes(spec: Specification) -> int:
    """What any model needs to have all the observations, with their neighbours, in one tile."""
    n = spec.observations
    return n * (1000 + 100 * min(spec.settings.neighbors, n) + 64 * len(spec.design.names))

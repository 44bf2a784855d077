"""A model made definite for some data, and what fitting it leaves beside its arrays."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np

from streamnngp.engine.graph import NeighborGraph, Sizes, build_graph
from streamnngp.engine.tiling import Chunk, Order, Rows
from streamnngp.engine.workspace import Workspace
from streamnngp.models.design import Design
from streamnngp.models.observation_models import ObservationModel, observation_model_from_json
from streamnngp.models.settings import Settings
from streamnngp.numerics.barriers import Barrier
from streamnngp.numerics.conjugate import Posterior
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.metric import Metric
from streamnngp.options import checked
from streamnngp.options.model import ModelOptions
from streamnngp.records import Batch

Reader = Callable[[], Batch]


@dataclass(frozen=True)
class Specification:
    settings: Settings  # with every default filled in
    metric: Metric
    design: Design
    observation_model: ObservationModel
    observations: int
    barrier: Barrier | None = field(default=None, kw_only=True)  # a saved fit is given it anew

    @property
    def draws(self) -> int:
        return self.settings.draws or 0

    @property
    def logarithmic(self) -> bool:
        return self.observation_model.logarithmic

    @property
    def ordering(self) -> Order:
        return Order(self.settings.ordering, self.barrier)

    @property
    def limits(self) -> tuple[float, float] | None:
        low, high = self.settings.limits or (None, None)
        if low is None and high is None:
            return None
        return -np.inf if low is None else low, np.inf if high is None else high

    @property
    def sigma2_prior(self) -> tuple[float, float]:
        assert self.settings.sigma2_prior is not None
        return self.settings.sigma2_prior

    @property
    def prior_gram(self) -> np.ndarray | float:
        """The term that beta's prior adds to G."""
        if self.settings.beta_prior is None and self.design.prior_sds:
            precisions = 1 / np.square(self.design.prior_sds)
            return np.diag(np.r_[precisions / self.settings.delta2, 0.0])
        return self.design.prior_gram(self.settings.beta_prior)

    def shelf_bytes(self, rows: int, draws: int) -> int:
        """About the most that a fit's shelves hold at once, with so many draws among them."""
        columns = len(self.design.trend_axes) + len(self.design.names) + 2
        survey = self.settings.adapts * (250 + 4 * self.settings.neighbors + 16 * columns)
        survey += self.settings.has_family * (60 + 24 * columns)
        return rows * (150 + 26 * self.settings.neighbors + 40 * columns + 5 * draws + survey)

    def changed(self, **options: Any) -> Self:
        """With other values for options that change neither metric, barrier nor design."""
        return replace(self, settings=self.settings.changed(**options))

    def rows(
        self, read: Reader, signal: np.ndarray | None = None, variance: np.ndarray | float = 0.0
    ) -> Rows:
        """Observations as the engine takes them. It gives the last two when it reweighs them."""
        batch, offset = read(), self.design.offset
        embedded = embed(self.metric.geometry, batch.coordinates)
        points = self.metric.place(embedded, batch.time)
        regressors = self.design.regressors(embedded, batch.covariates)
        signal = None if signal is None else offset + signal
        weight, response = self.observation_model.working(
            batch, signal, variance / self.settings.delta2
        )
        return Rows(points, weight, np.column_stack([regressors, response - offset]))

    def chunks(self, readers: Iterable[Reader]) -> list[Callable[..., Rows]]:
        return [partial(self.rows, read) for read in readers]

    def graph(self, work: Workspace, chunks: Sequence[Chunk], targets: int = 0) -> NeighborGraph:
        """`targets` counts the chunks' rows that are places to predict at rather than data."""
        settings, design = self.settings, self.design
        dimensions = len(design.trend_axes) + (self.metric.time_scale is not None)
        columns = len(design.names) + 1
        sizes = Sizes(self.observations + targets, dimensions, columns, self.draws, targets > 0)
        return build_graph(work, chunks, sizes, settings.neighbors, self.ordering, settings.search)

    def posterior_given(self, gram: np.ndarray) -> Posterior:
        """Of beta and sigma2, from the data's G."""
        gram = self.design.levelled(gram + self.prior_gram)
        return Posterior.from_gram(gram, self.observations, *self.sigma2_prior)

    def fitted(self, posterior: Posterior, locations: int, tiles: int, **facts: Any) -> "Fit":
        own = {each.name: getattr(self, each.name) for each in fields(Specification)}
        return Fit(**own, posterior=posterior, locations=locations, tiles=tiles, **facts)


@dataclass(frozen=True)
class Fit(Specification):
    posterior: Posterior
    locations: int
    tiles: int
    errors: tuple[float, ...] = ()  # of the solve for the mean, after each iteration
    draw_iterations: int = 0  # the most that any draw took
    log_evidence: float | None = None
    recall: float | None = None  # of an approximate neighbour search
    warnings: Sequence[str] = ()  # about observations that leave the answer to the prior
    # A sampled model's summaries and diagnostics. For such a model, `posterior` has only the
    # samples' means and variances, and phi and delta2 in `settings` are posterior means.
    sampling: dict[str, Any] | None = None

    def to_json(self) -> dict[str, Any]:
        posterior = {
            key: np.asarray(each).tolist() for key, each in self.posterior._asdict().items()
        }
        return {name: each for name, each in vars(self).items() if name != "barrier"} | {
            "settings": self.settings.options(),
            "metric": vars(self.metric),
            "design": self.design.to_json(),
            "observation_model": vars(self.observation_model),
            "posterior": posterior,
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Fit":
        beta, root, shape, scale = (content["posterior"][key] for key in Posterior._fields)
        nested: dict[str, Any] = {
            "settings": Settings.of(checked(content["settings"], ModelOptions)),
            "metric": Metric(**content["metric"]),
            "design": Design.from_json(content["design"]),
            "observation_model": observation_model_from_json(content["observation_model"]),
            "posterior": Posterior(np.array(beta), np.array(root), shape, scale),
        }
        return cls(**content | nested)

"""A model is a mean, some layers and a likelihood. A fit is a model with its posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np

from streamnngp.errors import InputError
from streamnngp.model.family import likelihood_named
from streamnngp.model.layer import Layer
from streamnngp.model.likelihood import Likelihood, Normal
from streamnngp.model.mean import Mean
from streamnngp.model.observations import Observations
from streamnngp.model.parts import Part, derived
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.kernels import Parameter
from streamnngp.numerics.statistics.conjugate import Regression
from streamnngp.options import checked, flag_of
from streamnngp.options.model import DEFAULTS, TIME_OPTIONS, UNSET, WITHOUT_PATTERNS, ModelOptions
from streamnngp.records import Reader
from streamnngp.spatial.tiling import Rows


@dataclass(frozen=True, kw_only=True)
class Steps(Part):
    """How time is divided, and what informs each step."""

    patterns: str = DEFAULTS["patterns"]
    time_step: str | None = None
    step_start: str | None = None
    nearby_steps: int | None = None  # None for all

    @property
    def has_patterns(self) -> bool:
        return self.patterns == "auto"


@dataclass(frozen=True)
class Model(Part):
    """`of` makes one from options. It must be made definite `for_data` before it is fitted."""

    mean: Mean = Mean()
    layers: tuple[Layer, ...] = (Layer(),)  # the field that a map shows comes first
    likelihood: Likelihood = Normal()
    steps: Steps = Steps()
    method: str = DEFAULTS["model"]  # the way of inference
    draws: int | None = None
    seed: int = DEFAULTS["seed"]
    chains: int | None = None
    samples: int | None = None

    observations: int = derived(0)

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Model":
        """From checked options. Parameters that the kernel or family lacks are left out."""
        return Model().given(options)

    def given(self, options: Mapping[str, Any]) -> Self:
        given = {name: value for name, value in options.items() if value is not None}
        if given.get("nearby_steps") == "all":
            del given["nearby_steps"]
        if given.get("patterns") == "auto":  # a step is then one time, and stands alone
            given = {name: given[name] for name in given.keys() - WITHOUT_PATTERNS}
        likelihood, family = self.likelihood, given.get("family", DEFAULTS["family"])
        likelihood = likelihood if likelihood.family == family else likelihood_named(family)
        parts = {"mean": self.mean, "likelihood": likelihood, "steps": self.steps}
        own = {name: part.given(given) for name, part in parts.items()}
        layers, method = (self.field.given(given),), given.get("model", DEFAULTS["model"])
        return super().given(given | own | {"layers": layers, "method": method})

    def options(self) -> dict[str, Any]:
        """Every option by name, with None for those that have no value."""
        options = UNSET | {x: getattr(self, x) for x in ("draws", "seed", "chains", "samples")}
        for part in (self.mean, *self.layers, self.likelihood, self.steps):
            options |= part.options()
        return options | {"model": self.method}

    def changed(self, **options: Any) -> Self:
        """What it has derived from the data stays as it is."""
        return self.given(self.options() | options)

    def for_data(self, data: Observations) -> "Model":
        """Fill in what depends on the data, and refuse what cannot be fitted."""
        model, count = Model.of(options := self.options()), data.statistics.count
        for name in () if data.has_time else TIME_OPTIONS:
            if options[name] != DEFAULTS[name]:
                raise InputError(
                    f"{flag_of(name)} needs times; ingest into a new store with --time NAME."
                )
        likelihood = model.likelihood.for_data(data)
        mean = model.mean.for_data(data, likelihood.logarithmic, likelihood.level(data))
        variance = mean.prior_variance(likelihood.logarithmic) / (1 + likelihood.delta2)
        layers = tuple(layer.for_data(data, variance) for layer in model.layers)
        return replace(model, mean=mean, layers=layers, likelihood=likelihood, observations=count)

    @property
    def field(self) -> Layer:
        return self.layers[0]

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The numbers that it must be given, or that tuning estimates."""
        every = self.field.parameters | self.likelihood.parameters
        return {
            name: every[name] for name in ("phi", "delta2", "time_scale") if name in every
        } | every

    @property
    def adapts(self) -> bool:
        """Whether the variance or the weights are learned from the residuals."""
        return self.field.variance == "local" or self.likelihood.noise == "student"

    @property
    def prior_gram(self) -> np.ndarray | float:
        return self.mean.prior_gram(1 / self.likelihood.delta2)

    def shelf_bytes(self, rows: int, draws: int) -> int:
        """About the most that a fit's shelves hold at once, with so many draws among them."""
        columns, neighbors = self.mean.width + 1, self.field.neighbors
        survey = self.adapts * (250 + 4 * neighbors + 16 * columns)
        survey += self.likelihood.is_family * (60 + 24 * columns)
        return rows * (150 + 26 * neighbors + 40 * columns + 5 * draws + survey)

    def rows(
        self, read: Reader, signal: np.ndarray | None = None, variance: np.ndarray | float = 0.0
    ) -> Rows:
        """Observations as the solver takes them. It gives the last two when it reweighs them."""
        batch, offset, metric = read(), self.mean.offset, self.field.metric
        embedded = embed(metric.geometry, batch.coordinates)
        signal = None if signal is None else offset + signal
        weight, response = self.likelihood.working(batch, signal, variance)
        columns = [self.mean.regressors(embedded, batch.covariates), response - offset]
        return Rows(metric.place(embedded, batch.time), weight, np.column_stack(columns))

    def chunks(self, readers: Sequence[Reader]) -> list[Callable[..., Rows]]:
        return [partial(self.rows, read) for read in readers]

    def regression_given(self, gram: np.ndarray) -> Regression:
        """The posterior of beta and sigma2, from the data's G."""
        gram = self.mean.levelled(gram + self.prior_gram)
        if self.likelihood.is_family:
            return Regression.at_variance(gram, 1 / self.likelihood.delta2)
        return Regression.from_gram(gram, self.observations, *self.field.prior)

    def fitted(self, regression: Regression, locations: int, tiles: int, **facts: Any) -> "Fit":
        own = {each.name: getattr(self, each.name) for each in fields(Model)}
        return Fit(**own, regression=regression, locations=locations, tiles=tiles, **facts)


@dataclass(frozen=True)
class Fit(Model):
    draws: int = 0

    regression: Regression = derived(None)
    locations: int = derived(0)
    tiles: int = derived(0)
    errors: tuple[float, ...] = derived(())  # of the solve for the mean, after each iteration
    draw_iterations: int = derived(0)  # the most that any draw took
    log_evidence: float | None = derived(None)
    recall: float | None = derived(None)  # of an approximate neighbour search
    warnings: tuple[str, ...] = derived(())  # about observations that leave the answer to the prior
    # A sampled model's summaries and diagnostics. For such a model, `regression` has only the
    # samples' means and variances, and phi and delta2 are posterior means.
    sampling: dict[str, Any] | None = derived(None)

    def to_json(self) -> dict[str, Any]:
        parts = {"mean": self.mean.stored(), "likelihood": self.likelihood.stored()}
        layers = [layer.stored() for layer in self.layers]
        return {"options": self.options(), "layers": layers, **parts, "fit": self.stored()}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Fit":
        fit = cls().given(checked(content["options"], ModelOptions)).restored(content["fit"])
        return replace(
            fit,
            mean=fit.mean.restored(content["mean"]),
            layers=tuple(map(Layer.restored, fit.layers, content["layers"])),
            likelihood=fit.likelihood.restored(content["likelihood"]),
        )

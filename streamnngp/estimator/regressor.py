"""The estimator's parameters and methods, as scikit-learn expects them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import joblib
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from streamnngp import writers
from streamnngp.errors import InputError
from streamnngp.estimator.columns import Columns
from streamnngp.estimator.fitted import FittedModel
from streamnngp.estimator.weights import checked_weights
from streamnngp.models.choices import Choices
from streamnngp.models.prediction import has_variances
from streamnngp.models.registry import MODELS
from streamnngp.models.settings import DEFAULTS
from streamnngp.options import checked, checks, pick, warn_of_no_effect
from streamnngp.options.model import MAX_DRAWS, ModelOptions, TuningOptions
from streamnngp.records import Batch, StrPath, Variable
from streamnngp.tuning.method import Method

if TYPE_CHECKING:
    import xarray as xr

RENAMED = {
    "n_neighbors": "neighbors",
    "n_draws": "draws",
    "target_transform": "transform",
    "random_state": "seed",
}
_METHODS = ("neighbors", "joint")
_MODELS = [name for name, model in MODELS.items() if model.has_field and not model.is_sampled]


class NNGPRegressor(RegressorMixin, BaseEstimator):
    """Bayesian kriging with a nearest-neighbour Gaussian process.

    Parameters mean what the options of `streamnngp fit` do, and those left as None are tuned.
    `n_neighbors`, `n_draws`, `target_transform` and `random_state` stand for `--neighbors`,
    `--draws`, `--transform` and `--seed`.

    Parameters
    ----------
    model : "latent", "response" or "gp"
    geometry : "plane", "sphere" or "sinusoidal"
        The last two take longitude and latitude in degrees, and measure in km.
    covariates : names or positions of columns
        The columns of X that are regressors. The others are coordinates.
    tuning : "auto", "cv", "likelihood" or "variogram"
    method : "neighbors" or "joint"
        How `predict` works. "joint" is better inside gaps, but costs a second fit and makes a
        prediction depend slightly on the other targets.
    n_jobs : int
        Threads, counted as joblib does; by default one for each core.

    Attributes
    ----------
    kernel_, phi_, delta2_ : as given or tuned
    settings_ : dict of every option of the fitted model
    intercept_, coef_ : posterior means; `coef_` has the covariates, then any trend
    sigma2_, tau2_ : posterior means of the field's variance and of the noise's at weight 1
    """

    def __init__(
        self,
        kernel: str | None = None,
        *,
        phi: float | None = None,
        delta2: float | None = None,
        n_neighbors: int = 20,
        model: str = "latent",
        geometry: str = "plane",
        covariates: Sequence[str | int] | None = None,
        trend: str | None = None,
        smoothness: float | None = None,
        phi2: float | None = None,
        share: float | None = None,
        anisotropy: str | tuple[float, float] | None = None,
        target_transform: str | None = None,
        ordering: str = "multiscale",
        sigma2_prior: tuple[float, float] | None = None,
        beta_prior: tuple[Any, Any] | None = None,
        n_draws: int | None = None,
        tuning: str = "auto",
        method: str = "neighbors",
        random_state: Any = 0,
        n_jobs: int | None = None,
        search: str = "auto",
        limits: str | tuple[float, float] | None = None,
        variance: str | None = None,
        noise: str | None = None,
        far_field: str | None = None,
        barrier: StrPath | None = None,
        barrier_where: str | None = None,
    ) -> None:
        self.kernel = kernel
        self.phi = phi
        self.delta2 = delta2
        self.n_neighbors = n_neighbors
        self.model = model
        self.geometry = geometry
        self.covariates = covariates
        self.trend = trend
        self.smoothness = smoothness
        self.phi2 = phi2
        self.share = share
        self.anisotropy = anisotropy
        self.target_transform = target_transform
        self.ordering = ordering
        self.sigma2_prior = sigma2_prior
        self.beta_prior = beta_prior
        self.n_draws = n_draws
        self.tuning = tuning
        self.method = method
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.search = search
        self.limits = limits
        self.variance = variance
        self.noise = noise
        self.far_field = far_field
        self.barrier = barrier
        self.barrier_where = barrier_where

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """A row's noise variance is tau2 over its weight. Rows of weight 0 are left out."""
        choices, method = self._choices()
        changed = [name for name, each in choices.given.items() if each != DEFAULTS[name]]
        warn_of_no_effect(changed, MODELS[self.model].ignores, MODELS[self.model].ignores_because)
        table, values = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        weights = checked_weights(sample_weight, len(table))
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(table.shape[1])])
        self._columns = Columns.of(list(names), self.covariates, self.geometry)
        rows = replace(self._columns.batch(table), value=np.array(values, np.float64))
        self._model = FittedModel.of(self._columns, rows, weights, choices, method, self._threads())
        fit = self._model.predictor.fit
        self.settings_ = fit.settings.options()
        self.kernel_, self.phi_ = fit.settings.kernel.name, fit.settings.kernel.phi
        self.delta2_, self.sigma2_ = fit.settings.delta2, fit.posterior.sigma2
        self.tau2_ = self.delta2_ * self.sigma2_
        beta = fit.posterior.linear_summary(*fit.design.to_users_units())[:, 0]
        self.intercept_, self.coef_ = float(beta[0]), beta[1:]
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The posterior mean and, on request, the sd of a new observation of weight 1."""
        targets = self._targets(X)
        if return_std and not has_variances(self._model.predictor.fit):
            raise InputError("return_std needs draws; fit again without n_draws=0.")
        model = self._model if return_std else self._model.for_means()
        method = checks.choice("method", self.method, _METHODS)  # it can be set after the fit
        found = model.predict(targets, self._threads(), method == "joint")
        mean = found["mean" if "mean" in found else "median"]
        return (mean, found["sd"]) if return_std else mean

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Joint posterior draws (len(X), n_samples) of the signal, noise excluded."""
        targets = self._targets(X)
        if not self._model.can_be_joint:
            raise InputError(f"The {self.model} model has no joint draws; use model='latent'.")
        draws = checks.integer("n_samples", n_samples, 1, MAX_DRAWS)
        model = self._model.changed(draws=draws, seed=_seed(random_state))
        return model.predict(targets, self._threads(), True, draws)["draws"]

    def grid(
        self, region: Sequence[float] | None = None, spacing: float | None = None
    ) -> "xr.Dataset":
        """The posterior on a grid over (west, east, south, north), by default the data's extent."""
        check_is_fitted(self)
        columns = self._columns
        if columns.covariates or len(columns.coordinates) != 2:
            raise InputError("A grid needs two coordinates and no covariates; use predict.")
        geographic = columns.geometry != "plane"
        if region is None:
            region = self._model.statistics.region(geographic)
        region = checks.region("region", region)
        spacing = writers.default_step(region) if spacing is None else spacing
        axes = tuple(map(Variable, columns.named(columns.coordinates)))
        grid = writers.grid_targets(axes, geographic, region, spacing, 2**62)
        (nodes,) = grid.batches
        found = self._model.predict(nodes, self._threads(), self._model.can_be_joint)
        batch = writers.OutputBatch(nodes.coordinates, found)
        return writers.collect(grid.frame, [Variable(name) for name in found], {}, [batch])

    def _choices(self) -> tuple[Choices, Method]:
        checks.choice("model", self.model, _MODELS)
        checks.choice("method", self.method, _METHODS)
        if self.n_jobs is not None and not checks.integer("n_jobs", self.n_jobs, -4096, 4096):
            raise InputError("n_jobs cannot be 0; use 1 or more, or -1 for every core.")
        options = {RENAMED.get(name, name): value for name, value in self.get_params().items()}
        options = pick(options, ModelOptions) | {"seed": _seed(self.random_state)}
        method = Method.of(checked({"method": self.tuning}, TuningOptions))
        return Choices().then(checked(options, ModelOptions)), method

    def _targets(self, X: ArrayLike) -> Batch:
        check_is_fitted(self)
        return self._columns.batch(validate_data(self, X, dtype=np.float64, reset=False))

    def _threads(self) -> int:
        return int(joblib.effective_n_jobs(-1 if self.n_jobs is None else self.n_jobs))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")


def _seed(random_state: Any) -> int:
    if isinstance(random_state, int | np.integer):
        return checks.integer("random_state", random_state, 0, 2**63 - 1)
    return int(check_random_state(random_state).randint(2**31 - 1))

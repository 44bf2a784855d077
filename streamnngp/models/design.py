"""The regressors: an intercept, the covariates and the trend, centred and scaled for the solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamnngp.engine.tiling import Rows
from streamnngp.errors import InputError
from streamnngp.models.observations import Observations
from streamnngp.numerics.geometry import Space, embed, map_axes
from streamnngp.records import Batch

_COLLINEAR = 1e-10  # the least share of a regressor's variance that the others may leave


@dataclass(frozen=True)
class Design:
    names: tuple[str, ...]  # of the p coefficients, the intercept first
    center: np.ndarray  # (p - 1,)
    scale: np.ndarray  # (p - 1,)
    trend_axes: np.ndarray  # (d, trend terms), applied to embedded points
    offset: float  # taken from the response
    residual_variance: float  # of the response, about its least-squares fit
    noise_variance: float  # the stated variance that has weight 1: about their mean
    logarithmic: bool  # whether the response is the value's logarithm

    @classmethod
    def for_data(cls, data: Observations, trend: str, transform: str, flat_prior: bool) -> "Design":
        moments, log = data.statistics.variables, transform == "log"
        if log and moments.low[0] <= 0:
            raise InputError(
                f"--transform log needs positive values, and the least is {moments.low[0]:g}; "
                "ingest with a --where that keeps values above 0, or leave the transform out."
            )
        p = len(data.covariate_names)
        axes = map_axes(data.geometry, data.center)
        terms = data.coordinate_names if data.geometry == "plane" else ("east", "north")
        if trend == "constant":
            axes, terms = axes[:, :0], ()
        names = _distinct(("intercept", *data.covariate_names, *terms))

        # From the statistics' columns to the regressors, and last the response.
        picks = np.zeros((len(moments.mean), len(names)))
        picks[2 : 2 + p, :p], picks[2 + p :, p:-1], picks[int(log), -1] = np.eye(p), axes, 1.0
        mean, covariance = moments.mean @ picks, picks.T @ moments.covariance @ picks
        scale = np.sqrt(np.maximum(covariance.diagonal()[:-1], 0))
        # Rounding leaves a trend term a trace of variance across a line of points.
        scale[p:] = scale[p:].max(initial=0) if data.geometry != "plane" else scale[p:]
        scale[scale == 0] = 1.0
        correlation = covariance[:-1, :-1] / np.outer(scale, scale)
        if flat_prior:
            _check_independent(correlation, names[1:], p)
        cross = covariance[:-1, -1] / scale
        explained = cross @ np.linalg.pinv(correlation, hermitian=True) @ cross
        floor = max(1e-12 * covariance[-1, -1], _least_variance(mean[-1]))
        residual = max(covariance[-1, -1] - explained, floor)
        stated = data.statistics.noise_variance
        noise = stated.mean[int(log)]
        if (
            stated.low[int(log)] < stated.high[int(log)]
        ):  # rounded, so that new data seldom moves it
            noise = float(f"{np.sqrt(noise):.2g}") ** 2
        return cls(
            names, mean[:-1], scale, axes, float(mean[-1]), float(residual), float(noise), log
        )

    @property
    def is_exact(self) -> bool:
        """Whether the regressors leave nothing of the response to model."""
        return self.residual_variance <= _least_variance(self.offset)

    def to_json(self) -> dict[str, Any]:
        return {name: np.asarray(each).tolist() for name, each in vars(self).items()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Design":
        arrays: dict[str, Any] = {
            name: np.array(content[name], float) for name in ("center", "scale", "trend_axes")
        }
        arrays["names"] = tuple(content["names"])
        return cls(**content | arrays)

    def regressors(self, embedded: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """X (n, p)."""
        raw = np.column_stack([covariates, embedded @ self.trend_axes])
        return np.column_stack([np.ones(len(raw)), (raw - self.center) / self.scale])

    def weight(self, batch: Batch) -> np.ndarray:
        """Noise precision relative to the mean observation's, which also stands in for unknowns."""
        sd = batch.noise_sd
        if sd is not None and self.logarithmic:
            sd = None if batch.value is None else sd / batch.value
        return (
            np.ones(len(batch))
            if sd is None
            else np.where(sd > 0, self.noise_variance / sd**2, 1.0)
        )

    def response(self, batch: Batch) -> np.ndarray:
        assert batch.value is not None
        return np.log(batch.value) if self.logarithmic else batch.value

    def rows(self, space: Space, read: Callable[[], Batch]) -> Rows:
        batch = read()
        embedded = embed(space.geometry, batch.coordinates)
        columns = [self.regressors(embedded, batch.covariates), self.response(batch) - self.offset]
        return Rows(space.place(embedded, batch.time), self.weight(batch), np.column_stack(columns))

    def unscaling(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and offset that take the solver's coefficients to the user's."""
        matrix = np.diag(np.r_[1.0, 1 / self.scale])
        matrix[0, 1:] = -self.center / self.scale
        return matrix, np.r_[self.offset, np.zeros(len(self.scale))]

    def prior_gram(self, prior: tuple[Any, Any] | None) -> np.ndarray | float:
        """The term that beta ~ N(mean, sigma2 variance) adds to G."""
        if prior is None:
            return 0.0
        matrix, offset = self.unscaling()
        mean, variance = map(np.asarray, prior)
        try:
            if variance.ndim < 2:
                variance = np.diag(np.broadcast_to(variance, offset.shape))
            stacked = np.column_stack([matrix, np.broadcast_to(mean, offset.shape) - offset])
            return stacked.T @ np.linalg.solve(variance, stacked)
        except ValueError as error:
            raise InputError(
                f"--beta-prior does not match the coefficients ({', '.join(self.names)}); give "
                "one mean and variance for all, or one for each."
            ) from error


def _least_variance(mean: float) -> float:
    return (1e-9 * mean) ** 2 or 1e-100


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    kept: list[str] = []
    for name in names:
        while name in kept:
            name += "_"
        kept.append(name)
    return tuple(kept)


def _check_independent(correlation: np.ndarray, names: tuple[str, ...], covariates: int) -> None:
    for last, name in enumerate(names):
        shared = np.linalg.solve(correlation[:last, :last], correlation[:last, last])
        if correlation[last, last] - correlation[last, :last] @ shared > _COLLINEAR:
            continue
        others = [names[each] for each in np.flatnonzero(np.abs(shared) > 1e-6)]
        cause = f"is collinear with {', '.join(others)}" if others else "is constant"
        if last >= covariates:
            raise InputError(f"The trend term {name} {cause}; use --trend constant.")
        raise InputError(
            f"The covariate {name} {cause}; ingest without it, or give a --beta-prior."
        )

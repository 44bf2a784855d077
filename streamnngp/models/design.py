"""The regressors: an intercept, the covariates and the trend, standardised for the solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.models.far_field import FarField
from streamnngp.models.observations import Observations
from streamnngp.numerics.geometry import map_axes

LINK_PRIOR_SD = 2.5
_COLLINEAR = 1e-10  # the least share of a regressor's variance that the others may leave


@dataclass(frozen=True)
class Design:
    names: tuple[str, ...]  # of the p coefficients, the intercept first
    center: np.ndarray  # (p - 1,), the mean of each regressor but the intercept
    spread: np.ndarray  # (p - 1,), and its standard deviation
    trend_axes: np.ndarray  # (d, trend terms), applied to embedded points
    offset: float  # the mean response, which the solver does not see
    residual_variance: float  # of the response, about its least-squares fit
    far_field: FarField | None = None
    prior_sds: tuple[float, ...] = ()  # of the standardised coefficients; none for a flat prior

    @classmethod
    def for_data(cls, data: Observations, trend: str, log: bool, flat_prior: bool) -> "Design":
        """`log` says whether the response is the value's logarithm."""
        moments = data.statistics.variables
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
        spread = np.sqrt(np.maximum(covariance.diagonal()[:-1], 0))
        # East and north share one spread. If the points are on a line, rounding would otherwise
        # blow the direction across it up into a regressor.
        spread[p:] = spread[p:].max(initial=0) if data.geometry != "plane" else spread[p:]
        spread[spread == 0] = 1.0
        correlation = covariance[:-1, :-1] / np.outer(spread, spread)
        if flat_prior:
            _check_independent(correlation, names[1:], p)
        cross = covariance[:-1, -1] / spread
        explained = cross @ np.linalg.pinv(correlation, hermitian=True) @ cross
        floor = max(1e-12 * covariance[-1, -1], _least_variance(mean[-1]))
        residual = max(covariance[-1, -1] - explained, floor)
        return cls(names, mean[:-1], spread, axes, float(mean[-1]), float(residual))

    def on_link(self, level: float, data: Observations) -> "Design":
        """For a signal on a link's scale, where a flat prior could give no finite answer.

        The prior is about `level`. It is on a covariate's step if that has only two values, and
        otherwise on one sd of it.
        """
        moments, columns = data.statistics.variables, slice(2, 2 + len(data.covariate_names))
        steps, has_two = (moments.high - moments.low)[columns], moments.has_two_values[columns]
        spreads = np.sqrt(moments.covariance.diagonal()[columns])
        sds = np.full(len(self.names), LINK_PRIOR_SD)
        sds[1 : 1 + len(steps)][has_two] *= spreads[has_two] / steps[has_two]
        return replace(self, offset=level, residual_variance=1.0, prior_sds=tuple(sds.tolist()))

    @property
    def is_exact(self) -> bool:
        """Whether the regressors leave nothing of the response to model."""
        return self.residual_variance <= _least_variance(self.offset)

    def prior_variance(self, log: bool) -> float:
        """The scale of a default prior on a variance. `log` is as for `for_data`.

        Values that do not vary give no scale but their own size, and so that is taken as the sd.
        """
        if not self.is_exact:
            return self.residual_variance
        return 1.0 if log else self.offset**2 or 1.0

    def to_json(self) -> dict[str, Any]:
        plain = {name: np.asarray(each).tolist() for name, each in vars(self).items()}
        return plain | {"far_field": self.far_field and vars(self.far_field)}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Design":
        arrays: dict[str, Any] = {
            name: np.array(content[name], float) for name in ("center", "spread", "trend_axes")
        }
        arrays |= {name: tuple(content.get(name, ())) for name in ("names", "prior_sds")}
        if content.get("far_field"):
            arrays["far_field"] = FarField(**content["far_field"])
        return cls(**content | arrays)

    def regressors(self, embedded: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """X (n, p)."""
        embedded = self.far_field.inside(embedded) if self.far_field else embedded
        raw = np.column_stack([covariates, embedded @ self.trend_axes])
        return np.column_stack([np.ones(len(raw)), (raw - self.center) / self.spread])

    def to_users_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and offset that convert standardised coefficients to the user's units."""
        matrix = np.diag(np.r_[1.0, 1 / self.spread])
        matrix[0, 1:] = -self.center / self.spread
        return matrix, np.r_[self.offset, np.zeros(len(self.spread))]

    def levelled(self, gram: np.ndarray) -> np.ndarray:
        """G, with whatever prior the far field needs."""
        if (far := self.far_field) is None:
            return gram
        row = np.r_[1.0, (far.center - self.center) / self.spread, far.mean - self.offset]
        return gram + far.prior_gram(gram, row)

    def prior_gram(self, prior: tuple[Any, Any] | None) -> np.ndarray | float:
        """The term that beta ~ N(mean, sigma2 variance) adds to G."""
        if prior is None:
            return 0.0
        matrix, offset = self.to_users_units()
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

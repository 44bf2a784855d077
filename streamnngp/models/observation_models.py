"""How an observed value depends on the signal, x'beta + w, at its location.

The engine solves one kind of problem: a *working response* for each row, which is the signal plus
normal noise of variance tau2 / weight. An observation model supplies those two numbers.

For normal noise they follow from the data alone. For a family they depend on the signal, so the
fit alternates; see `laplace`. The observation model also takes predictions to the data's units.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamnngp.errors import InputError
from streamnngp.models.observations import ONE_SENSOR, Calibration, Observations
from streamnngp.models.settings import Settings
from streamnngp.numerics import lognormal
from streamnngp.numerics.families import FAMILIES, Family
from streamnngp.numerics.forecasts import Forecast
from streamnngp.records import Batch
from streamnngp.storage.statistics import Statistics

_LEAST_CURVATURE = 1e-6  # over the slope; it keeps a response finite, and does not move the mode
# Under a log link, no rate is more than this times the highest that the data could hold. Far from
# data the mean would otherwise rest on a tail of the field that nothing observed supports.
_HEADROOM = 10.0


class Working(NamedTuple):
    weight: np.ndarray  # (n,); a row's precision is this over tau2
    response: np.ndarray  # (n,)


class ObservationModel(Protocol):
    @property
    def logarithmic(self) -> bool:
        """Whether the model is of the value's logarithm."""

    @property
    def link(self) -> str | None:
        """The function that takes what predictions report to the signal's scale, if any."""

    @property
    def calibration(self) -> Calibration:
        """How the sensors compare."""

    def working(
        self, batch: Batch, signal: np.ndarray | None = None, variance: np.ndarray | float = 0.0
    ) -> Working:
        """For observations, given the signal at each. Before the first solve it is None.

        With the signal's `variance`, solving gives its posterior mean rather than its mode.
        """

    def weight(self, batch: Batch) -> np.ndarray:
        """The weight of a new observation at each of some targets."""

    def reported(self, signal: dict[str, np.ndarray], batch: Batch) -> dict[str, np.ndarray]:
        """A model's outputs at some targets, in the data's units."""

    def to_signal(
        self, level: float, signal: dict[str, np.ndarray], batch: Batch
    ) -> np.ndarray | float:
        """The signal at which each target's expected value is `level`, given a model's outputs."""


@dataclass(frozen=True)
class NormalNoise:
    """The value, or its logarithm, is the signal plus normal noise."""

    logarithmic: bool
    typical_variance: float  # the stated error variance that has weight 1
    calibration: Calibration = ONE_SENSOR

    @property
    def link(self) -> str | None:
        return "log" if self.logarithmic else None

    @classmethod
    def for_data(
        cls, statistics: Statistics, transform: str, calibration: Calibration
    ) -> "NormalNoise":
        log, least = transform == "log", statistics.variables.low[0]
        if log and least <= 0:
            raise InputError(
                f"--transform log needs positive values, and the least is {least:g}; "
                "ingest with a --where that keeps values above 0, or leave the transform out."
            )
        stated, column = statistics.noise_variance, int(log)
        typical = float(stated.mean[column])
        if stated.low[column] < stated.high[column]:  # rounded, so that new data seldom moves it
            typical = float(f"{typical**0.5:.2g}") ** 2
        return cls(log, typical, calibration)

    def working(
        self, batch: Batch, signal: np.ndarray | None = None, variance: np.ndarray | float = 0.0
    ) -> Working:
        assert batch.value is not None
        response = np.log(batch.value) if self.logarithmic else batch.value
        if batch.sensor is not None and self.calibration.biases:
            response = response - np.take(self.calibration.biases, batch.sensor)
        return Working(self.weight(batch), response - (0 if batch.offset is None else batch.offset))

    def weight(self, batch: Batch) -> np.ndarray:
        """1 for a row that states no error."""
        sd = batch.noise_sd
        if sd is not None and self.logarithmic:
            sd = None if batch.value is None else sd / batch.value
        weight = np.ones(len(batch))
        if sd is not None:
            np.divide(self.typical_variance, sd**2, out=weight, where=sd > 0)
        if batch.sensor is not None and self.calibration.precisions:
            weight *= np.take(self.calibration.precisions, batch.sensor)
        return weight

    def reported(self, signal: dict[str, np.ndarray], batch: Batch) -> dict[str, np.ndarray]:
        return lognormal.outputs(signal) if self.logarithmic else signal

    def to_signal(
        self, level: float, signal: dict[str, np.ndarray], batch: Batch
    ) -> np.ndarray | float:
        if not self.logarithmic:
            return level
        return math.log(level) - lognormal.lift(signal) if level > 0 else -math.inf


@dataclass(frozen=True)
class FamilyNoise:
    """The value is from a family, whose mean is the inverse link of the signal plus the offset."""

    name: str
    dispersion: float | None
    ceiling: float | None = None  # on the signal, in predictions

    logarithmic = False
    calibration = ONE_SENSOR

    @property
    def link(self) -> str:
        return FAMILIES[self.name].link_name

    def family(self, batch: Batch) -> Family:
        trials = np.ones(len(batch)) if batch.trials is None else batch.trials
        return FAMILIES[self.name](np.where(trials >= 0, trials, np.nan), self.dispersion or 0.0)

    def level(self, statistics: Statistics) -> float:
        """About the signal that a constant would have, which is finite even for all zeros."""
        trials, offset = (x.mean[0] if x else None for x in (statistics.trials, statistics.offset))
        count, total = statistics.count, statistics.count * statistics.variables.mean[0]
        pooled = FAMILIES[self.name](np.array(count * (trials or 1.0)), 0.0)
        start = float(pooled.start(np.array(max(total, 1e-300))))
        return start - math.log(count) * (self.link == "log") - float(offset or 0.0)

    def working(
        self, batch: Batch, signal: np.ndarray | None = None, variance: np.ndarray | float = 0.0
    ) -> Working:
        assert batch.value is not None
        family, offset = self.family(batch), _offset(batch)
        eta = family.start(batch.value) if signal is None else signal + offset
        slope, curvature = family.slopes(batch.value, eta)
        if np.any(variance):
            slope = slope - variance * curvature * family.skew(eta) / 2
        curvature = np.maximum(curvature, _LEAST_CURVATURE * np.abs(slope) + 1e-200)
        return Working(curvature, eta - offset + slope / curvature)

    def weight(self, batch: Batch) -> np.ndarray:
        return np.ones(len(batch))

    def log_likelihood(self, batch: Batch, signal: np.ndarray) -> float:
        assert batch.value is not None
        return float(self.family(batch).log_density(batch.value, signal + _offset(batch)).sum())

    def forecast(self, signal: dict[str, np.ndarray], batch: Batch) -> Forecast:
        return Forecast(self.family(batch), signal["mean"] + _offset(batch), signal["signal_sd"])

    def reported(self, signal: dict[str, np.ndarray], batch: Batch) -> dict[str, np.ndarray]:
        found = {name: each for name, each in signal.items() if name.startswith("latent")}
        family, offset = self.family(batch), _offset(batch)
        top = None if self.ceiling is None else self.ceiling + offset
        if "draws" in signal:
            found["draws"] = family.mean(np.clip(signal["draws"].T + offset, -np.inf, top)).T
        if "signal_sd" not in signal:
            return found | {"median": family.mean(np.clip(signal["mean"] + offset, -np.inf, top))}
        forecast = self.forecast(signal, batch)
        return found | (forecast.outputs() if top is None else forecast.outputs_below(top))

    def to_signal(self, level: float, signal: dict[str, np.ndarray], batch: Batch) -> np.ndarray:
        found = self.family(batch).link(np.full(len(batch), level)) - _offset(batch)
        return found if self.ceiling is None else np.where(found < self.ceiling, found, np.inf)


def _offset(batch: Batch) -> np.ndarray | float:
    return 0.0 if batch.offset is None else batch.offset


def observation_model_for(data: Observations, settings: Settings) -> ObservationModel:
    """Refuses what was read with the values, if the family has no use for it."""
    statistics, family = data.statistics, settings.family
    if statistics.trials and family != "binomial":
        raise InputError("The store has --trials, which need --family binomial; give that.")
    if family == "gaussian":
        if statistics.offset:
            raise InputError("The store has an --offset, which needs a --family, such as poisson.")
        return NormalNoise.for_data(statistics, settings.transform, data.calibration)
    if (statistics.noise_variance.low[0], statistics.noise_variance.high[0]) != (1, 1):
        raise InputError(
            f"The {family} family sets each observation's noise itself; ingest into a new store "
            'with --noise-sd "".'
        )
    if FAMILIES[family].link_name != "log":
        return FamilyNoise(family, settings.dispersion)
    least_offset = float(statistics.offset.low[0]) if statistics.offset else 0.0
    most = statistics.variables.high[0]
    ceiling = math.log(_HEADROOM * (most if most > 0 else 1.0)) - least_offset
    return FamilyNoise(family, settings.dispersion, ceiling)


def observation_model_from_json(content: dict[str, Any]) -> ObservationModel:
    if "name" in content:
        return FamilyNoise(**content)
    calibration = Calibration(*map(tuple, content.get("calibration", ())))
    return NormalNoise(content["logarithmic"], content["typical_variance"], calibration)

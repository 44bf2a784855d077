"""How an observed value depends on the signal, x'beta + w, at its location.

The engine solves one kind of problem: a *working response* for each row, which is the signal plus
normal noise of variance tau2 / weight. An observation model supplies those two numbers.

For normal noise they follow from the data alone. For other noise they depend on the signal, as in
iteratively reweighted least squares, so the fit alternates: it solves, asks for the rows again,
and solves again from the last solution.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from streamnngp.errors import InputError
from streamnngp.models.observations import ONE_SENSOR, Calibration
from streamnngp.records import Batch
from streamnngp.storage.statistics import Statistics


class Working(NamedTuple):
    weight: np.ndarray  # (n,); a row's precision is this over tau2
    response: np.ndarray  # (n,)


class ObservationModel(Protocol):
    depends_on_signal: ClassVar[bool]

    @property
    def logarithmic(self) -> bool:
        """Whether the signal is the logarithm of what predictions report."""

    @property
    def calibration(self) -> Calibration:
        """How the sensors compare."""

    def working(self, batch: Batch, signal: np.ndarray | None = None) -> Working:
        """For observations, given the signal at each. Before the first solve it is None."""

    def weight(self, batch: Batch) -> np.ndarray:
        """The weight of a new observation at each of some targets."""


@dataclass(frozen=True)
class NormalNoise:
    """The value, or its logarithm, is the signal plus normal noise."""

    depends_on_signal: ClassVar[bool] = False

    logarithmic: bool
    typical_variance: float  # the stated error variance that has weight 1
    calibration: Calibration = ONE_SENSOR

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "NormalNoise":
        calibration = Calibration(*map(tuple, content.get("calibration", ())))
        return cls(content["logarithmic"], content["typical_variance"], calibration)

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

    def working(self, batch: Batch, signal: np.ndarray | None = None) -> Working:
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

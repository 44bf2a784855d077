"""A model's free parameters as a vector in a box, on axes that suit an optimiser."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import expit, logit

from streamnngp.models.settings import Settings
from streamnngp.numerics.kernels import DECAY, Parameter

_DELTA2 = Parameter((0, np.inf), searched=(1e-7, 1e3))
# Under a family, delta2 is 1 / sigma2.
_OF_FAMILY = {
    "delta2": Parameter((0, np.inf), searched=(1 / 50, 1e3)),
    "dispersion": Parameter((0, np.inf), searched=(1e-4, 100)),
}
_TIME_SCALE_FACTOR = np.exp(7.0)  # either way from its start
_LARGEST_RATIO = 30.0


@dataclass(frozen=True)
class Parameters:
    """Each parameter is one coordinate: its logarithm, or the logit of a fraction.

    Anisotropy is two, log(ratio) (cos 2 angle, sin 2 angle), which pass smoothly through "none".
    A decay's coordinate is the mean of those along and across the anisotropy, so that it need not
    move when the ratio does.
    """

    start: Settings
    free: tuple[str, ...]
    decays: tuple[float, float]  # the least and the most

    @cached_property
    def _scalars(self) -> dict[str, Parameter]:
        time_scale = self.start.time_scale or 1.0
        around = (time_scale / _TIME_SCALE_FACTOR, time_scale * _TIME_SCALE_FACTOR)
        others = {"delta2": _DELTA2, "time_scale": Parameter((0, np.inf), around)}
        others |= _OF_FAMILY if self.start.has_family else {}
        return self.start.kernel.parameters | others

    def names(self) -> list[str]:
        """The parameter that each coordinate belongs to."""
        return [name for name in self.free for _ in range(1 + (name == "anisotropy"))]

    def on_edge(self, vector: np.ndarray, margin: float = 0.0) -> tuple[str, ...]:
        """Those within `margin` of a bound, unless that means only a long range or little noise."""
        (low, high), names = self.box(), self.names()
        harmless = (DECAY, _DELTA2, _OF_FAMILY["dispersion"])
        may_be_least = np.array([self._scalars.get(name) in harmless for name in names], bool)
        is_stuck = (vector <= low + margin) & ~may_be_least | (vector >= high - margin)
        return tuple(dict.fromkeys(compress(names, is_stuck)))

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        ends = [
            self._to_axis(name, np.array(self._scalars[name].searched or self.decays))
            if name in self._scalars
            else np.log(_LARGEST_RATIO) * np.array([-1, 1])
            for name in self.names()
        ]
        low, high = np.reshape(ends, (-1, 2)).T
        return low, high

    def initial(self) -> np.ndarray:
        (ratio, angle), values = self.start.anisotropy or (1.0, 0.0), self.start.options()
        vector: list[float] = []
        for name in self.free:
            if name in self._scalars:
                stretch = np.sqrt(ratio) if self._scalars[name] == DECAY else 1
                vector.append(self._to_axis(name, values[name] * stretch))
            else:
                turn = np.radians(2 * angle)
                vector += [np.log(ratio) * np.cos(turn), np.log(ratio) * np.sin(turn)]
        return np.clip(vector, *self.box())

    def settings(self, vector: np.ndarray) -> Settings:
        found: dict[str, Any] = {}
        coordinates = iter(vector.tolist())
        for name in self.free:
            x = next(coordinates)
            if name in self._scalars:
                found[name] = float(expit(x) if self._scalars[name].is_fraction else np.exp(x))
            else:
                y = next(coordinates)
                angle = float(np.degrees(np.arctan2(y, x)) / 2 % 180)
                found[name] = (float(np.exp(np.hypot(x, y))), angle)
        ratio, _ = found.get("anisotropy", self.start.anisotropy) or (1.0, 0.0)
        for name in found:
            if self._scalars.get(name) == DECAY:
                found[name] /= ratio**0.5
        return self.start.changed(**found)

    def _to_axis(self, name: str, value: Any) -> Any:
        return logit(value) if self._scalars[name].is_fraction else np.log(value)


def edge_warnings(names: Iterable[str]) -> list[str]:
    return [
        f"The best {name} is on the edge of its range; the data does not bound it" for name in names
    ]

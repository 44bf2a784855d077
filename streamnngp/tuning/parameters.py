"""A model's free parameters as a vector in a box, on axes that suit an optimiser."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import expit, logit

from streamnngp.model.model import Model
from streamnngp.numerics.kernels import DECAY, Parameter
from streamnngp.options.model import FAMILY_PARAMETERS

_LARGEST_RATIO = 30.0


@dataclass(frozen=True)
class Parameters:
    """Each parameter is one coordinate: its logarithm, or a logit between its bounds.

    Anisotropy is two, log(ratio) (cos 2 angle, sin 2 angle), which pass smoothly through "none".
    A decay's coordinate is the mean of those along and across the anisotropy, so that it need not
    move when the ratio does.
    """

    start: Model
    free: tuple[str, ...]
    decays: tuple[float, float]  # the least and the most
    level: float = 1.0  # the mean value, which a family's dispersion is searched relative to

    @cached_property
    def _scalars(self) -> dict[str, Parameter]:
        return self.start.parameters

    def names(self) -> list[str]:
        """The parameter that each coordinate belongs to."""
        return [name for name in self.free for _ in range(1 + (name == "anisotropy"))]

    def on_edge(self, vector: np.ndarray, margin: float = 0.0) -> tuple[str, ...]:
        """Those within `margin` of a bound, unless that means only a long range or little noise."""
        (low, high), names = self.box(), self.names()
        may_be_least = np.array(
            [x in self._scalars and self._scalars[x].may_be_least for x in names], bool
        )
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
        (ratio, angle), values = self.start.field.anisotropy or (1.0, 0.0), self.start.options()
        vector: list[float] = []
        for name in self.free:
            if name in self._scalars:
                stretch = np.sqrt(ratio) if self._scalars[name] == DECAY else 1
                vector.append(
                    self._to_axis(name, values[name] * stretch / unit_of(name, values, self.level))
                )
            else:
                turn = np.radians(2 * angle)
                vector += [np.log(ratio) * np.cos(turn), np.log(ratio) * np.sin(turn)]
        return np.clip(vector, *self.box())

    def model(self, vector: np.ndarray) -> Model:
        found: dict[str, Any] = {}
        coordinates = iter(vector.tolist())
        for name in self.free:
            x = next(coordinates)
            if name in self._scalars:
                found[name] = self._from_axis(name, x)
            else:
                y = next(coordinates)
                angle = float(np.degrees(np.arctan2(y, x)) / 2 % 180)
                found[name] = (float(np.exp(np.hypot(x, y))), angle)
        ratio, _ = found.get("anisotropy", self.start.field.anisotropy) or (1.0, 0.0)
        for name in found:
            if self._scalars.get(name) == DECAY:
                found[name] /= ratio**0.5
            elif name in FAMILY_PARAMETERS:
                found[name] *= unit_of(name, self.start.options() | found, self.level)
        return self.start.changed(**found)

    def _to_axis(self, name: str, value: Any) -> Any:
        (low, high), is_bounded = self._scalars[name].allowed, self._scalars[name].is_bounded
        return logit((value - low) / (high - low)) if is_bounded else np.log(value)

    def _from_axis(self, name: str, x: float) -> float:
        (low, high), is_bounded = self._scalars[name].allowed, self._scalars[name].is_bounded
        return float(low + (high - low) * expit(x) if is_bounded else np.exp(x))


def unit_of(name: str, options: Mapping[str, Any], level: float) -> float:
    """A variance of a mu^p gives the dispersion a the units of mu^(2 - p). `level` is a mu."""
    return (
        float((level or 1.0) ** (2 - (options.get("power") or 2))) if name == "dispersion" else 1.0
    )


def edge_warnings(names: Iterable[str]) -> list[str]:
    return [
        f"The best {name} is on the edge of its range; the data does not bound it" for name in names
    ]

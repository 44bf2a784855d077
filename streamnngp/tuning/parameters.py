"""A model's free parameters as a vector in a box, on axes that suit an optimiser."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from streamnngp.model.model import Model
from streamnngp.numerics.kernels import DECAY, Parameter
from streamnngp.options.model import FAMILY_PARAMETERS

_LARGEST_RATIO = 30.0
_LARGEST_RESCALING = 1000.0  # either way from an axis's scale at the start
_LARGEST_CHANGE = 20.0  # in a drift, as a multiple of the time scale at the start


class _Several(NamedTuple):
    """A parameter that takes several coordinates, which lie within `limit` of 0."""

    initial: list[float]
    limit: float
    value: Callable[[np.ndarray], tuple[float, ...]]


@dataclass(frozen=True)
class Parameters:
    """A parameter that is one number is one coordinate: its logarithm, or a logit between bounds.

    Anisotropy is two, log(ratio) (cos 2 angle, sin 2 angle), which pass smoothly through "none".
    A decay's coordinate is the mean of those along and across the anisotropy, so that it need not
    move when the ratio does. A drift and the axes' scales are searched relative to their start.
    """

    start: Model
    free: tuple[str, ...]
    decays: tuple[float, float]  # the least and the most
    level: float = 1.0  # the mean value, which a family's dispersion is searched relative to

    @cached_property
    def _scalars(self) -> dict[str, Parameter]:
        return self.start.parameters

    @cached_property
    def _several(self) -> dict[str, _Several]:
        field = self.start.field
        ratio, angle = field.anisotropy or (1.0, 0.0)
        turned = [np.log(ratio) * each(np.radians(2 * angle)) for each in (np.cos, np.sin)]
        drift, unit, scales = (
            field.drift or (0.0, 0.0),
            field.time_scale or 1.0,
            field.axis_scales or (),
        )
        # The first axis sets the unit of distance, and on the Earth the second shares it.
        fixed = 1 if field.metric.geometry == "plane" else 2
        return {
            "anisotropy": _Several(turned, np.log(_LARGEST_RATIO), _anisotropy),
            "drift": _Several(
                [0.0, 0.0], _LARGEST_CHANGE, lambda x: tuple((drift + unit * x).tolist())
            ),
            "axis_scales": _Several(
                [0.0] * len(scales[fixed:]),
                np.log(_LARGEST_RESCALING),
                lambda x: (*scales[:fixed], *(scales[fixed:] * np.exp(x)).tolist()),
            ),
        }

    def _width(self, name: str) -> int:
        return 1 if name in self._scalars else len(self._several[name].initial)

    def names(self) -> list[str]:
        """The parameter that each coordinate belongs to."""
        return [name for name in self.free for _ in range(self._width(name))]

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
            else self._several[name].limit * np.array([-1, 1])
            for name in self.names()
        ]
        low, high = np.reshape(ends, (-1, 2)).T
        return low, high

    def initial(self) -> np.ndarray:
        (ratio, _), values = self.start.field.anisotropy or (1.0, 0.0), self.start.options()
        vector: list[float] = []
        for name in self.free:
            if name in self._scalars:
                stretch = np.sqrt(ratio) if self._scalars[name] == DECAY else 1
                vector.append(
                    self._to_axis(name, values[name] * stretch / unit_of(name, values, self.level))
                )
            else:
                vector += self._several[name].initial
        return np.clip(vector, *self.box())

    def model(self, vector: np.ndarray) -> Model:
        found: dict[str, Any] = {}
        coordinates = iter(vector.tolist())
        for name in self.free:
            own = list(islice(coordinates, self._width(name)))
            if name in self._scalars:
                found[name] = self._from_axis(name, *own)
            else:
                found[name] = self._several[name].value(np.array(own))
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


def _anisotropy(turned: np.ndarray) -> tuple[float, float]:
    x, y = turned
    return float(np.exp(np.hypot(x, y))), float(np.degrees(np.arctan2(y, x)) / 2 % 180)


def unit_of(name: str, options: Mapping[str, Any], level: float) -> float:
    """A variance of a mu^p gives the dispersion a the units of mu^(2 - p). `level` is a mu."""
    return (
        float((level or 1.0) ** (2 - (options.get("power") or 2))) if name == "dispersion" else 1.0
    )


def edge_warnings(names: Iterable[str]) -> list[str]:
    return [
        f"The best {name} is on the edge of its range; the data does not bound it" for name in names
    ]

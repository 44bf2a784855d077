"""A model's free parameters as a vector in a box, on scales that suit an optimiser."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from streamnngp.models.settings import Settings

_SMOOTHNESS = (0.1, 3.0)  # smoother fields cannot be told apart, and strain the solver
_DELTA2 = (1e-7, 1e3)
_LARGEST_RATIO = 30.0


@dataclass(frozen=True)
class Parameters:
    """Anisotropy is two coordinates, log(ratio) (cos 2 angle, sin 2 angle), and smooth at none.

    A decay is the geometric mean of those along and across, so that it holds still as they part.
    """

    start: Settings
    free: tuple[str, ...]
    decays: tuple[float, float]  # the least and the most

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        limits: dict[str, list[Any]] = {
            "phi": [np.log(self.decays)],
            "phi2": [np.log(self.decays)],
            "time_scale": [np.log(self.start.time_scale or 1.0) + np.array([-7.0, 7.0])],
            "delta2": [np.log(_DELTA2)],
            "smoothness": [np.log(_SMOOTHNESS)],
            "share": [(-12.0, 12.0)],
            "anisotropy": [(-np.log(_LARGEST_RATIO), np.log(_LARGEST_RATIO))] * 2,
        }
        low, high = np.reshape([each for name in self.free for each in limits[name]], (-1, 2)).T
        return low, high

    def names(self) -> list[str]:
        """The parameter that each coordinate belongs to."""
        return [name for name in self.free for _ in range(1 + (name == "anisotropy"))]

    def initial(self) -> np.ndarray:
        ratio, angle = self.start.anisotropy or (1.0, 0.0)
        vector: list[float] = []
        for name in self.free:
            value = getattr(self.start, name)
            if name == "anisotropy":
                turn = np.radians(2 * angle)
                vector += [np.log(ratio) * np.cos(turn), np.log(ratio) * np.sin(turn)]
            elif name == "share":
                vector.append(logit(value))
            else:
                vector.append(np.log(value * (np.sqrt(ratio) if name.startswith("phi") else 1)))
        return np.clip(vector, *self.box())

    def settings(self, vector: np.ndarray) -> Settings:
        found: dict[str, Any] = {}
        coordinates = iter(vector.tolist())
        for name in self.free:
            x = next(coordinates)
            if name == "anisotropy":
                y = next(coordinates)
                found[name] = (
                    float(np.exp(np.hypot(x, y))),
                    float(np.degrees(np.arctan2(y, x)) / 2 % 180),
                )
            else:
                found[name] = float(expit(x) if name == "share" else np.exp(x))
        ratio, _ = found.get("anisotropy", self.start.anisotropy) or (1.0, 0.0)
        for name in {"phi", "phi2"} & set(found):
            found[name] /= ratio**0.5
        return replace(self.start, **found)

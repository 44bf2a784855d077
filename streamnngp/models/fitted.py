"""What a fit leaves, beside its arrays on the shelf."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamnngp.models.design import Design
from streamnngp.models.settings import Settings
from streamnngp.numerics.conjugate import Posterior
from streamnngp.numerics.geometry import Space


@dataclass(frozen=True)
class Fit:
    settings: Settings  # with every default filled in
    space: Space
    design: Design
    posterior: Posterior
    observations: int
    locations: int
    tiles: int
    errors: list[float]  # of the solve for the mean, after each iteration
    draw_iterations: int  # the most that a block of draws took

    @property
    def draws(self) -> int:
        return self.settings.draws or 0

    def to_json(self) -> dict[str, Any]:
        posterior = {
            key: np.asarray(each).tolist() for key, each in self.posterior._asdict().items()
        }
        return vars(self) | {
            "settings": self.settings.to_json(),
            "space": vars(self.space),
            "design": self.design.to_json(),
            "posterior": posterior,
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Fit":
        beta, root, shape, scale = (content["posterior"][key] for key in Posterior._fields)
        nested: dict[str, Any] = {
            "settings": Settings.checked(**content["settings"]),
            "space": Space(**content["space"]),
            "design": Design.from_json(content["design"]),
            "posterior": Posterior(np.array(beta), np.array(root), shape, scale),
        }
        return cls(**content | nested)

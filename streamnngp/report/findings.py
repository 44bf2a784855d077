"""All that a report shows, in a size that does not depend on the data's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from streamnngp.models.interface import Model
from streamnngp.models.registry import model_named
from streamnngp.numerics.families import FAMILIES
from streamnngp.records import Variable
from streamnngp.report.diagnostics import Diagnostics
from streamnngp.report.images import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Maps(NamedTuple):
    """Over two coordinates, or along the only one."""

    images: dict[str, np.ndarray]  # `count`, `observed`, the predictor's outputs, and `draw`
    axes: tuple[Variable, ...]
    edges: tuple[np.ndarray, ...]
    canvas: Canvas | None  # None along one coordinate


class LeftOut(NamedTuple):
    counts: np.ndarray  # (3, rows, columns): kept, dropped by quality flags, and by screening
    totals: list[int]  # of those three, on the map or off it
    outliers: np.ndarray  # (k, 2), the worst, on the map
    flagged: int  # outliers in all
    granules: int  # the latest, which the counts are of


class Strip(NamedTuple):
    """Images (k, rows, columns) of the latest steps, and of the patterns among steps."""

    canvas: Canvas
    labels: list[str]
    observed: np.ndarray
    filled: np.ndarray
    patterns: np.ndarray  # what the steps share, and then how they differ
    shares: list[float]  # of the variance between steps
    most: int  # observations, that a step which is fitted alone was filled from


@dataclass(frozen=True)
class Findings:
    store: dict[str, Any]  # the summary that `info` prints, with the fit's and the tuning's
    maps: Maps
    joint: bool  # whether the maps are the joint predictor's
    diagnostics: Diagnostics | None
    errors: tuple[float, ...]  # the solver's, after each iteration
    peak_bytes: dict[str, int]  # by stage
    left_out: LeftOut | None
    strip: Strip | None

    @property
    def fit(self) -> dict[str, Any]:
        return self.store["fit"]

    @property
    def model(self) -> Model:
        return model_named(self.fit["model"], self.fit["family"])

    @property
    def tuning(self) -> dict[str, Any]:
        return (self.model.has_field and self.store["tuning"]) or {}

    @property
    def logarithmic(self) -> bool:
        return self.fit["transform"] == "log"

    @property
    def family(self) -> str | None:
        """None for the gaussian."""
        return None if self.fit["family"] == "gaussian" else str(self.fit["family"])

    @property
    def signal_units(self) -> str | None:
        return f"{FAMILIES[self.family].link_name} scale" if self.family else self.response_units

    @property
    def response_units(self) -> str | None:
        """The units of the response, for labels."""
        return "log scale" if self.logarithmic else self.store["units"]

    @property
    def distance_units(self) -> str | None:
        return self.maps.axes[0].attrs.get("units") if self.store["geometry"] == "plane" else "km"


class Plate(NamedTuple):
    name: str
    figure: Figure
    caption: str
    is_wide: bool = False

"""A layer of the model is one latent field: its kernel, its metric, and its neighbour sets.

Its metric turns a row into a *point*. Rows that have the same point share a location of the field.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streamnngp.errors import InputError
from streamnngp.model.observations import Barriers, Observations
from streamnngp.model.parts import Part, derived
from streamnngp.numerics import kernels
from streamnngp.numerics.geometry import Metric, anisotropy_stretch, axes_stretch, map_axes
from streamnngp.numerics.kernels import (
    Covariance,
    Exponential,
    Kernel,
    Layered,
    Parameter,
    kernel_named,
)
from streamnngp.numerics.search.barriers import Barrier
from streamnngp.options.model import DEFAULTS, NAMED_BARRIERS, NEEDS_THE_EARTH
from streamnngp.spatial.tiling import Order

_TIME_SCALE_FACTOR = math.exp(7)  # either way from its start, within which tuning looks
_LASTING = Parameter((0.0, 1.0), (1e-3, 0.999), 0.3, is_bounded=True, may_be_least=True)


@dataclass(frozen=True, kw_only=True)
class Layer(Part):
    kernel: Kernel = Exponential(1.0)
    anisotropy: tuple[float, float] | None = None  # ratio, angle
    axis_scales: tuple[float, ...] | None = None
    time_scale: float | None = None
    drift: tuple[float, float] | None = None  # east, north
    variance: str = DEFAULTS["variance"]
    barrier: str = DEFAULTS["barrier"]
    barrier_where: str | None = None
    neighbors: int = DEFAULTS["neighbors"]
    ordering: str = DEFAULTS["ordering"]
    search: str = DEFAULTS["search"]
    sigma2_prior: tuple[float, float] | None = None
    phi_prior: tuple[float, float] | None = None

    metric: Metric = derived(Metric("plane"))
    walls: Barrier | None = derived(None, stored=False)  # a saved fit is given them anew

    def options(self) -> dict[str, Any]:
        return super().options() | {"kernel": self.kernel.name} | self.kernel.values

    def given(self, options: Mapping[str, Any]) -> Self:
        kernel = kernel_named(options.get("kernel", DEFAULTS["kernel"]), options)
        return super().given({**options, "kernel": kernel})

    @property
    def parameters(self) -> dict[str, Parameter]:
        if (scale := self.time_scale) is None:
            return self.kernel.parameters
        around = scale / _TIME_SCALE_FACTOR, scale * _TIME_SCALE_FACTOR
        return self.kernel.parameters | {"time_scale": Parameter(kernels.POSITIVE, around)}

    @property
    def prior(self) -> tuple[float, float]:
        """The shape and scale of the inverse-gamma prior on the field's variance."""
        assert self.sigma2_prior is not None
        return self.sigma2_prior

    @property
    def order(self) -> Order:
        return Order(self.ordering, self.walls)

    def for_data(self, data: Observations, variance: float) -> Self:
        """`variance` is the scale of the default prior."""
        if len(data.center) + data.has_time > (kernel := self.kernel).most_dimensions:
            raise InputError(
                f"The {kernel.name} kernel is valid in up to {kernel.most_dimensions} dimensions; "
                "use another --kernel."
            )
        found = replace(self, sigma2_prior=self.sigma2_prior or (2.0, variance))
        if found.prior[0] + (count := data.statistics.count) / 2 <= 2:
            raise InputError(
                f"With {count} observation(s), sigma2 has no finite posterior sd; use a "
                "--sigma2-prior whose shape is 2 or more."
            )
        return replace(found, metric=self.metric_for(data)).among(data.barriers)

    def metric_for(self, data: Observations) -> Metric:
        """The axes are scaled first, so the drift and the anisotropy are in their scaled units."""
        axes, count = map_axes(data.geometry, data.center), len(data.coordinate_names)
        stretch, velocity = (same := np.eye(len(axes))), None
        if self.anisotropy is not None and self.anisotropy[0] != 1:
            if count != 2:
                raise InputError("--anisotropy needs two coordinates; use --axis-scales instead.")
            stretch = anisotropy_stretch(axes, *self.anisotropy)
        if self.drift and any(self.drift):
            if count < 2:
                raise InputError("--drift needs two coordinates, and the data has one.")
            velocity = tuple((axes[:, :2] @ self.drift @ stretch).tolist())
        if self.axis_scales:
            if len(self.axis_scales) != count:
                raise InputError(
                    f"--axis-scales has {len(self.axis_scales)} number(s); give one for each of "
                    f"{', '.join(data.coordinate_names)}."
                )
            stretch = axes_stretch(axes, self.axis_scales) @ stretch
        rows = None if stretch is same else tuple(map(tuple, stretch.tolist()))
        return Metric(data.geometry, rows, self.time_scale, velocity)

    def among(self, known: Barriers) -> Self:
        """With the walls that its `barrier` names."""
        if self.barrier_where and self.barrier in NAMED_BARRIERS:
            raise InputError("--barrier-where tests the cells of a file; give --barrier FILE too.")
        if self.barrier == "none":
            return self
        if self.search == "approximate":
            raise InputError("A barrier needs the exact search; leave out --search approximate.")
        if self.barrier == "coast" and known.coast is None:
            raise InputError(f"--barrier coast {NEEDS_THE_EARTH}; give --barrier FILE instead.")
        load = known.coast if self.barrier == "coast" else known.file and known.file.if_any()
        return replace(self, walls=Barrier(load, self.metric)) if load else self


@dataclass(frozen=True, kw_only=True)
class LastingLayer(Part):
    """The part of the field that does not change with time. All times at a place share its value.

    It takes its metric from the first layer.
    """

    lasting: float | None = None  # its share of the variance
    lasting_phi: float | None = None  # of an exponential kernel; without it, the first layer's

    @property
    def parameters(self) -> dict[str, Parameter]:
        if not self.lasting:
            return {}
        return {"lasting": _LASTING} | ({"lasting_phi": kernels.DECAY} if self.lasting_phi else {})

    def beside(self, field: Layer) -> Covariance:
        if not self.lasting:
            return field.kernel
        own = Exponential(self.lasting_phi) if self.lasting_phi else field.kernel
        return Layered(field.kernel, own, self.lasting, field.metric.shear)


@dataclass(frozen=True, kw_only=True)
class PassLayer(Part):
    """Error that the observations of one pass share. The data sees it, and a map does not."""

    pass_error: float | None = None  # its sd, on the response's scale

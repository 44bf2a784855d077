"""A value for every option of a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streamnngp.numerics import kernels
from streamnngp.numerics.kernels import Kernel, kernel_named
from streamnngp.options import defaults
from streamnngp.options.model import DISPERSED, ModelOptions

DEFAULTS = defaults(ModelOptions)
WITHOUT_PATTERNS = ("time_scale", "nearby_steps")  # the options that patterns have no use for


@dataclass(frozen=True)
class Settings:
    """The options of `fit`, with the kernel's gathered in one object.

    Those that are None have no value, or get one from the data in `specify`.
    """

    kernel: Kernel
    delta2: float
    model: str = DEFAULTS["model"]
    anisotropy: tuple[float, float] | None = None  # ratio, angle
    time_scale: float | None = None
    patterns: str = DEFAULTS["patterns"]
    time_step: str | None = None
    step_start: str | None = None
    nearby_steps: int | None = None  # None for all
    transform: str = DEFAULTS["transform"]
    limits: tuple[float | None, float | None] | None = None
    variance: str = DEFAULTS["variance"]
    noise: str = DEFAULTS["noise"]
    far_field: str = DEFAULTS["far_field"]
    barrier: str = DEFAULTS["barrier"]
    barrier_where: str | None = None
    neighbors: int = DEFAULTS["neighbors"]
    ordering: str = DEFAULTS["ordering"]
    trend: str = DEFAULTS["trend"]
    sigma2_prior: tuple[float, float] | None = None
    beta_prior: tuple[Any, Any] | None = None
    draws: int | None = None
    seed: int = DEFAULTS["seed"]
    search: str = DEFAULTS["search"]
    tau2_prior: tuple[float, float] | None = None
    phi_prior: tuple[float, float] | None = None
    chains: int | None = None
    samples: int | None = None
    family: str = DEFAULTS["family"]
    dispersion: float | None = None
    laplace: str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """From checked options. Parameters that the kernel or family lacks are left out."""
        given = {name: value for name, value in options.items() if value is not None}
        if given.get("nearby_steps") == "all":
            del given["nearby_steps"]
        if given.get("patterns") == "auto":  # a step is then one time, and stands alone
            given = {name: given[name] for name in given.keys() - WITHOUT_PATTERNS}
        if given.get("family") not in DISPERSED:
            given.pop("dispersion", None)
        kernel = kernel_named(given.pop("kernel", DEFAULTS["kernel"]), given)
        return cls(kernel, **{name: given[name] for name in given.keys() - kernels.PARAMETERS})

    def options(self) -> dict[str, Any]:
        """Every option by name, with None for those that have no value."""
        kernel = dict.fromkeys(kernels.PARAMETERS) | self.kernel.values
        return vars(self) | {"kernel": self.kernel.name} | kernel

    @property
    def adapts(self) -> bool:
        """Whether the variance or the weights are learned from the residuals."""
        return self.variance == "local" or self.noise == "student"

    @property
    def has_family(self) -> bool:
        return self.family != "gaussian"

    @property
    def has_patterns(self) -> bool:
        return self.patterns == "auto"

    def changed(self, **options: Any) -> "Settings":
        return self.of(self.options() | options)


def parameter_names(kernel: str, family: str, has_time: bool) -> list[str]:
    """The options that a model with this kernel and family needs numbers for."""
    phi, *others = sorted(kernels.parameters_of(kernel), key=kernels.PARAMETERS.index)
    return [
        phi,
        "delta2",
        *["time_scale"] * has_time,
        *others,
        *["dispersion"] * (family in DISPERSED),
    ]
